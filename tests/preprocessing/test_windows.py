import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from saad_dl import UserError
from saad_dl.config.compose import choices
from saad_dl.data import Channel, Stretch
from saad_dl.preprocessing.windows import InputSpec, Signal, cut_windows
from tests.small import fold_windows, small_trials, windows_of


def cut(stretches, sfreq, window_s, overlap=0.0):
    signal = Signal("1", "1", np.arange(round(stretches[-1].stop_s * sfreq), dtype=np.float32)[None])
    spec = InputSpec((Channel("Cz"),), ("left", "right"), sfreq, window_s)
    return cut_windows([(signal, stretch) for stretch in stretches], spec, overlap)


def test_ten_seconds_give_ten_adjacent_windows():
    windows = cut([Stretch(0, 10, "left")], 128, 1)
    assert windows.start.tolist() == list(range(0, 1153, 128))
    np.testing.assert_array_equal(windows.gather().ravel(), np.arange(1280))


def test_trials_of_unequal_length_keep_their_whole_windows():
    arrays = [np.zeros((1, n)) for n in (2000, 2200, 2100, 3000, 100)]
    assert np.bincount(windows_of(arrays, [0] * 5, 128).piece, minlength=5).tolist() == [15, 17, 16, 23, 0]


@given(st.floats(0, 5), st.floats(3, 9), st.sampled_from([0.13, 0.25, 1, 1.5]), st.sampled_from([0, 0.5]))
def test_every_rate_has_the_same_grid_and_no_window_crosses_a_switch(start_s, length_s, window_s, overlap):
    stretches = [Stretch(start_s, start_s + length_s, "left"), Stretch(start_s + length_s, 20, "right")]
    grids = [cut(stretches, sfreq, window_s, overlap) for sfreq in (20, 70, 128)]
    for windows in grids:
        np.testing.assert_array_equal(windows.start_s, grids[0].start_s)
        samples = windows.gather()[:, 0]
        assert samples[windows.y == 0].max() < samples[windows.y == 1].min()
        assert np.abs(samples[:, 0] - windows.start_s * windows.spec.sfreq).max() <= 1.5


@pytest.mark.parametrize("split", sorted(set(choices("split")) - {"across_datasets"}))
def test_overlapping_windows_give_no_sample_two_roles(split):
    layout = "avgc" if split == "leave_condition_out" else "kul"
    trials = small_trials(layout=layout, n_subjects=2, n_trials=8, trial_s=21.3)
    settings = {"split": split} | ({"split.segment_s": 3.3, "split.n_folds": 3} if split == "random_segments" else {})
    owners = {}
    for role, windows in enumerate(fold_windows("cca", trials, settings)[1:]):
        assert len(windows)
        for subject, trial, start in zip(windows.subjects, windows.trials, windows.start, strict=True):
            for sample in range(start, start + windows.spec.n_times):
                assert owners.setdefault((subject, trial, sample), role) == role


def test_context_is_zero_outside_the_trial():
    assert cut([Stretch(0, 1, "left")], 4, 1).gather(before=2, after=1).ravel().tolist() == [
        0,
        0,
        0,
        1,
        2,
        3,
        0,
    ]


def test_a_window_can_be_one_sample_but_not_less():
    assert len(cut([Stretch(0, 2, "left")], 64, 1 / 64, overlap=0.5)) == 128
    with pytest.raises(UserError, match="less than one sample"):
        cut([Stretch(0, 2, "left")], 64, 0.008)


def test_another_process_gets_the_cache_file_and_no_copy():
    train = fold_windows("fbcsp", small_trials(trial_s=60))[1]
    sent = pickle.dumps(train)
    assert len(sent) < train.pieces[0].signal.data.nbytes / 4
    np.testing.assert_array_equal(pickle.loads(sent).gather(), train.gather())
