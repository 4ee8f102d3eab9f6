from dataclasses import replace

import mne
import numpy as np
import pandas as pd
import pytest

from saad_dl.data.arrays import trial_from_array, trials_from_epochs, trials_from_raw
from saad_dl.data.screening import screen_trials
from saad_dl.data.trial import Stretch
from saad_dl.errors import UserError

EEG = np.random.default_rng(0).normal(0, 1e-5, (3, 1000))
SIDES = {"T1": "left", "T2": "right"}


@pytest.fixture
def raw():
    raw = mne.io.RawArray(EEG, mne.create_info(["C3", "ECG", "C4"], 100, "eeg"), 300, verbose="error")
    return raw.set_annotations(mne.Annotations([1, 5, 6], [3, 4, 1], ["T1", "T2", "BAD_blink"]))


def test_an_array_needs_only_a_rate_and_a_label():
    given = EEG.copy()
    trial = trial_from_array(given, 100, label="L")
    given[:] = 0
    trial.load_signal()[:] = 0
    np.testing.assert_array_equal(trial.load_signal(), EEG)
    assert (trial.subject, trial.ch_names()) == ("1", ["Ch1", "Ch2", "Ch3"])
    assert trial.stretches == (Stretch(0, 10, "left"),)
    other = trial_from_array(-EEG, 100, label="L")
    assert (other.name != trial.name, other.fingerprint != trial.fingerprint) == (True, True)
    assert trial_from_array(np.asfortranarray(EEG), 100, label="L") == trial


def test_names_units_stretches_and_speech_are_taken_over():
    trial = trial_from_array(
        EEG * 1e6,
        np.int64(100),
        unit="uV",
        stretches=[(5, 10, 2.0), Stretch(0, 5, np.uint8(1))],
        ch_names=["T3", "Status", "VEOG"],
        speech={1: np.ones(500), 2: np.zeros((500, 1))},
        speech_sfreq=50,
        story="milan",
    )
    np.testing.assert_allclose(trial.load_signal(), EEG[[0, 2]])
    assert (trial.ch_names(), trial.ch_names("eog"), trial.story) == (["T7"], ["VEOG"], "milan")
    assert trial.stretches == (Stretch(0, 5, "1"), Stretch(5, 10, "2"))
    assert [(p.label, p.sfreq, p.source.sum()) for p in trial.load_speech()] == [("1", 50, 500), ("2", 50, 0)]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"eeg": EEG.T}, r"pass eeg\.T"),
        ({"eeg": EEG.T, "ch_names": ["C3", "Cz", "C4"]}, r"pass eeg\.T"),
        ({"eeg": EEG[None]}, "one trial"),
        ({"eeg": [["a"]]}, "real numbers"),
        ({"sfreq": None}, "sampling rate"),
        ({"label": None}, "either label"),
        ({"label": [1, 2]}, "give stretches"),
        ({"label": None, "stretches": [(0, 1000, "left")]}, "passes the end"),
        ({"speech": {"left": np.ones(640)}}, "speech_sfreq"),
        ({"unit": "nV"}, "Choices"),
    ],
)
def test_nothing_is_guessed(changes, message):
    with pytest.raises(UserError, match=message):
        trial_from_array(**{"eeg": EEG, "sfreq": 100, "label": "left"} | changes)


def test_a_raw_is_one_trial_without_its_bad_times(raw):
    (trial,) = trials_from_raw(raw, SIDES, subject=7)
    assert trial.subject == "7"
    assert trial.stretches == (Stretch(1, 4, "left"), Stretch(5, 6, "right"), Stretch(7, 9, "right"))
    np.testing.assert_array_equal(trial.load_signal(), EEG[[0, 2]])
    with pytest.raises(UserError, match="Markers found: BAD_blink, T1, T2"):
        trials_from_raw(raw, {"T3": "left"})


def test_a_raw_can_give_a_trial_per_event(raw):
    trials = trials_from_raw(raw, SIDES, name="run", trial_per_event=True)
    assert [(trial.name, trial.first_s, trial.last_s) for trial in trials] == [
        ("run-1", 1, 4),
        ("run-2", 5, 9),
    ]
    np.testing.assert_array_equal(trials[1].load_signal(), EEG[[0, 2], 500:900])


def test_epochs_become_trials_without_baseline_or_rejected_ones(raw, caplog):
    events = np.array([[400, 0, 1], [880, 0, 1], [1100, 0, 2]])
    stories = pd.DataFrame({"story": ["a", "b", "c"]})
    epochs = mne.Epochs(raw, events, {"L": 1, "R": 2}, -0.5, 0.99, None, metadata=stories, verbose="error")
    first, second = trials_from_epochs(epochs)
    assert (first.stretches, second.stretches) == (
        (Stretch(0.5, 1.5, "left"),),
        (Stretch(0.5, 1.5, "right"),),
    )
    assert (second.story, len(epochs.events)) == ("c", 3)
    np.testing.assert_array_equal(second.load_signal(), EEG[[0, 2], 750:900])
    assert [trial.stretches[0].label for trial in trials_from_epochs(epochs, {2: "front"})] == ["front"]
    assert "overlap" not in caplog.text


def test_overlapping_epochs_are_reported(raw, caplog):
    events = np.array([[400, 0, 1], [450, 0, 2]])
    trials_from_epochs(mne.Epochs(raw, events, tmin=0, tmax=1, baseline=None, verbose="error"))
    assert "Epochs overlap" in caplog.text


def test_fingerprints_are_those_that_run_folders_hold():
    eeg = np.asfortranarray(np.arange(600.0).reshape(2, 300) % 7)
    trial = trial_from_array(eeg, 100, label="left", speech={"left": eeg[0]})
    assert trial.fingerprint == "c3dba76cee249917ba28ef7b667ca9d3"
    assert trial.speech_fingerprint == "538c4c71a6716513beb1264138932436"
    (by_hand,) = screen_trials([replace(trial, fingerprint="", load_signal=lambda: eeg)])
    assert by_hand.fingerprint == "05f6b4a0c1477e63e005560dbf1edc37"


def test_an_unknown_keyword_is_named(raw):
    with pytest.raises(UserError, match=r"units is neither.*Did you mean 'unit'"):
        trial_from_array(EEG, 100, label="left", units="uV")
    with pytest.raises(UserError, match="Did you mean 'story'"):
        trials_from_raw(raw, SIDES, storry="a")
