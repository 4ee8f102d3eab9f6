from collections import Counter
from dataclasses import replace

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from saad_dl.data.trial import Stretch, Trial
from saad_dl.evaluation.audit.estimates import balanced_accuracy
from saad_dl.evaluation.audit.fingerprint import permute_by_trial
from saad_dl.splits import leave_trial_out


def make_trials(*orders):
    """A trial for each string, whose letters are the classes of its stretches of 10 s."""
    return [
        Trial(
            "S1",
            str(number),
            10.0,
            100 * len(order),
            (),
            tuple(Stretch(10.0 * i, 10.0 * (i + 1), label) for i, label in enumerate(order)),
            f"signal {number}",
            lambda: None,
        )
        for number, order in enumerate(orders)
    ]


def orders_of(trials):
    return ["".join(stretch.label for stretch in trial.stretches) for trial in trials]


@given(st.integers(0, 1000))
def test_half_of_each_class_changes_sides_and_training_stays_balanced(seed):
    trials = make_trials(*"ab" * 4)
    folds = leave_trial_out(trials, seed=seed)
    permuted = permute_by_trial(trials, folds, seed).apply(trials)
    assert set(Counter(zip(orders_of(trials), orders_of(permuted), strict=True)).values()) == {2}
    for fold in folds:
        assert Counter(orders_of(permuted[int(span.trial)] for span in fold.role("train"))) == {
            "a": 3,
            "b": 3,
        }


def test_switches_stay_where_they_are():
    trials = make_trials("ab", "ba", "ab", "ba")
    permuted = permute_by_trial(trials, leave_trial_out(trials), 0).apply(trials)
    changed = [new == old[::-1] for old, new in zip(orders_of(trials), orders_of(permuted), strict=True)]
    assert sum(changed) == 2
    assert all([s.start_s for s in trial.stretches] == [0, 10] for trial in permuted)
    assert set(orders_of(permuted)) <= {"ab", "ba"}


@given(st.integers(0, 1000))
def test_a_replay_moves_with_its_original(seed):
    trials = make_trials(*"ab" * 4)
    trials[6] = replace(trials[6], replay_of="0")
    shifts = permute_by_trial(trials, leave_trial_out(trials), seed).shifts
    assert shifts["S1", "6"] == shifts["S1", "0"]


def test_a_stimulus_decoder_is_only_given_talkers_who_speak():
    pairs = [("a", "b"), ("a", "b"), ("b", "c"), ("b", "c")] * 2
    trials = [replace(t, speech_labels=pair) for t, pair in zip(make_trials(*"abbc" * 2), pairs, strict=True)]
    permuted = permute_by_trial(trials, leave_trial_out(trials), 0, among_talkers=True).apply(trials)
    assert all(label in pair for label, pair in zip(orders_of(permuted), pairs, strict=True))
    assert orders_of(permuted) != orders_of(trials)


@given(st.lists(st.integers(2, 5), min_size=2, max_size=3), st.integers(0, 100))
def test_decoding_attention_alone_never_beats_chance_and_knowing_the_trial_does(counts, seed):
    trials = make_trials(*"".join(label * n for label, n in zip("abc", counts, strict=False)))
    permutation = permute_by_trial(trials, leave_trial_out(trials), seed)
    names = [trial.name for trial in trials]
    rows = pd.DataFrame({"subject": "S1", "trial": names, "start_s": 0.0})
    rows = permutation.annotate(rows.assign(label=orders_of(permutation.apply(trials))))
    assert list(rows["true_label"]) == orders_of(trials)

    # The best that any function of the true class can do.
    commonest = rows.groupby("true_label")["label"].transform(lambda own: own.mode()[0])
    options = {"cell": "shift", "within": ("true_label",)}
    by_attention = balanced_accuracy(rows.assign(predicted=commonest), **options)
    assert by_attention.value == pytest.approx(by_attention.null)
    assert balanced_accuracy(rows.assign(predicted=rows["label"]), **options).value == pytest.approx(1)
