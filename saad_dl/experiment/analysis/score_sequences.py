"""One model's predictions at one window length, as arrays in time order without overlap."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from saad_dl.data.trial import natural_key
from saad_dl.smoothing.artificial import shift_attended
from saad_dl.smoothing.emissions import fisher_z, lag1_autocorrelation, probability_emission
from saad_dl.smoothing.sequences import non_overlapping, sequence_starts

# What identifies one fitted decoder.
DECODER_KEYS = ["subject", "seed", "fold"]


@dataclass(frozen=True)
class ScoreSequences:
    """Sequences laid end to end. Every array has one row per window.

    Attributes
    ----------
    keys
        subject, seed, fold, trial and start_s, sorted in that order.
    first
        True where a sequence begins: at a new trial or decoder, and after a gap.
    label, predicted
        Places in `classes`.
    log_proba, correlations : (n_windows, n_classes)
        Log-probabilities are centred over classes. Only stimulus decoders have correlations.
    """

    classes: list[str]
    window_s: float
    keys: pd.DataFrame
    first: np.ndarray
    label: np.ndarray
    predicted: np.ndarray
    log_proba: np.ndarray
    correlations: np.ndarray | None

    @classmethod
    def from_table(cls, rows: pd.DataFrame, classes: list[str] | None = None) -> Self:
        """Order and thin the rows of one model and window length. A missing score carries no evidence."""
        classes, window_s = classes or classes_in(rows), float(rows["window_s"].iloc[0])
        trial = rows.groupby([*DECODER_KEYS, "trial"], observed=True, dropna=False).ngroup().to_numpy()
        start_s = rows["start_s"].to_numpy(float)
        order = np.lexsort((start_s, trial))
        # Gaps are found before thinning, which can itself leave a part of a window uncovered.
        sequence = np.cumsum(sequence_starts(trial[order], start_s[order], window_s))
        kept = non_overlapping(sequence, start_s[order], window_s)
        rows = rows.iloc[order[kept]]

        label, predicted = (pd.Index(classes).get_indexer(rows[column]) for column in ("label", "predicted"))
        proba, correlations = (
            rows.reindex(columns=[f"{kind}_{name}" for name in classes]).to_numpy(float) for kind in "pr"
        )
        if np.isnan(proba).all():
            proba = np.eye(len(classes))[predicted]
        known = np.isfinite(correlations).all(axis=1, keepdims=True)
        return cls(
            classes,
            window_s,
            rows[[*DECODER_KEYS, "trial", "start_s"]].reset_index(drop=True),
            np.diff(sequence[kept], prepend=0) != 0,
            label,
            predicted,
            probability_emission(np.nan_to_num(proba)),
            np.where(known, correlations, 0) if known.any() else None,
        )

    @property
    def scores(self) -> np.ndarray:
        """Fisher z where there are correlations, and log-probabilities otherwise."""
        return self.log_proba if self.correlations is None else fisher_z(self.correlations)

    @property
    def step_s(self) -> float:
        """The usual time from one window to the next."""
        steps = np.diff(self.keys["start_s"].to_numpy())[~self.first[1:]]
        return round(float(np.median(steps)), 9) if len(steps) else self.window_s

    def groups(self, *columns: str) -> dict[tuple, np.ndarray]:
        """The rows of each combination of key columns."""
        found = self.keys.groupby(list(columns), observed=True, dropna=False).indices
        return {key if isinstance(key, tuple) else (key,): rows for key, rows in found.items()}

    def shifted(self, factor: float) -> Self:
        """The same windows from a better or worse decoder, by each subject's own mean lead."""
        if factor == 0:
            return self
        log_proba = self.log_proba.copy()
        correlations = None if self.correlations is None else self.correlations.copy()
        for rows in self.groups("subject").values():
            log_proba[rows] = shift_attended(log_proba[rows], self.label[rows], factor)
            if correlations is not None:
                correlations[rows] = shift_attended(correlations[rows], self.label[rows], factor)
        predicted = (log_proba if correlations is None else correlations).argmax(axis=1)
        return replace(self, log_proba=log_proba, correlations=correlations, predicted=predicted)

    def autocorrelations(self) -> dict[str, float]:
        """Each subject's lag-1 autocorrelation of the attended talker's score."""
        attended = self.scores[np.arange(len(self.label)), self.label]
        return {
            subject: lag1_autocorrelation(attended[rows], self.label[rows], self.first[rows])
            for (subject,), rows in self.groups("subject").items()
        }


def classes_in(rows: pd.DataFrame) -> list[str]:
    """The classes that one model's rows hold or score."""
    scored = {name[2:] for name in rows.columns if name[:2] in ("p_", "r_") and rows[name].notna().any()}
    return sorted(scored | set(rows["label"].unique()) | set(rows["predicted"].unique()), key=natural_key)


def autocorrelation_table(predictions: pd.DataFrame) -> pd.DataFrame:
    """`model, subject, window_s, autocorrelation`: how alike neighbouring scores are within a state."""
    found = [
        (model, subject, window_s, value)
        for (model, window_s), rows in predictions.groupby(["model", "window_s"], observed=True, sort=False)
        for subject, value in ScoreSequences.from_table(rows).autocorrelations().items()
    ]
    return pd.DataFrame(found, columns=["model", "subject", "window_s", "autocorrelation"])
