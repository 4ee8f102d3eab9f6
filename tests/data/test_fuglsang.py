import pickle
import shutil

import numpy as np
import pytest
import scipy.io

from saad_dl.data.fuglsang import read_fuglsang
from saad_dl.data.trial import Stretch
from saad_dl.errors import UserError
from tests.data.layouts import write_fuglsang


@pytest.fixture(scope="module")
def fuglsang(tmp_path_factory):
    root = tmp_path_factory.mktemp("fuglsang")
    return root, write_fuglsang(root / "ds-eeg-snhl", sfreq=128)


def edit_events(root, old, new):
    table = next(root.rglob("*events.tsv"))
    table.write_text(table.read_text().replace(old, new, 1))


def test_trials_start_at_the_one_based_sample_and_are_labelled_from_the_masker(fuglsang, caplog):
    trials = pickle.loads(pickle.dumps(read_fuglsang(fuglsang[0], subjects=[1])))
    assert [(t.name, t.first_s, t.speaker, *t.stretches) for t in trials] == [
        ("1", 1, "male", Stretch(2, 4, "left", -90)),
        ("3", 9, "female", Stretch(10, 12, "right", 90)),
        ("4", 13, "female", Stretch(14, 16, "left", -90)),
        ("5", 17, "male", Stretch(18, 20, "right", 90)),
    ]
    for trial in trials:
        np.testing.assert_allclose(trial.load_signal(), fuglsang[1][trial.key][:, :72].T / 1e6, atol=1e-10)
    assert not caplog.messages


def test_exg_roles_follow_each_subjects_table(fuglsang):
    scalp, ear = (read_fuglsang(fuglsang[0], hearing=group)[0] for group in ("nh", "hi"))
    assert (scalp.subject, scalp.ch_names("mastoid"), len(scalp.ch_names("eog"))) == (
        "sub-001",
        ["M1", "M2"],
        6,
    )
    assert (ear.subject, ear.ch_names("mastoid"), len(ear.ch_names())) == ("sub-002", [], 64)
    assert ear.ch_names("eog") == ["left_eog_1", "left_eog_2"]


def test_the_maskers_envelope_starts_late_on_the_other_side(fuglsang):
    masker, target = read_fuglsang(fuglsang[0], subjects=[1])[1].load_speech()
    assert (masker.label, target.label, masker.start_s, masker.stop_s) == ("left", "right", 9, 12)
    stored = scipy.io.loadmat(next(fuglsang[0].rglob("sub001/masker/m003.mat")), simplify_cells=True)
    np.testing.assert_array_equal(masker.source, np.r_[np.zeros(128), stored["dat"]["feat"], np.zeros(64)])
    assert target.source.shape == (384,) and target.source.all()


def test_single_talker_trials_on_request(fuglsang):
    alone = read_fuglsang(fuglsang[0], subjects=[1], single_talker=True)[1]
    assert (alone.stretches, alone.speech_labels) == ((Stretch(5, 8, "right", 90),), ("right",))


def test_a_second_run_continues_the_numbering_and_envelopes_are_optional(tmp_path):
    for run in (None, 2):
        write_fuglsang(tmp_path, subjects=[24], sfreq=64, run=run)
    shutil.rmtree(tmp_path / "derivatives")
    trials = read_fuglsang(tmp_path)
    assert [(t.name, "run-2" in t.origin) for t in trials] == [(str(n), n > 5) for n in (1, 3, 4, 5, 6, 8, 9, 10)]
    assert not any(trial.speech_labels for trial in trials)


def test_a_trial_without_an_end_is_left_out_and_a_stray_label_is_refused(tmp_path, caplog):
    write_fuglsang(tmp_path, subjects=[1], sfreq=64)
    edit_events(tmp_path, "trialend", "error_terminated")
    assert [trial.name for trial in read_fuglsang(tmp_path)] == ["3", "4", "5"]
    assert "left out (sub-001 trial 1)" in caplog.text
    edit_events(tmp_path, "attendright", "attendboth")
    with pytest.raises(UserError, match=r"events\.tsv: attend_left_right is 'attendboth'"):
        read_fuglsang(tmp_path)
