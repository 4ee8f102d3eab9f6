"""One model's scores as sequences in time, and their emissions, fitted on other windows than they smooth."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from saad_dl.data.trial import natural_key
from saad_dl.smoothing.emissions import (
    FisherEmission,
    calibration_scale,
    fisher_z,
    independent_share,
    lag1_autocorrelation,
    probability_emission,
)
from saad_dl.smoothing.sequences import non_overlapping, sequence_starts, shift_attended

# What identifies one fitted decoder.
DECODER_KEYS = ["subject", "seed", "fold"]

UNFITTED = "probabilities"
# Fewer windows than this say too little about a decoder's confidence.
_FEWEST_WINDOWS = 8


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

    def autocorrelations(self, lag: int = 1) -> dict[str, float]:
        """Each subject's autocorrelation of the attended talker's score, `lag` windows apart."""
        attended = self.scores[np.arange(len(self.label)), self.label]
        return {
            subject: lag1_autocorrelation(attended[rows], self.label[rows], self.first[rows], lag=lag)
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


def fit_emissions(
    test: ScoreSequences, validation: ScoreSequences | None, kind: str
) -> tuple[np.ndarray, dict[str, set[str]]]:
    """Log-emissions `(n_windows, n_classes)` for `test`, and for each subject what they were fitted on.

    Where nothing fit for the purpose exists, the decoder's own probabilities are used.
    """
    log_emission = test.log_proba.copy()
    if kind == UNFITTED:
        fitted = []
    elif test.correlations is not None and kind in ("auto", "fisher_z"):
        fitted, scores = _fisher_scales(test, validation), fisher_z(test.correlations)
    else:
        fitted, scores = _calibrated_scales(test, validation, borrow=kind == "calibrated"), test.log_proba

    subjects = test.groups("subject")
    names = [UNFITTED, *dict.fromkeys(source for _, _, source in fitted)]
    source_of = np.zeros(len(log_emission), dtype=int)
    for rows, scale, source in fitted:
        log_emission[rows], source_of[rows] = scale * scores[rows], names.index(source)
    return log_emission, {key[0]: {names[i] for i in np.unique(source_of[rows])} for key, rows in subjects.items()}


def _fisher_scales(test: ScoreSequences, validation: ScoreSequences | None) -> list[tuple[np.ndarray, float, str]]:
    assert test.correlations is not None
    terms = FisherEmission.sums(test.correlations, test.label)
    total = terms.sum(axis=0)
    fitted = []

    def fit(rows: np.ndarray, sums: np.ndarray, source: str) -> None:
        if sums[0] >= _FEWEST_WINDOWS:
            fitted.append((rows, FisherEmission.from_sums(sums).scale, f"fisher_z on {source}"))

    # Later entries win: other subjects as in the paper, failing that validation, failing that other trials.
    subjects = test.groups("subject")
    if len(subjects) > 1:
        for rows in subjects.values():
            fit(rows, total - terms[rows].sum(axis=0), "other subjects")
        return fitted
    for rows in test.groups("trial").values():
        fit(rows, total - terms[rows].sum(axis=0), "other trials")
    if validation is not None and validation.correlations is not None:
        held_out = FisherEmission.sums(validation.correlations, validation.label)
        for rows, others, source in _validation_of(test, validation):
            fit(rows, held_out[others].sum(axis=0), source)
    return fitted


def _calibrated_scales(
    test: ScoreSequences, validation: ScoreSequences | None, borrow: bool
) -> list[tuple[np.ndarray, float, str]]:
    fitted = []
    covered = np.zeros(len(test.label), dtype=bool)
    if validation is not None:
        for rows, others, source in _validation_of(test, validation):
            fitted.append((rows, _tempered_scale(validation, others), f"calibrated on {source}"))
            covered[rows] = True
    if borrow:
        for rows in test.groups("subject").values():
            if not covered[rows].all() and len(covered) - len(rows) >= _FEWEST_WINDOWS:
                scale = _tempered_scale(test, np.delete(np.arange(len(covered)), rows))
                fitted.append((rows[~covered[rows]], scale, "calibrated on other subjects"))
    return fitted


def _validation_of(test: ScoreSequences, validation: ScoreSequences) -> list[tuple[np.ndarray, np.ndarray, str]]:
    """For each decoder its test rows and validation rows: the subject's own, or else the whole fold's."""
    own, of_fold = validation.groups(*DECODER_KEYS), validation.groups(*DECODER_KEYS[1:])
    pairs = []
    for key, rows in test.groups(*DECODER_KEYS).items():
        if len(own.get(key, ())) >= _FEWEST_WINDOWS:
            pairs.append((rows, own[key], "validation"))
        elif len(of_fold.get(key[1:], ())) >= _FEWEST_WINDOWS:
            pairs.append((rows, of_fold[key[1:]], "the fold's validation"))
    return pairs


def _tempered_scale(windows: ScoreSequences, rows: np.ndarray) -> float:
    scores, label = windows.log_proba[rows], windows.label[rows]
    autocorrelation = lag1_autocorrelation(scores[np.arange(len(rows)), label], label, windows.first[rows])
    return calibration_scale(scores, label) * independent_share(autocorrelation)
