import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from saad_dl.evaluation.audit.estimates import ALPHA, balanced_accuracy, doubt, units_of


def trials_with(accuracies, n_windows=100, subject="S1", labels=("left", "right")):
    """Trials of alternating classes, each right on its share of the windows."""
    rows = [
        (
            subject,
            str(trial),
            float(i),
            labels[trial % 2],
            labels[(trial + (i >= round(share * n_windows))) % 2],
        )
        for trial, share in enumerate(accuracies)
        for i in range(n_windows)
    ]
    return pd.DataFrame(rows, columns=["subject", "trial", "start_s", "label", "predicted"])


FIRST = np.array([0.9, 0.4, 0.75, 0.6, 0.95, 0.5, 0.3, 0.8])
SECOND = np.array([0.6, 0.45, 0.4, 0.62, 0.7, 0.2, 0.35, 0.5])


def test_equal_trials_give_the_t_test_over_trials():
    estimate, reference = balanced_accuracy(trials_with(FIRST)), stats.ttest_1samp(FIRST, 0.5)
    assert (estimate.value, estimate.null) == pytest.approx((FIRST.mean(), 0.5))
    assert estimate.p == pytest.approx(reference.pvalue / 2)
    assert estimate.interval == pytest.approx(tuple(reference.confidence_interval()))


def test_folds_that_trained_on_each_other_widen_the_error():
    rows = trials_with(FIRST)
    one, several = (balanced_accuracy(rows.assign(fold=fold)) for fold in (0, rows["trial"]))
    assert one.error == pytest.approx(stats.sem(FIRST))
    assert several.error**2 / one.error**2 == pytest.approx(1 + 2 / np.pi)


def test_a_difference_on_the_same_trials_is_paired():
    gap = balanced_accuracy(trials_with(FIRST)) - balanced_accuracy(trials_with(SECOND))
    assert gap.p == pytest.approx(stats.ttest_rel(FIRST, SECOND, alternative="greater").pvalue)


@given(st.integers(1, 6))
def test_more_windows_of_the_same_trials_are_no_more_evidence(factor):
    few, many = (balanced_accuracy(trials_with(FIRST, n)) for n in (100, 100 * factor))
    assert many.p == pytest.approx(few.p)


def test_trials_that_are_guessed_whole_are_seldom_significant():
    rng = np.random.default_rng(0)
    shares = rng.beta(0.5, 0.5, (100, 8))
    by_trial = np.mean([balanced_accuracy(trials_with(own, 30)).p < ALPHA for own in shares])
    by_window = np.mean(stats.binom.sf(shares.mean(axis=1) * 240, 240, 0.5) < ALPHA)
    assert by_trial <= 0.04
    assert by_window > 0.15


def test_favouring_the_commoner_class_scores_chance():
    rows = trials_with([1, 0, 1, 0, 1])
    assert (rows["label"] == rows["predicted"]).mean() == 0.6
    assert balanced_accuracy(rows).value == pytest.approx(0.5)


def test_subjects_weigh_the_same():
    rows = pd.concat([trials_with([0.9] * 4, 200), trials_with([0.5] * 8, 10, subject="S2")])
    assert balanced_accuracy(rows).value == pytest.approx(0.7)


def test_a_significant_but_small_effect_is_not_flagged():
    small, large = (balanced_accuracy(trials_with([share] * 60)) for share in (0.54, 0.56))
    assert small.p < 1e-6
    assert not small.is_clear_effect
    assert large.is_clear_effect


def test_a_few_windows_that_agree_prove_nothing():
    assert not balanced_accuracy(trials_with([1] * 4, 1)).is_clear_effect


def test_a_wide_interval_is_owned_up_to():
    assert "could be as high as 85%" in doubt(balanced_accuracy(trials_with(FIRST)), "it")[0]
    assert doubt(balanced_accuracy(trials_with([0.5] * 8)), "it") == []


def test_too_few_trials_give_no_estimate_unless_they_hold_switches():
    assert balanced_accuracy(trials_with([0.9] * 3)) is None
    rows = trials_with(FIRST)
    recording = rows.assign(trial="only", start_s=np.arange(len(rows), dtype=float)).sample(frac=1, random_state=0)
    assert units_of(recording)[1] == "stretch"
    assert balanced_accuracy(recording).p == pytest.approx(balanced_accuracy(rows).p)
