import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binom
from sklearn.metrics import balanced_accuracy_score

from saad_dl.metrics import score_table, significance_level


def windows(labels, predicted, hop_s=1.0, **columns):
    base = {"model": "m", "subject": "007", "trial": "1", "fold": 0, "seed": 0, "window_s": 1.0}
    start_s = hop_s * np.arange(len(labels))
    return pd.DataFrame({**base, **columns, "start_s": start_s, "label": list(labels), "predicted": list(predicted)})


@given(st.integers(1, 10**7), st.integers(2, 5), st.sampled_from([0.05, 0.025, 0.001]))
def test_significance_level_is_the_binomial_quantile(n, n_classes, alpha):
    assert significance_level(n, n_classes, alpha) == binom.ppf(1 - alpha, n, 1 / n_classes) / n


def test_folds_are_pooled_and_seeds_averaged():
    rows = [windows("aaab", "aaaa"), windows("bb", "ab", fold=1, trial="2"), windows("aaab", "aaab", seed=1)]
    (score,) = score_table(pd.concat(rows)).itertuples()
    assert (score.subject, score.n_windows) == ("007", 6)
    assert score.accuracy == pytest.approx((4 / 6 + 1) / 2)
    first_seed = balanced_accuracy_score(list("aaabbb"), list("aaaaab"))
    assert score.balanced_accuracy == pytest.approx((first_seed + 1) / 2)


def test_overlap_and_repeats_do_not_lower_the_significance_level():
    labels = "a" * 100 + "b" * 100
    rows = pd.concat(windows(labels, labels, 0.5, fold=fold, seed=seed) for fold in (0, 1) for seed in (0, 1))
    (score,) = score_table(rows).itertuples()
    assert (score.n_windows, score.significance_level) == (100, 0.58)
    assert score_table(rows, {"m": 0.025})["significance_level"].item() == 0.6


def test_always_naming_the_commonest_class_is_not_significant():
    (score,) = score_table(windows("a" * 80 + "b" * 20, "a" * 100)).itertuples()
    assert score.significance_level == binom.ppf(0.95, 100, 0.8) / 100 > score.accuracy
    assert score.balanced_accuracy == 0.5


def test_models_keep_their_order_and_subjects_sort_naturally():
    rows = pd.concat(windows("ab", "ab", model=m, subject=s) for m in "za" for s in ("S10", "S2"))
    scores = score_table(rows)
    assert list(scores["model"] + scores["subject"]) == ["zS2", "zS10", "aS2", "aS10"]


def test_a_stimulus_decoder_cannot_gain_from_unbalanced_classes():
    rows = [windows("a" * 100, "a" * 100, model="cca", r_a=0.1, r_b=0.0), windows("a" * 100, "a" * 100)]
    assert score_table(pd.concat(rows))["significance_level"].tolist() == [0.58, 1]
