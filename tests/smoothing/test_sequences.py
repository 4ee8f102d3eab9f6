from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from saad_dl.smoothing import forward, forward_backward, gain_chain, state_space, viterbi
from saad_dl.smoothing.sequences import (
    non_overlapping,
    permuted_labels,
    rotate_states,
    sequence_starts,
    shift_attended,
    smooth_sequences,
    spliced_order,
)


@given(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 40)), min_size=1, max_size=80))
def test_thinning_equals_a_greedy_loop(windows):
    kept = []
    for group, start in sorted(windows):
        if not kept or kept[-1][0] != group or start >= kept[-1][1] + 4:
            kept.append((group, start))
    group, start = np.array(windows).T
    assert [windows[index] for index in non_overlapping(group, start / 10, 0.4)] == kept


def test_a_gap_or_a_new_trial_starts_a_sequence():
    first = sequence_starts(np.array([0, 0, 0, 0, 1]), np.array([0, 0.1, 0.3, 0.4, 0.5]), 0.1)
    assert first.tolist() == [True, False, True, False, True]


@pytest.mark.parametrize(
    "smoother",
    [
        partial(forward, p_switch=0.05),
        partial(forward_backward, p_switch=0.05),
        lambda values: np.eye(3)[viterbi(values, 0.05)],
        gain_chain,
        state_space,
    ],
)
def test_ragged_sequences_equal_each_alone(smoother):
    parts = [np.random.default_rng(n).normal(0, 2, (n, 3)) for n in (5, 1, 100, 7, 70, 8)]
    first = np.concatenate([np.arange(len(part)) == 0 for part in parts])
    together = smooth_sequences(smoother, np.concatenate(parts), first)
    np.testing.assert_allclose(together, np.concatenate([smoother(part) for part in parts]), atol=1e-12)


def test_permuting_replaces_switches_and_keeps_the_attended_score():
    labels = np.array([1, 1, 1, 0, 0, 0, 2, 2, 2])
    moved = permuted_labels(labels, np.isin(np.arange(9), [0, 6]), 3, 2)
    assert moved.tolist() == [1, 1, 2, 2, 0, 0, 2, 2, 0]
    np.testing.assert_array_equal(rotate_states(np.eye(3)[labels], moved - labels), np.eye(3)[moved])


def test_splicing_alternates_classes_and_uses_no_window_twice():
    assert spliced_order(np.array([0] * 5 + [1] * 7), 2).tolist() == [0, 1, 5, 6, 2, 3, 7, 8]
    assert not len(spliced_order(np.zeros(9, int), 2))


def test_a_shift_of_one_doubles_the_attended_lead():
    shifted = shift_attended(np.array([[0.3, 0.1], [0.0, 0.4]]), np.array([0, 1]), 1)
    np.testing.assert_allclose(shifted, [[0.6, 0.1], [0.0, 0.7]])
