import numpy as np
import pytest

from saad_dl.data.io.channels import BIOSEMI_64
from saad_dl.data.kul import read_kul
from saad_dl.data.trial import Stretch
from saad_dl.errors import UserError
from tests.data.layouts import cell, kul_trials, save_mat, struct_array, write_kul, write_wav


@pytest.fixture(scope="module")
def kul(tmp_path_factory):
    root = tmp_path_factory.mktemp("kul")
    return root, write_kul(root, duration_s=2, audio=True)


def read_structs(root, structs, **options):
    save_mat(root / "S1.mat", {"trials": cell(structs)})
    return read_kul(root, **options)


def groups(trials, key):
    return sorted([int(t.name) for t in trials if key(t) == value] for value in set(map(key, trials)))


def test_signals_are_volts_with_named_channels(kul, caplog):
    trials = read_kul(kul[0])
    assert [trial.key for trial in trials] == [(s, str(n)) for s in ("S1", "S2") for n in range(1, 9)]
    for trial in trials:
        assert (trial.sfreq, tuple(trial.ch_names()), trial.dataset) == (128, BIOSEMI_64, "kul")
        np.testing.assert_allclose(trial.load_signal(), kul[1][trial.key].T / 1e6)
    assert not caplog.messages


def test_the_label_is_the_ear_not_the_track(kul):
    right, left = (Stretch(0, 2, "right", 90),), (Stretch(0, 2, "left", -90),)
    assert [trial.stretches for trial in read_kul(kul[0])] == [right, left] * 4 + [left, right] * 4


@pytest.mark.parametrize(("numbering", "folds"), [("authors", [[1, 2], [3, 4]]), ("swim", [[1, 2], [5, 6]])])
def test_stories_with_a_speaker_of_their_own_are_the_published_folds(kul, numbering, folds):
    trials = read_kul(kul[0], subjects=[1], numbering=numbering)
    stories = groups(trials, lambda trial: trial.story)
    assert stories == [[1, 2], [3, 4], [5, 6], [7, 8]]
    assert [story for story in stories if story in groups(trials, lambda trial: trial.speaker)] == folds
    assert groups(trials, lambda trial: trial.audio) == [[1, 2, 5, 6], [3, 4, 7, 8]]
    assert not set(trials[0].audio) & set(trials[2].audio)


def test_the_authors_stories_are_the_default(kul):
    assert [t.story for t in read_kul(kul[0], subjects=[1])[::2]] == ["milan", "maarten", "bianca", "eline"]


def test_replays_on_request_name_their_originals(kul):
    trials = read_kul(kul[0], subjects=[1], replays=True)
    assert [trial.replay_of for trial in trials] == [None] * 8 + ["1", "2", "3", "4"] * 3
    assert [(t.story, t.audio) for t in trials[8:12]] == [(t.story, t.audio) for t in trials[:4]]
    assert (trials[8].n_times, trials[8].speech_labels) == (128, ("left", "right"))


def test_speech_is_each_sides_dry_audio_cut_to_the_eeg(kul):
    trials = read_kul(kul[0])
    assert trials[0].condition == "hrtf"
    assert [(piece.label, piece.source.name, piece.stop_s) for piece in trials[0].load_speech()] == [
        ("left", "part1_track2_dry.wav", 2),
        ("right", "part1_track1_dry.wav", 2),
    ]
    # The second subject hears the same two files on the other sides.
    assert trials[0].speech_fingerprint != trials[8].speech_fingerprint


def test_missing_audio_is_no_error(tmp_path, caplog):
    write_kul(tmp_path, subjects=[1], n_trials=2, duration_s=1)
    assert [(t.speech_labels, t.load_speech) for t in read_kul(tmp_path)] == [((), None)] * 2
    assert not caplog.messages
    for name in ("part1_track1", "part1_track2", "part2_track1"):
        write_wav(tmp_path / "stimuli" / f"{name}_dry.wav", 1, 0)
    assert [trial.speech_labels for trial in read_kul(tmp_path)] == [("left", "right"), ()]
    assert caplog.messages == ["KUL: some trials have no speech, as their dry audio is missing (trial 2)."]


def test_a_stored_name_cannot_lead_outside_the_root(tmp_path):
    structs = kul_trials(n_trials=1, duration_s=1)
    names = [f"../part1_track{track}_dry.wav" for track in (2, 1)]
    for name in names:
        write_wav(tmp_path / name[3:], 1, 0)
    structs[0]["stimuli"] = cell(names)
    assert read_structs(tmp_path / "root", structs)[0].speech_labels == ()


def test_order_and_letter_case_in_the_file_do_not_matter(tmp_path):
    structs = kul_trials(n_trials=2, duration_s=1)
    structs[0]["condition"] = "HRTF"
    structs[0]["FileHeader"]["Channels"] = struct_array([{"Label": name} for name in BIOSEMI_64[::-1]])
    first, second = read_structs(tmp_path, structs[::-1])
    assert (first.name, second.name, first.condition) == ("1", "2", "hrtf")
    cz = first.load_signal()[first.ch_names().index("Cz")]
    np.testing.assert_allclose(cz, structs[0]["RawData"]["EegData"][:, 16] / 1e6)


@pytest.mark.parametrize(
    ("spoil", "complaint"),
    [
        (lambda s: s.update(attended_ear="3"), "attended_ear is '3', not 'L' or 'R'"),
        (lambda s: s.pop("attended_ear"), r"attended_ear is missing \(found: RawData"),
        (lambda s: s["FileHeader"].pop("SampleRate"), "FileHeader.SampleRate is missing"),
        (lambda s: s["FileHeader"].update(SampleRate=0), "not a positive number"),
        (lambda s: s["RawData"].update(EegData=np.ones((64, 128))), "64 x 128, but must be samples x 64"),
        (lambda s: s.update(stimuli="a.wav"), "not two file names"),
    ],
)
def test_another_layout_is_refused_not_guessed(tmp_path, spoil, complaint):
    structs = kul_trials(n_trials=2, duration_s=1)
    spoil(structs[1])
    with pytest.raises(UserError, match=rf"S1\.mat.*trials\{{2\}}.*{complaint}.*zenodo\.4004271"):
        read_structs(tmp_path, structs)


def test_doubts_are_reported_once_and_again_from_the_index(tmp_path, caplog):
    structs = kul_trials(n_trials=2, duration_s=1)
    for struct in structs:
        struct["RawData"]["EegData"] *= 1e-6
        struct["attended_track"] = 2
    read_structs(tmp_path, structs)
    read_kul(tmp_path)
    units, track, *again = caplog.messages
    assert "implausible for microvolts" in units and "attended_track" in track
    assert again == [units, track]


@pytest.mark.parametrize("option", [{"numbering": "swimm"}, {"replays": "no"}])
def test_wrong_options_are_named(kul, option):
    with pytest.raises(UserError, match=f"data.{next(iter(option))}="):
        read_kul(kul[0], **option)
