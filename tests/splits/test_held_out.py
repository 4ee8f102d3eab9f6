from dataclasses import replace

import pytest

from saad_dl.errors import UserError
from saad_dl.splits import shares_trials, split_caveats


def names(fold, *roles, subject="S1"):
    return {int(span.trial) for span in fold.of_subject(subject).spans if span.role in roles}


@pytest.mark.parametrize(
    ("layout", "n_folds"),
    [
        ("L R " * 4, 4),
        ("LR " * 6, 6),
        ("LR RL", 2),
        ("L R " * 11, 10),
        ("L R " * 30, 10),
        ("L R F " * 3, 3),
        ("LR R L", 2),
        ("LR LR L R", 3),
        ("LLLLLLLLLR RRRRRRRRRL " * 3, 3),
    ],
)
def test_default_folds_are_as_many_as_stay_balanced(split, session, seconds, layout, n_folds):
    trials = session(layout)
    folds = split("leave_trial_out", trials)
    assert len(folds) == n_folds
    assert sorted(name for fold in folds for name in names(fold, "test")) == list(range(1, len(trials) + 1))
    for fold in folds:
        assert seconds(fold, trials, "test", "left") == seconds(fold, trials, "test", "right") > 0
    assert split_caveats(folds, trials) == []


def test_one_fold_per_one_sided_trial_is_allowed_with_a_caveat(split, session):
    trials = session("L R " * 4)
    folds = split("leave_trial_out", trials, n_folds=8)
    assert [len(names(fold, "test")) for fold in folds] == [1] * 8
    assert "could not be balanced" in split_caveats(folds, trials)[0]


def test_the_seed_changes_the_folds(split, kul):
    assert len({tuple(split("leave_trial_out", kul(["S1"]), seed=seed)) for seed in range(5)}) > 2


def test_a_subject_with_fewer_trials_is_absent_from_later_folds(split, session):
    folds = split("leave_trial_out", session("LR " * 4) + session("LR LR", subject="S2"), n_folds=4)
    assert [fold.subjects() for fold in folds] == [["S1", "S2"]] * 2 + [["S1"]] * 2


@pytest.mark.parametrize("layout", ["L R", "LR", "L L R", "L L L"])
def test_a_subject_that_cannot_be_split_is_named(split, session, layout):
    with pytest.raises(UserError, match=r"ubject odd "):
        split("leave_trial_out", session("LR LR") + session(layout, subject="odd"))


@pytest.mark.parametrize("n_folds", [0, 1, 2.5, "three", True, 9])
@pytest.mark.parametrize("scheme", ["leave_trial_out", "leave_subject_out", "leave_condition_out"])
def test_impossible_fold_counts_are_refused(split, kul, scheme, n_folds):
    with pytest.raises(UserError, match=r"split\.n_folds"):
        split(scheme, kul(), n_folds=n_folds)


@pytest.mark.parametrize(
    ("scheme", "validation"),
    [("leave_trial_out", "trials"), ("leave_story_speaker_out", "trials"), ("leave_condition_out", "tail")],
)
def test_replays_never_train_for_their_originals(split, kul, scheme, validation):
    for fold in split(scheme, kul(replays=True), validation=validation):
        tested, fitted = (
            {n if n <= 8 else (n - 1) % 4 + 1 for n in names(fold, *roles)} for roles in (["test"], ["train", "val"])
        )
        assert tested and fitted and not tested & fitted


def test_copies_share_a_fold(split, session):
    trials = session("LR " * 5)
    trials[4] = replace(trials[4], fingerprint=trials[0].fingerprint)
    assert {1, 5} in [names(fold, "test") for fold in split("leave_trial_out", trials)]


def test_a_file_copied_to_another_subject_never_trains_for_itself(split, session, caplog):
    trials = session("LR LR") + session("LR LR", subject="S2")
    trials[2] = replace(trials[2], fingerprint=trials[0].fingerprint)
    assert names(split("leave_subject_out", trials)[0], "train", "val", subject="S2") == {2}
    assert "copy" in caplog.text


@pytest.mark.parametrize(
    ("settings", "tested"),
    [
        ({}, [{1, 2}, {3, 4}]),
        ({"hold_out": "story"}, [{5, 6}, {7, 8}, {3, 4}, {1, 2}]),
        ({"hold_out": "speaker"}, [{1, 2}, {3, 4}, {5, 6, 7, 8}]),
        ({"hold_out": "audio"}, [{1, 2, 5, 6}, {3, 4, 7, 8}]),
        ({"hold_out": "story", "test_stories": ["milan", "bianca"]}, [{5, 6}, {1, 2}]),
    ],
)
def test_kul_folds_by_stimulus(split, kul, settings, tested):
    folds = split("leave_story_speaker_out", kul(), **settings)
    for subject in ("S1", "S2"):
        assert [names(fold, "test", subject=subject) for fold in folds] == tested
        assert [names(fold, "train", subject=subject) for fold in folds] == [set(range(1, 9)) - test for test in tested]


def test_crossed_stories_and_speakers_train_on_trials_that_share_neither(split, trial):
    trials = [trial(i + 1, "LR", story="ab"[i // 2], speaker="xy"[i % 2]) for i in range(4)]
    folds = split("leave_story_speaker_out", trials)
    assert [(names(f, "test"), names(f, "train")) for f in folds] == [({n}, {5 - n}) for n in (1, 2, 3, 4)]


@pytest.mark.parametrize(
    ("scheme", "settings", "message"),
    [
        ("leave_story_speaker_out", {}, "column 'story'"),
        ("leave_story_speaker_out", {"hold_out": "audio"}, "column 'audio_<label>'"),
        ("leave_story_speaker_out", {"hold_out": "stroy"}, "Did you mean 'story'"),
        ("leave_condition_out", {}, "column 'condition'"),
        ("leave_subject_out", {}, "two subjects"),
        ("across_datasets", {}, "two data sets"),
        ("across_datasets", {"n_folds": 2}, "no meaning"),
        ("leave_trial_out", {"fit_per": "angle_pair"}, "talker azimuths"),
    ],
)
def test_a_split_that_the_metadata_cannot_support_says_what_is_missing(split, session, scheme, settings, message):
    with pytest.raises(UserError, match=message):
        split(scheme, session("L R L R"), **settings)


def test_a_condition_that_holds_all_of_a_class_is_refused(split, trial):
    trials = [trial(1, "LR", condition="a"), trial(2, "L", condition="b")]
    with pytest.raises(UserError, match="condition 'a' of subject S1 held out, no trial of class 'right'"):
        split("leave_condition_out", trials)


def test_subjects_are_held_out_alone_or_in_groups(split, kul):
    trials = kul(["S1", "S2", "S3", "S10"])
    assert [f.subjects("test") for f in split("leave_subject_out", trials)] == [
        ["S1"],
        ["S2"],
        ["S3"],
        ["S10"],
    ]
    for fold in split("leave_subject_out", trials, n_folds=2):
        assert len(fold.subjects("test")) == 2
        assert set(fold.subjects("train")) == set(fold.subjects("val")) == {*fold.subjects()} - {*fold.subjects("test")}


def test_subject_story_and_speaker_are_held_out_together(split, kul):
    folds = split("leave_subject_out", kul(), hold_out="story_speaker")
    assert len(folds) == 4
    assert names(folds[1], "test") == {3, 4}
    assert names(folds[1], "train", "val") == set()
    assert names(folds[1], "train", "val", "test", subject="S2") == {1, 2, 5, 6, 7, 8}


def test_across_datasets_tests_the_named_set(split, kul):
    trials = kul(["S1", "S2", "S3"])
    (fold,) = split("across_datasets", trials, test_dataset="set1")
    assert (fold.subjects("train"), fold.subjects("test")) == (["S1", "S3"], ["S2"])
    assert not shares_trials([fold], trials)
    with pytest.raises(UserError, match="set0, set1"):
        split("across_datasets", trials, test_dataset="dtu")
