import pickle
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from saad_dl.data.arrays import trial_from_array
from saad_dl.data.io.channels import BIOSEMI_64
from saad_dl.data.screening import common_channels, screen_trials
from saad_dl.data.trial import Stretch
from saad_dl.errors import UserError

NAMES = list(BIOSEMI_64[:6])


def noise(seed, n_channels=6):
    return np.random.default_rng(seed).normal(0, 1e-5, (n_channels, 1000))


def trial(name, signal, names=NAMES, sfreq=100, **fields):
    return trial_from_array(signal, sfreq, label="left", ch_names=names, name=name, **fields)


def test_sound_trials_pass_unchanged_and_unremarked(caplog):
    trials = [trial("a", noise(0)), trial("b", noise(1), sfreq=250)]
    assert screen_trials(trials) == trials
    assert not caplog.text


@given(st.lists(st.tuples(st.integers(0, 5), st.integers(0, 999), st.integers(1, 60)), min_size=1, max_size=5))
def test_stretches_cover_exactly_the_finite_samples(holes):
    signal = noise(0)
    for row, start, length in holes:
        signal[row, start : start + length] = np.inf if length % 2 else np.nan
    before = replace(trial("a", signal), first_s=7.0, stretches=(Stretch(7, 17, "left"),))
    (after,) = screen_trials([before])
    covered = np.zeros(1000, bool)
    for stretch in after.stretches:
        covered[round((stretch.start_s - 7) * 100) : round((stretch.stop_s - 7) * 100)] = True
    np.testing.assert_array_equal(covered, np.isfinite(signal).all(axis=0))
    loaded = pickle.loads(pickle.dumps(after)).load_signal()
    assert np.isfinite(loaded).all()
    np.testing.assert_array_equal(loaded[:, covered], signal[:, covered])
    assert after.fingerprint != before.fingerprint
    assert not np.isfinite(before.load_signal()).all()


def test_dead_channels_leave_all_trials_of_their_subject_only(caplog):
    broken = noise(0)
    broken[1], broken[2, :700] = 0.013, np.nan
    before = [trial("a", broken), trial("b", noise(1)), trial("a", noise(2), subject="2")]
    first, second, other = screen_trials(before)
    assert first.ch_names() == second.ch_names() == [NAMES[row] for row in (0, 3, 4, 5)]
    assert first.stretches == before[0].stretches
    np.testing.assert_array_equal(second.load_signal(), noise(1)[[0, 3, 4, 5]])
    assert second.fingerprint != before[1].fingerprint
    assert other == before[2]
    assert "AF7 are flat in 1/a" in caplog.text
    assert "AF3 are mostly NaN in 1/a" in caplog.text


@pytest.mark.parametrize("value", [np.nan, 0.0])
def test_a_long_dropout_costs_time_but_no_channels(value, caplog):
    signal = noise(0)
    signal[:, 200:900] = value
    (screened,) = screen_trials([trial("a", signal)])
    assert screened.stretches == (Stretch(0, 2, "left"), Stretch(9, 10, "left"))
    assert screened.ch_names() == NAMES
    assert "7 s with NaN" in caplog.text


@pytest.mark.parametrize("value", [np.nan, 0.0])
def test_a_dead_trial_is_left_out(value, caplog):
    dead, sound = trial("dead", np.full((6, 1000), value)), trial("b", noise(1))
    assert screen_trials([dead, sound]) == [sound]
    assert "1/dead" in caplog.text
    with pytest.raises(UserError, match="No trial has a usable"):
        screen_trials([dead])


@given(st.permutations(range(6)), st.booleans())
def test_channel_order_depends_on_neither_file_nor_trial_order(order, backwards):
    trials = [trial("a", noise(0)[order], [NAMES[row] for row in order]), trial("b", noise(1)[:5], NAMES[:5])]
    screened = {each.name: each for each in screen_trials(trials[::-1] if backwards else trials)}
    assert screened["a"].ch_names() == screened["b"].ch_names() == NAMES[:5]
    np.testing.assert_array_equal(screened["a"].load_signal(), noise(0)[:5])


@pytest.mark.parametrize("check", [screen_trials, common_channels])
def test_the_odd_recording_is_named(check):
    odd = trial("odd", noise(2), [NAMES[0], *BIOSEMI_64[10:15]])
    with pytest.raises(UserError, match=r"Only 1 .* The odd one is trial odd of subject 1"):
        check([trial("a", noise(0)), odd, trial("b", noise(1))])


def test_common_channels_span_caps_but_not_naming_systems():
    large, small = trial("a", noise(0, 64), BIOSEMI_64), trial("b", noise(1, 16), BIOSEMI_64[::-4])
    assert [channel.name for channel in common_channels([small, large])] == list(BIOSEMI_64[3::4])
    assert common_channels([small, large], "eog") == ()
    lettered = trial("c", noise(2, 256), [f"{bank}{n}" for bank in "ABCDEFGH" for n in range(1, 33)])
    with pytest.raises(UserError, match="Only 0"):
        common_channels([large, lettered])


def test_signals_are_inspected_once_and_simulated_ones_never():
    seen = trial("a", noise(5))
    screen_trials([seen])
    unloadable = [
        replace(seen, load_signal=None),
        replace(trial("b", noise(6)), load_signal=None, simulated=True),
    ]
    assert screen_trials(unloadable) == unloadable


def test_microvolts_passed_as_volts_are_reported(caplog):
    screen_trials([trial("a", noise(0) * 1e6)])
    assert "check their unit" in caplog.text


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"name": "a"}, "same subject and name"),
        ({"fingerprint": trial("a", noise(0)).fingerprint}, "hold the same signal"),
        ({"stretches": (Stretch(0, 6, "left"), Stretch(5, 9, "right"))}, "overlap"),
        ({"stretches": (Stretch(0, 11, "left"),)}, "passes the end"),
        ({"stretches": (Stretch(3, float("nan"), "left"),)}, "must stop after it starts"),
        ({"n_times": 1001}, "loads an array of shape"),
        ({"channels": ()}, "no EEG channel"),
    ],
)
def test_inconsistent_trials_are_refused(changes, message):
    with pytest.raises(UserError, match=message):
        screen_trials([trial("a", noise(0)), replace(trial("b", noise(1)), **changes)])


@pytest.mark.parametrize(("filler", "offset_v", "seams_s"), [(0, 0.02, (3, 5, 9.5)), (np.nan, 0.02, ()), (0, 0, ())])
def test_a_dropout_or_padding_is_a_seam_where_the_signal_jumps_into_it(filler, offset_v, seams_s):
    eeg = np.random.default_rng(0).normal(offset_v, 1e-5, (3, 1000))
    eeg[:, 300:500] = eeg[:, 950:] = filler
    assert screen_trials([trial_from_array(eeg, 100, label="left")])[0].seams_s == seams_s


def test_a_flat_eye_channel_is_dropped_and_a_nearly_flat_one_named(caplog):
    eeg = np.random.default_rng(0).normal(0, 1e-5, (5, 1000)) * [[1], [1], [0], [0.01], [1]] + 0.01
    trial = trial_from_array(eeg, 100, label="left", ch_names=["C3", "C4", "EOG1", "EOG2", "EOG3"])
    assert screen_trials([trial])[0].ch_names("eog") == ["EOG2", "EOG3"]
    assert "EOG1 are flat" in caplog.text and "EOG2 of 1 are nearly flat" in caplog.text
