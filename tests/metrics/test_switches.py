import numpy as np
import pytest

from saad_dl.metrics import switch_metrics


@pytest.mark.parametrize(
    ("label", "predicted", "causal", "accuracy", "windows", "missed"),
    [
        ("aaaabbbb", "aaaabbbb", False, 1, 0, 0),
        ("aaaabbbb", "aaaaaabb", False, 1, 2, 0),
        ("aaaabbbb", "baaaabab", False, 5 / 7, 1, 0),
        ("aaaabbbb", "aaaaaaaa", False, 0.5, 4, 1),
        ("aaaabbbb", "babbbbbb", False, 5 / 8, 2, 0),
        ("aaaabbbb", "babbbbbb", True, 5 / 8, 0, 0),
        ("aaabbbaa", "aaaaaaaa", False, 5 / 8, 3, 1),
        ("aabbbccc", "aacbbbbc", False, 1, 1.5, 0),
    ],
    ids=["exact", "late", "lapses", "missed", "early", "causal", "never moves", "three talkers"],
)
def test_worked_examples(label, predicted, causal, accuracy, windows, missed):
    result = switch_metrics(list(label), list(predicted), 0.5, causal=causal)
    assert (result.accuracy, result.switch_time_s, result.n_missed) == (accuracy, windows / 2, missed)
    assert result.all_windows_accuracy == np.mean([a == b for a, b in zip(label, predicted, strict=True)])


def test_a_new_sequence_is_no_switch():
    result = switch_metrics([0, 0, 1, 1], [0, 0, 0, 1], 1, first=[True, False, True, False])
    assert (result.n_switches, result.accuracy) == (0, 0.75)
    assert np.isnan(result.switch_time_s)
