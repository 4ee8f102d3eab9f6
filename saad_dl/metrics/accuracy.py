"""Accuracy per subject and window length, and the accuracy that guessing can reach."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

from saad_dl.errors import check_number
from saad_dl.smoothing.sequences import non_overlapping

if TYPE_CHECKING:
    import pandas as pd

SCORE_KEYS = ["model", "subject", "window_s"]
SCORE_COLUMNS = [*SCORE_KEYS, "n_windows", "accuracy", "balanced_accuracy", "significance_level"]


def significance_level(n: int, n_classes: int = 2, alpha: float = 0.05, *, chance: float | None = None) -> float:
    """The accuracy on `n` independent windows that guessing exceeds with probability `alpha` at most.

    Guessing is right with probability 1 / `n_classes`, or `chance` if given. With unbalanced classes
    that is the share of the commonest one, which a decoder reaches without looking at the EEG.
    """
    from scipy.stats import binom

    check_number("n", float(n))
    check_number("n_classes", float(n_classes), 1)
    check_number("alpha", float(alpha), 0, 1)
    n, chance = int(n), 1 / n_classes if chance is None else float(chance)
    check_number("chance", chance, 0, 1)
    return max(float(binom.isf(alpha, n, chance)), 0) / n if n else 1.0


def distinct_windows(predictions: pd.DataFrame) -> pd.DataFrame:
    """The rows left when repeats over folds and seeds, and overlapping windows, are dropped."""
    trial = predictions.groupby([*SCORE_KEYS, "trial"], sort=False, observed=True, dropna=False).ngroup()
    times = (predictions[column].to_numpy(float) for column in ("start_s", "window_s"))
    return predictions.iloc[non_overlapping(trial.to_numpy(), *times)]


def score_table(predictions: pd.DataFrame, alpha: float | Mapping[str, float] = 0.05) -> pd.DataFrame:
    """Score each model, subject and window length, with folds pooled and seeds averaged.

    `n_windows` counts distinct windows that do not overlap. `significance_level` follows from it, from
    `alpha` (one value, or one per model) and from the share of the subject's commonest class. A stimulus
    decoder (one with `r_<class>` columns) treats all talkers alike, so its chance is one over their number.
    `balanced_accuracy` is the mean recall of the classes that the subject has.
    """
    import pandas as pd

    from saad_dl.data.trial import natural_key

    if predictions.empty:
        return pd.DataFrame(columns=SCORE_COLUMNS)
    rows = predictions[[*SCORE_KEYS, "trial", "seed", "start_s", "label"]].assign(
        right=predictions["label"].astype(str) == predictions["predicted"].astype(str)
    )
    rows = rows.astype(dict.fromkeys(["model", "subject", "trial", "label"], "category"))
    by_class = rows.groupby([*SCORE_KEYS, "seed", "label"], observed=True)["right"].agg(["sum", "size", "mean"])
    by_seed = by_class.groupby([*SCORE_KEYS, "seed"], observed=True).agg(
        right=("sum", "sum"), size=("size", "sum"), balanced_accuracy=("mean", "mean")
    )
    by_seed["accuracy"] = by_seed["right"] / by_seed["size"]
    scores = by_seed.groupby(SCORE_KEYS, observed=True)[["accuracy", "balanced_accuracy"]].mean()
    counts = distinct_windows(rows).groupby([*SCORE_KEYS, "label"], observed=True).size()
    scores["n_windows"] = counts.groupby(SCORE_KEYS, observed=True).sum()
    scores["chance"] = counts.groupby(SCORE_KEYS, observed=True).max() / scores["n_windows"]
    scores = scores.reset_index().astype({"model": str, "subject": str, "window_s": float})
    has_correlation = predictions.filter(regex="^r_").notna().assign(model=rows["model"])
    talkers = has_correlation.groupby("model", observed=True).any().sum(axis=1).rename(index=str)
    n_talkers = scores["model"].map(talkers)
    chances = scores["chance"].where(n_talkers < 2, 1 / n_talkers)
    alphas = [alpha.get(model, 0.05) if isinstance(alpha, Mapping) else alpha for model in scores["model"]]
    scores["significance_level"] = [
        significance_level(n, alpha=level, chance=chance)
        for n, chance, level in zip(scores["n_windows"], chances, alphas, strict=True)
    ]
    place = {str(model): index for index, model in enumerate(rows["model"].unique())}
    keys = [(place[m], natural_key(s), w) for m, s, w in scores[SCORE_KEYS].itertuples(index=False)]
    return scores.iloc[sorted(range(len(keys)), key=keys.__getitem__)][SCORE_COLUMNS].reset_index(drop=True)
