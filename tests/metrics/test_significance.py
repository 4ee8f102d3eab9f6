import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from saad_dl.errors import UserError
from saad_dl.metrics import permutation_test, significance_level


def two_classes(second_shares, n_windows=1000):
    return n_windows * np.column_stack([1 - second_shares, second_shares])


@pytest.mark.parametrize(("n_trials", "tolerance"), [(12, 1e-6), (40, 0.2), (300, 0.2)])
def test_the_p_value_is_scipys_permutation_test(n_trials, tolerance):
    labels = (np.arange(n_trials) % 3 == 0).astype(int)
    shares = np.random.default_rng(0).uniform(0, 0.7, n_trials) + 0.5 * labels / np.sqrt(n_trials)
    expected = stats.permutation_test(
        (shares[labels == 1], shares[labels == 0]), lambda a, b, axis: a.sum(axis), alternative="greater", rng=0
    )
    found = permutation_test(two_classes(shares), labels, cross_validated=False)
    assert 0.005 < found.p_value == pytest.approx(expected.pvalue, rel=tolerance)


def test_three_classes_equal_brute_force():
    labels = np.array([0, 0, 0, 1, 1, 2, 2])
    decisions = np.random.default_rng(1).dirichlet([1, 1, 1], 7) * 800 + 200 * np.eye(3)[labels]
    right = [decisions[np.arange(7), deal].sum() for deal in set(itertools.permutations(labels))]
    expected = np.mean(np.array(right) >= decisions[np.arange(7), labels].sum() - 1e-6)
    assert 0.01 < permutation_test(decisions, labels, cross_validated=False).p_value == pytest.approx(expected)


def test_a_stimulus_decoder_gets_the_sign_flip_test_among_the_talkers_present():
    right = np.random.default_rng(0).uniform(0.3, 0.9, 10)
    expected = stats.permutation_test((right - 0.5,), np.mean, permutation_type="samples", alternative="greater")
    decisions, talkers = np.pad(two_classes(1 - right), [(0, 0), (0, 1)]), np.tile([True, True, False], (10, 1))
    found = permutation_test(decisions, np.zeros(10, int), cross_validated=False, talkers=talkers)
    assert found.p_value == pytest.approx(expected.pvalue)


@given(st.sampled_from([3, 7, 8, 12, 24, 210]), st.integers(2, 3), st.integers(0, 99), st.booleans(), st.booleans())
def test_the_level_and_the_p_value_are_one_test_in_any_order(n_units, n_classes, seed, cross_validated, by_speech):
    rng, labels = np.random.default_rng(seed), np.arange(n_units) % n_classes
    decisions = rng.integers(1, 9, (n_units, n_classes)) + rng.integers(5) * np.eye(n_classes)[labels]
    options = {"cross_validated": cross_validated, "talkers": decisions > 0 if by_speech else None}
    found, order = permutation_test(decisions, labels, **options), rng.permutation(n_units)
    accuracy = decisions[np.arange(n_units), labels].sum() / decisions.sum()
    assert (found.p_value <= 0.05) == (accuracy > found.level + 1e-12)
    assert permutation_test(decisions[order], labels[order], **options) == found


def test_preferring_the_class_with_more_or_longer_trials_earns_nothing():
    labels = np.array([0] * 18 + [1] * 6)
    sizes = np.where(labels == 0, 90, 10)[:, None]
    found = permutation_test(sizes * np.array([0.9, 0.1]), labels)
    assert found.p_value == 1 and found.level > 0.85


def test_a_decoder_below_the_commonest_class_can_still_be_shown_to_decode():
    labels = np.array([0] * 18 + [1] * 6)
    found = permutation_test(two_classes(0.3 + 0.4 * labels, 30), labels)
    assert found.p_value < 0.01 and found.level < 0.7


def test_a_lead_of_a_few_windows_is_not_significant_however_regular():
    labels = np.arange(20) % 2
    found = permutation_test(two_classes(0.49 + 0.02 * labels, 50), labels)
    assert found.p_value > 0.2 and found.level == significance_level(1000)


def test_blocks_change_labels_within_their_trial():
    rng, trials, labels = np.random.default_rng(0), np.arange(20) // 2, np.arange(20) % 2
    # Each trial leans to one class, and drift makes both of its blocks right or both wrong.
    shares = rng.uniform(0.25, 0.75, 10)[trials] + rng.normal(0.03, 0.05, 10)[trials] * (2 * labels - 1)
    expected = stats.permutation_test(
        (np.diff(shares)[::2],), np.mean, permutation_type="samples", alternative="greater"
    )
    found = permutation_test(two_classes(shares), labels, cross_validated=False, trials=trials)
    assert found.p_value == pytest.approx(expected.pvalue)


def test_too_few_trials_let_their_blocks_change_labels_freely():
    trials, labels = np.arange(8) // 2, np.arange(8) % 2
    assert permutation_test(two_classes(labels), labels, cross_validated=False, trials=trials).p_value == pytest.approx(
        1 / 70
    )


def cross_validated_decisions(rng, effect):
    """A nearest-mean decoder's decisions for 24 trials with fingerprints, in six balanced folds."""
    labels, fold = np.arange(24) % 2, np.arange(24) // 4
    windows = rng.normal(size=(24, 1, 20)) + rng.normal(size=(24, 30, 20))
    windows[:, :, 0] += effect * (2 * labels[:, None] - 1)
    trains = (fold[:, None] != fold) / 20
    means = windows.mean(axis=1)
    centred, weights = windows - (trains @ means)[:, None], trains * (2 * labels - 1) @ means
    return two_classes((np.einsum("twf,tf->tw", centred, weights) > 0).mean(axis=1), 30), labels


def test_cross_validation_on_fingerprints_is_called_one_time_in_twenty_and_an_effect_is_found():
    rng = np.random.default_rng(0)
    null = [cross_validated_decisions(rng, 0) for _ in range(600)]
    by_window = np.mean([d[np.arange(24), y].sum() / 720 > significance_level(720) for d, y in null])
    plain, widened = (
        np.mean([permutation_test(*case, cross_validated=flag).p_value <= 0.05 for case in null]) for flag in (0, 1)
    )
    assert by_window > 0.25 and plain > 0.08 and 0.02 < widened < 0.065
    assert np.mean([permutation_test(*cross_validated_decisions(rng, 1.5)).p_value <= 0.05 for _ in range(50)]) > 0.85


@pytest.mark.parametrize(
    ("decisions", "labels"),
    [([1], [0]), ([[1, np.nan]], [0]), ([[0, 0]], [0]), ([[1, 2]], [2]), ([[1, 2]], ["a"])],
)
def test_unusable_input_is_refused(decisions, labels):
    with pytest.raises(UserError, match="decisions"):
        permutation_test(decisions, labels)
