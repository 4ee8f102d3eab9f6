"""A file that is replaced after it was hashed must leave nothing in the cache under that hash."""

from dataclasses import replace

import mne
import numpy as np
import pytest

from saad_dl.data import read_bids, read_fuglsang, read_recordings, trial_from_array
from saad_dl.data.io import raw as raw_files
from saad_dl.data.release import release_memory
from saad_dl.data.screening import screen_trials
from saad_dl.errors import UserError
from saad_dl.preprocessing.envelopes import speech_of
from tests.data.layouts import FUGLSANG_TRIALS, write_bids, write_fuglsang, write_wav

CHANGED = "changed while it was in use"


@pytest.fixture(autouse=True)
def empty_cache(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("SAAD_CACHE_DIR", str(tmp_path_factory.mktemp("cache")))


def write_raw(path, text):
    raw = mne.io.RawArray(
        np.random.default_rng(ord(text)).normal(0, 1e-5, (1, 200)), mne.create_info(["Cz"], 100, "eeg"), verbose="error"
    )
    raw.set_annotations(mne.Annotations([0], [2], [text])).save(path, overwrite=True, verbose="error")


def table_trials(root):
    write_raw(root / "a_raw.fif", "L")
    write_wav(root / "a.wav", 2, 0)
    (root / "trials.csv").write_text("file,subject,label,audio_left\na_raw.fif,1,left,a.wav")
    return read_recordings(table=root / "trials.csv")


def bids_trials(root):
    write_bids(root, [{"onset": 0, "duration": 2, "trial_type": "left", "wav": "a.wav"}], duration_s=2)
    write_wav(root / "stimuli" / "a.wav", 2, 0)
    return read_bids(root, audio_columns={"left": "wav"})


def fuglsang_trials(root):
    write_fuglsang(root, [1], FUGLSANG_TRIALS[:1], duration_s=2)
    return read_fuglsang(root)


@pytest.mark.parametrize("make", [table_trials, bids_trials, fuglsang_trials])
@pytest.mark.parametrize("suffixes", [(".fif", ".bdf"), (".wav", ".mat")])
def test_a_replaced_signal_or_sound_is_refused_and_the_original_is_read_after_it(tmp_path, make, suffixes):
    (trial,) = make(tmp_path)
    originals = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.suffix in suffixes}
    for path, content in originals.items():
        path.write_bytes(content[:-200] + bytes(8) + content[-192:])
    with pytest.raises(UserError, match=CHANGED):
        speech_of(screen_trials([trial])[0], ["left"])
    for path, content in originals.items():
        path.write_bytes(content)
    assert speech_of(screen_trials([trial])[0], ["left"]).any()


def test_a_header_that_is_replaced_as_it_is_opened_is_not_remembered(tmp_path, monkeypatch):
    write_raw(path := tmp_path / "S1_raw.fif", "L")
    original, opener = path.read_bytes(), raw_files.open_recording
    raw_files.recording_digest(path)
    with monkeypatch.context() as patch, pytest.raises(UserError, match=CHANGED):
        patch.setattr(raw_files, "open_recording", lambda *given: write_raw(path, "R") or opener(*given))
        read_recordings(root=tmp_path, events={"L": "left", "R": "right"})
    path.write_bytes(original)
    release_memory()
    assert read_recordings(root=tmp_path, events={"L": "left", "R": "right"})[0].stretches[0].label == "left"


def test_a_trial_made_by_hand_must_load_the_same_every_time():
    eeg = np.random.default_rng(0).normal(0, 1e-5, (2, 200))
    (trial,) = screen_trials([replace(trial_from_array(eeg, 100, label="L"), fingerprint="", load_signal=eeg.copy)])
    eeg *= 2
    with pytest.raises(UserError, match=CHANGED):
        trial.load_signal()
