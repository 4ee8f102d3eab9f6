import numpy as np
import pytest

from saad_dl.errors import UserError
from saad_dl.splits import Fold, Span, check_leaks, describe_split, folds_from_table, folds_to_table, split_caveats
from saad_dl.splits.leaks import shares_trials


@pytest.fixture
def people(session):
    return lambda layout, **options: [t for name in ("S1", "S2") for t in session(layout, subject=name, **options)]


def times(fold, role):
    return [(span.trial, span.start_s, span.stop_s) for span in fold.role(role)]


def test_unlabelled_calibration_takes_the_first_seconds_and_leaves_the_rest_to_test(people, split):
    trials = people("L R L R")
    plain, folds = split("leave_subject_out", trials), split("leave_subject_out", trials, calibration_s=130)
    assert times(folds[0], "calibration") == [("1", 0, 100), ("2", 0, 30)]
    assert times(folds[0], "test") == [("2", 30, 100), ("3", 0, 100), ("4", 0, 100)]
    assert folds[0].subjects("calibration") == ["S1"]
    assert [folds[0].role(role) for role in ("train", "val")] == [plain[0].role(role) for role in ("train", "val")]
    assert not shares_trials(folds, trials)
    assert "130 s of each unseen subject are unlabelled" in describe_split("leave_subject_out", folds, trials)
    assert folds_from_table(folds_to_table(folds)) == folds


def test_unlabelled_calibration_of_one_side_is_declared(people, split):
    trials = people("L R L R")
    for calibration_s, declared in ((60, True), (200, False)):
        caveats = split_caveats(split("leave_subject_out", trials, calibration_s=calibration_s), trials)
        assert any("mostly of one class" in caveat for caveat in caveats) == declared


def test_labelled_calibration_has_every_class_and_its_trials_and_their_replays_are_not_tested(kul, split):
    trials = kul(replays=True)
    fold = split("leave_subject_out", trials, calibration_s=60, calibration="labelled")[0]
    assert times(fold, "labelled_calibration") == [("1", 0, 30), ("2", 0, 30)]
    assert {int(span.trial) for span in fold.role("test")} == set(range(1, 21)) - {1, 2, 9, 10, 13, 14, 17, 18}


@pytest.mark.parametrize("tested", [Span("S1", "1", "test", 50, 100), Span("S1", "9", "test", 0, 100)])
def test_the_leak_check_refuses_a_test_on_what_gave_labelled_seconds(kul, tested):
    trials, train = kul(replays=True), Span("S2", "1", "train", 0, 100)
    check_leaks(Fold((train, Span("S1", "1", "calibration", 0, 30), tested)), trials)
    with pytest.raises(UserError, match="gives labelled calibration"):
        check_leaks(Fold((train, Span("S1", "1", "labelled_calibration", 0, 30), tested)), trials)


def test_the_leak_check_refuses_scoring_calibration(kul):
    with pytest.raises(UserError, match="both 'calibration' and 'test'"):
        check_leaks(Fold((Span("S1", "1", "calibration", 0, 30), Span("S1", "1", "test", 29, 100))), kul())


@pytest.mark.parametrize("kind", ["unlabelled", "labelled"])
def test_any_layout_gives_the_seconds_asked_for(people, split, seconds, kind):
    random = np.random.default_rng(0)
    for _ in range(20):
        layout = " ".join(random.permutation(["L", "R", "LR", "RRL", "L", "R"])) + " LR"
        trials = people(layout, length_s=random.uniform(10, 40), rest_s=random.choice([0, 3]), first_s=7.0)
        wanted = random.uniform(1, 40)
        for fold in split("leave_subject_out", trials, calibration_s=wanted, calibration=kind):
            role = "calibration" if kind == "unlabelled" else "labelled_calibration"
            assert seconds(fold, trials, role) == pytest.approx(wanted)


def test_a_gap_comes_out_of_calibration(people, split):
    fold = split("leave_subject_out", people("LR LR"), calibration_s=30, gap_s=4)[0]
    assert times(fold, "calibration") == [("1", 0, 26)]
    assert times(fold, "test")[0] == ("1", 30, 200)


@pytest.mark.parametrize(
    ("scheme", "settings", "message"),
    [
        ("leave_trial_out", {"calibration_s": 10}, "tests none"),
        ("leave_subject_out", {"calibration_s": 400}, "nothing to test"),
        ("leave_subject_out", {"calibration_s": 210, "calibration": "labelled"}, "are not scored"),
        ("leave_subject_out", {"calibration_s": -1}, "split.calibration_s"),
        ("leave_subject_out", {"calibration": "labeled"}, "labelled"),
    ],
)
def test_impossible_calibration_is_refused(people, split, scheme, settings, message):
    with pytest.raises(UserError, match=message):
        split(scheme, people("L R L R"), **settings)
