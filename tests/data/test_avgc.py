import numpy as np
import pytest

from saad_dl.data.avgc import read_avgc
from saad_dl.data.trial import Stretch
from saad_dl.errors import UserError
from tests.data.layouts import EXG, OTHER, avgc_path, avgc_variables, cell, save_mat, write_avgc


@pytest.fixture(scope="module")
def avgc(tmp_path_factory):
    root = tmp_path_factory.mktemp("avgc")
    return root, write_avgc(root, subjects=(1, 4, 14, 16))


def read_variables(root, variables):
    save_mat(avgc_path(root, 1), variables)
    return read_avgc(root)


def test_subjects_have_unequal_numbers_of_trials_in_recording_order(avgc):
    trials = read_avgc(avgc[0])
    assert [sum(t.subject == s for t in trials) for s in ("sub01", "sub04", "sub14", "sub16")] == [6, 8, 7, 8]
    assert [trial.name for trial in trials[:6]] == list(avgc_variables(1)["conditionID"][0, ::-1])
    assert {t.condition for t in trials} == {"NoVisuals", "FixedVideo", "MovingVideo", "MovingTargetNoise"}
    for trial in trials:
        np.testing.assert_allclose(trial.load_signal(), avgc[1][trial.key].T / 1e6, rtol=1e-6)


def test_the_side_flips_within_one_trial(avgc):
    stretches = {trial.name: trial.stretches for trial in read_avgc(avgc[0], subjects=[1])}
    assert stretches["NoVisuals1"] == (Stretch(0, 2, "left", -90), Stretch(2, 4, "right", 90))
    assert stretches["NoVisuals2"] == (Stretch(0, 2, "right", 90), Stretch(2, 4, "left", -90))


def test_randomization_is_joined_by_condition_not_by_position(avgc):
    for trial in read_avgc(avgc[0]):
        assert trial.story == trial.speaker == f"België_{trial.name}_{trial.stretches[0].label}"
        assert trial.audio == (f"België_{trial.name}_left", f"België_{trial.name}_right")


def test_each_label_has_the_speech_of_whoever_is_on_that_side(avgc):
    variables = avgc_variables(1)
    for trial in read_avgc(avgc[0], subjects=[1]):
        position = list(variables["conditionID"][0]).index(trial.name)
        pieces = trial.load_speech()
        assert sorted((p.label, p.start_s, p.stop_s, p.offset_s, p.sfreq) for p in pieces) == [
            (label, start_s, start_s + 2, start_s, 128) for label in ("left", "right") for start_s in (0, 2)
        ]
        for piece in pieces:
            started = piece.label if piece.start_s == 0 else OTHER[piece.label]
            np.testing.assert_array_equal(
                piece.source, variables["stimulus"][f"{started}Envelopes"][0, position][:512, 0]
            )


def test_the_missing_p9_leaks_no_eog_into_the_eeg(avgc):
    trial = read_avgc(avgc[0], subjects=[16])[0]
    assert len(trial.ch_names()) == 63 and "P9" not in trial.ch_names()
    assert [(channel.name, channel.kind) for channel in trial.channels[63:]] == [(n, "eog") for n in EXG[2:6]]


def test_static_video_is_fixed_video(tmp_path):
    variables = avgc_variables()
    variables["conditionID"] = cell([name.replace("Fixed", "Static") for name in variables["conditionID"][0]])
    trials = read_variables(tmp_path, variables)
    assert [t.name for t in trials if t.condition == "FixedVideo"] == ["FixedVideo2", "FixedVideo1"]


@pytest.mark.parametrize(
    ("spoil", "complaint"),
    [
        (lambda v: v["randomization"][0, 0].update(first_attended_side="L"), "NoVisuals2.*different sides"),
        (lambda v: v.update(randomization=v["randomization"][:, 1:]), "randomization has 0 rows"),
        (
            lambda v: v.update(initAttention=v["initAttention"][:, 1:]),
            "initAttention has 5 entries for the 6",
        ),
        (lambda v: v.update(data=cell([x[:, :64] for x in v["data"][0]])), "must be samples x 68"),
        (lambda v: v.pop("fs"), "lacks the variable fs"),
    ],
)
def test_contradictions_are_refused(tmp_path, spoil, complaint):
    spoil(variables := avgc_variables())
    with pytest.raises(UserError, match=rf"sub01_preprocessed\.mat.*{complaint}"):
        read_variables(tmp_path, variables)


def test_reported_faults_are_passed_on(avgc, tmp_path, caplog):
    read_avgc(avgc[0])
    variables = avgc_variables()
    for signal in variables["data"][0]:
        signal[:, 19] /= 100
    variables["stimulus"]["rightEnvelopes"] = variables["stimulus"]["attendedEnvelopes"]
    read_variables(tmp_path, variables)
    misaligned, flat, swapped = caplog.messages
    assert "(sub04 MovingTargetNoise2)" in misaligned
    assert "nearly flat (P1 of sub01)" in flat
    assert "attended envelope" in swapped
