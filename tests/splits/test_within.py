import pytest

from saad_dl.errors import UserError
from saad_dl.splits import describe_split, shares_trials, split_caveats


def times(fold, trial="1"):
    return [(span.role, span.start_s, span.stop_s) for span in fold.spans if span.trial == trial]


def test_within_trial_is_70_15_15_of_each_class_in_order(split, session):
    (fold,) = split("within_trial", session("LR", first_s=7.5))
    edges = [7.5, 77.5, 92.5, 107.5, 177.5, 192.5, 207.5]
    assert times(fold) == list(zip(["train", "val", "test"] * 2, edges, edges[1:], strict=False))


def test_cuts_fall_on_whole_seconds(split, session):
    (fold,) = split("within_trial", session("L R", length_s=389))
    assert times(fold) == [("train", 0, 273), ("val", 273, 331), ("test", 331, 389)]


def test_random_order_keeps_the_shares_and_moves_the_blocks(split, session, seconds):
    trials, starts = session("L R " * 4, length_s=360), set()
    for seed in range(4):
        (fold,) = split("within_trial", trials, order="random", val_fraction=0.1, test_fraction=0.1, seed=seed)
        for label in ("left", "right"):
            assert [seconds(fold, trials, role, label) for role in ("train", "val", "test")] == [
                1152,
                144,
                144,
            ]
        starts |= {span.start_s for span in fold.role("test")}
    assert len(starts) > 20


@pytest.mark.parametrize("settings", [{"n_folds": 3}, {"test_fraction": 0}, {"test_fraction": 0.85}, {"order": "x"}])
def test_within_trial_refuses_senseless_settings(split, session, settings):
    with pytest.raises(UserError, match=f"split.{next(iter(settings))}"):
        split("within_trial", session("L R"), **settings)


def test_segments_are_the_same_in_every_fold_and_tested_once(split, kul, seconds):
    trials = kul(["S1"])
    folds = split("random_segments", trials)
    assert len(folds) == 10
    segments = [(span.trial, span.start_s, span.stop_s) for span in folds[0].spans]
    assert sorted((s.trial, s.start_s, s.stop_s) for fold in folds for s in fold.role("test")) == segments
    for fold in folds:
        assert [(span.trial, span.start_s, span.stop_s) for span in fold.spans] == segments
        for role in ("train", "val", "test"):
            assert max(span.stop_s - span.start_s for span in fold.role(role)) == 60
            assert seconds(fold, trials, role, "left") == pytest.approx(seconds(fold, trials, role, "right"), rel=0.15)
        val_s = seconds(fold, trials, "val")
        assert val_s / (val_s + seconds(fold, trials, "train")) == pytest.approx(0.15, abs=0.025)


def test_short_stretches_are_segments_of_their_own(split, session, seconds):
    trials = session("LRRLLRLRRLRLLRL RLLRRLRLLRLRRLR", length_s=4.1, rest_s=4.2)
    folds = split("random_segments", trials)
    assert len(folds) == 10
    for fold in folds:
        assert seconds(fold, trials, "test", "left") == pytest.approx(seconds(fold, trials, "test", "right"))


def test_repeats_shuffle_anew_and_say_so(split, kul):
    folds = split("random_segments", kul(), repeats=2)
    assert folds[:10] == split("random_segments", kul()) != folds[10:]
    assert "several folds" in split_caveats(folds, kul())[-1]


def test_too_few_segments_are_refused(split, session):
    with pytest.raises(UserError, match=r"S1 .*Lower split.segment_s"):
        split("random_segments", session("L R", length_s=60))
    with pytest.raises(UserError, match="more than the 4 segments"):
        split("random_segments", session("L R"), n_folds=5)


@pytest.mark.parametrize("scheme", ["within_trial", "random_segments"])
def test_a_split_that_shares_trials_says_so(split, kul, scheme):
    folds = split(scheme, kul())
    assert shares_trials(folds, kul())
    assert ["shares trials" in caveat for caveat in split_caveats(folds, kul())] == [True]
    assert describe_split(scheme, folds, kul()).endswith("training and test share trials.")
