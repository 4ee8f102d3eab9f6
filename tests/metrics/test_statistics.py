import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from statsmodels.stats.multitest import multipletests

from saad_dl.metrics import holm, mixed_model, paired_test


@given(st.integers(3, 30), st.integers(0, 99))
def test_paired_tests_equal_scipy(n, seed):
    first, second = np.random.default_rng(seed).normal(0.7, 0.1, (2, n))
    result, expected = paired_test(first, second), stats.ttest_rel(first, second)
    assert result.p_wilcoxon == pytest.approx(stats.wilcoxon(first, second, method="exact").pvalue)
    assert (result.p_t, result.ci_low, result.ci_high) == pytest.approx(
        (expected.pvalue, *expected.confidence_interval())
    )


def test_ties_and_zeros_equal_the_permutation_test():
    differences = np.array([1, 1, -1, 2, 3, 3, 0, 4])
    expected = stats.wilcoxon(differences, method=stats.PermutationMethod()).pvalue
    assert paired_test(0.3 + differences / 10, np.full(8, 0.3)).p_wilcoxon == pytest.approx(expected)
    assert paired_test([1] * 8, [1] * 8).p_wilcoxon == 1


def test_subjects_at_chance_stay_in_the_rank_test():
    result = paired_test([np.inf, np.inf, 5, 6, 7, 8, 9], [np.inf, 1, 1, 1, 1, 1, 1])
    assert (result.n_subjects, result.p_wilcoxon, result.note) == (7, 2 / 64, None)
    assert np.isnan(result.p_t)


def test_few_subjects_are_noted():
    assert np.isnan(paired_test([1, 2], [0, 0]).p_t)
    assert "too few" in paired_test(range(5), [0] * 5).note


@given(st.lists(st.floats(0, 1), min_size=1, max_size=9))
def test_holm_by_its_definition(p_values):
    ranked = sorted(p_values)
    expected = [min(1, max(q * (len(ranked) - i) for i, q in enumerate(ranked) if q <= p)) for p in p_values]
    np.testing.assert_allclose(holm([*p_values, np.nan]), [*expected, np.nan])


def test_holm_equals_statsmodels():
    p_values = [0.01, 0.04, 0.03, 0.6]
    np.testing.assert_allclose(holm(p_values), multipletests(p_values, method="holm")[1])


def test_a_mixed_model_of_two_conditions_is_the_paired_t_test():
    rng = np.random.default_rng(0)
    values = rng.normal(0.7, 0.1, 10) + rng.normal([[0], [0.02]], 0.02, (2, 10))
    (row,) = mixed_model(values.ravel(), np.tile(np.arange(10), 2), {"b": np.repeat([0, 1], 10)})
    assert row["estimate"] == pytest.approx((values[1] - values[0]).mean())
    assert row["p"] == pytest.approx(stats.ttest_rel(*values).pvalue, rel=0.01)


def test_window_lengths_of_the_same_trials_are_no_more_evidence_for_a_condition():
    rng = np.random.default_rng(0)
    values = rng.normal(0.7, 0.1, 8) + rng.normal([[0], [0.02]], 0.03, (2, 8))
    subjects, second = np.tile(np.arange(8), 14), np.tile(np.repeat([0, 1], 8), 7)
    (row,) = mixed_model(np.tile(values.ravel(), 7), subjects, {"b": second})
    assert row["p"] == pytest.approx(stats.ttest_rel(*values).pvalue)


def test_slopes_that_differ_between_subjects_give_the_t_test_of_the_slopes():
    rng, doublings = np.random.default_rng(0), np.arange(7.0)
    values = 0.6 + rng.normal(0.005, 0.02, (8, 1)) * doublings + rng.normal(0, 0.005, (8, 7))
    (row,) = mixed_model(values.ravel(), np.repeat(np.arange(8), 7), {"slope": np.tile(doublings, 8)})
    assert row["p"] == pytest.approx(stats.ttest_1samp(np.polyfit(doublings, values.T, 1)[0], 0).pvalue)
