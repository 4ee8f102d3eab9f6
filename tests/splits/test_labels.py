from dataclasses import replace

import numpy as np
import pytest

from saad_dl.data.trial import Speech, Stretch
from saad_dl.errors import UserError
from saad_dl.splits import relabel


@pytest.mark.parametrize(
    ("azimuth_deg", "talkers_deg", "labels"),
    [
        (-90, (-90, -30), ["left", "leftmost", "left"]),
        (-30, (-90, -30), ["left", "rightmost", "front"]),
        (30, (30, 90), ["right", "leftmost", "front"]),
        (5, (-5, 5), ["right", "rightmost", "front"]),
        (60, (-60, 60), ["right", "rightmost", "right"]),
        (270, (90, 270), ["left", "leftmost", "left"]),
    ],
)
def test_labels_follow_the_azimuth(trial, azimuth_deg, talkers_deg, labels):
    trials = [trial(1, "F", azimuth_deg=azimuth_deg, talkers_deg=talkers_deg)]
    assert [relabel(trials, by)[0].stretches[0].label for by in ("side", "outermost", "domain")] == labels
    assert relabel(trials, "given") == trials


@pytest.mark.parametrize(
    ("by", "azimuth_deg", "talkers_deg"),
    [
        ("side", None, ()),
        ("side", 0, ()),
        ("outermost", 0, (-90, 0, 90)),
        ("outermost", 5, ()),
        ("domain", 180, ()),
    ],
)
def test_a_place_without_a_class_is_refused(trial, by, azimuth_deg, talkers_deg):
    with pytest.raises(UserError, match="trial 1 of subject S1"):
        relabel([trial(1, "L", azimuth_deg=azimuth_deg, talkers_deg=talkers_deg)], by)


@pytest.fixture
def spoken(trial):
    speech = [Speech("left", np.zeros(1), 1.0), Speech("right", np.ones(1), 1.0)]
    fields = {"load_speech": lambda: speech, "speech_labels": ("left", "right"), "speech_fingerprint": "old"}
    return trial(1, "L", azimuth_deg=30, talkers_deg=(30, 90), **fields)


def test_speech_follows_its_talker_even_if_never_attended(spoken):
    (new,) = relabel([spoken], "domain")
    assert {speech.label: speech.source[0] for speech in new.load_speech()} == {"front": 0, "right": 1}
    assert new.speech_labels == ("front", "right")
    assert len({"old", new.speech_fingerprint, relabel([spoken], "outermost")[0].speech_fingerprint}) == 3


def test_speech_is_dropped_unless_talkers_and_classes_match(spoken, caplog):
    moving = replace(spoken, stretches=(Stretch(0, 1, "left", -90), Stretch(1, 2, "left", 90)))
    for new in relabel([spoken, moving], "side"):
        assert (new.load_speech, new.speech_labels, new.speech_fingerprint) == (None, (), "")
    assert "speech of 2 trials" in caplog.text
