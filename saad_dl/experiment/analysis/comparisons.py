"""Tests over subjects: between models on the same folds, between smoothers, and within a model."""

from collections.abc import Iterator
from dataclasses import asdict
from itertools import combinations

import numpy as np
import pandas as pd

from saad_dl.metrics import holm, mixed_model, paired_test


def paired_table(
    scores: pd.DataFrame, mesds: pd.DataFrame, smoothing: pd.DataFrame, folds_id: dict[str, str]
) -> pd.DataFrame:
    """All paired tests, corrected by Holm's method within each metric, window length and smoothed model."""
    rows: list[dict] = []
    same_folds = [(a, b) for a, b in combinations(folds_id, 2) if folds_id[a] and folds_id[a] == folds_id[b]]
    for window_s, group in scores.groupby("window_s"):
        rows += _tests(group, "model", "accuracy", same_folds, window_s=window_s)
    # An MESD over more window lengths can only be shorter, so only like is set against like.
    lengths = scores.groupby("model")["window_s"].agg(frozenset)
    rows += _tests(mesds, "model", "mesd_s", [(a, b) for a, b in same_folds if lengths[a] == lengths[b]])
    if len(smoothing):
        for (model, window_s), group in smoothing[smoothing["varied"].isna()].groupby(
            ["model", "window_s"], sort=False
        ):
            pairs = [(b, a) for a, b in combinations(group["smoother"].unique(), 2)]
            for metric in ("accuracy", "switch_time_s"):
                rows += _tests(group, "smoother", metric, pairs, model=model, window_s=window_s)
    if not rows:
        return pd.DataFrame()
    table = pd.DataFrame(rows).astype({"window_s": float})
    for test in ("p_wilcoxon", "p_t"):
        corrected = table.groupby(["between", "metric", "window_s", "model"], dropna=False)[test].transform(holm)
        table.insert(table.columns.get_loc(test) + 1, f"{test}_holm", corrected)
    return table


def _tests(
    table: pd.DataFrame, between: str, metric: str, pairs: list[tuple[str, str]], **context: object
) -> Iterator[dict]:
    wide = table.pivot(index="subject", columns=between, values=metric)
    for first, second in pairs:
        if first in wide and second in wide and (test := paired_test(wide[first], wide[second])).n_subjects:
            names = {"between": between, "metric": metric, "model": None, "window_s": None}
            yield names | context | {"first": first, "second": second} | asdict(test)


def mixed_table(scores: pd.DataFrame, conditions: pd.DataFrame) -> pd.DataFrame:
    """Each model's effect of doubling the window, and of each condition against the first, on accuracy."""
    rows = []
    for model, group in scores.groupby("model", sort=False):
        if terms := _window_term(group):
            rows += [{"model": model} | row for row in mixed_model(group["accuracy"], group["subject"], terms)]
    for model, group in conditions.groupby("model", sort=False) if len(conditions) else ():
        base, *others = sorted(group["condition"].unique())
        terms = {f"condition {name} against {base}": (group["condition"] == name).to_numpy(float) for name in others}
        if terms:
            fitted = mixed_model(group["accuracy"], group["subject"], terms | _window_term(group))
            rows += [{"model": model} | row for row in fitted[: len(terms)]]
    table = pd.DataFrame(rows)
    if rows:
        table.insert(table.columns.get_loc("p") + 1, "p_holm", holm(table["p"]))
    return table


def _window_term(group: pd.DataFrame) -> dict[str, np.ndarray]:
    doublings = np.log2(group["window_s"].to_numpy(float))
    return {"doubling the window": doublings} if np.ptp(doublings) > 0 else {}
