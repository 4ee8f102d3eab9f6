import random
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from saad_dl.data.trial import Stretch
from saad_dl.errors import UserError
from saad_dl.splits import (
    Fold,
    Span,
    check_leaks,
    describe_split,
    folds_from_table,
    folds_to_table,
    make_folds,
    split_caveats,
)
from saad_dl.splits.groups import seeded

PER_SUBJECT = [
    "leave_trial_out",
    "within_trial",
    "random_segments",
    "leave_condition_out",
    "leave_story_speaker_out",
]
SCHEMES = [*PER_SUBJECT, "leave_subject_out", "across_datasets"]


def last_trial_out(trials):
    roles = ["train"] * (len(trials) - 1) + ["test"]
    return [Fold(tuple(Span(*t.key, role, t.first_s, t.last_s) for t, role in zip(trials, roles, strict=True)))]


def irregular_trials(trial, seed):
    """Stretches of odd lengths, with rests, offsets and one copied trial per subject."""
    rng, trials = np.random.default_rng(seed), []
    for subject in ("S1", "S2"):
        for index in range(rng.integers(4, 8)):
            first_s = time_s = rng.choice([0, 13.37])
            stretches = []
            for label in rng.permutation(["left", "right"] * rng.integers(1, 4)):
                start_s = time_s + rng.choice([0, 0.7])
                time_s = start_s + round(rng.uniform(9, 70), 2)
                stretches.append(Stretch(start_s, time_s, str(label)))
            kind = str(index % 2)
            base = trial(index, "", subject=subject, story=kind, speaker=kind, condition=kind, dataset=subject)
            n_times = round((time_s - first_s) * 100) + 1
            trials.append(replace(base, stretches=tuple(stretches), first_s=first_s, n_times=n_times))
        trials.append(replace(trials[-1], name="copy"))
    return trials


@pytest.mark.parametrize("scheme", SCHEMES)
@given(seed=st.integers(0, 10**6), gap_s=st.sampled_from([0, 0.25]), shuffled=st.booleans())
def test_no_sample_has_two_roles(split, trial, seconds, scheme, seed, gap_s, shuffled):
    trials = irregular_trials(trial, seed)
    known = {trial.key: trial for trial in trials}
    options = {"order": "random"} if shuffled and scheme == "within_trial" else {}
    for fold in split(scheme, trials, seed=seed, gap_s=gap_s, **options):
        # Paint every sample of every signal with its role, widened by the gap.
        painted = {trial.fingerprint: np.zeros((3, trial.n_times), bool) for trial in trials}
        for span in fold.spans:
            own = known[span.subject, span.trial]
            assert own.first_s <= span.start_s < span.stop_s <= own.last_s
            edges_s = np.array([span.start_s - gap_s / 2, span.stop_s + gap_s / 2]) - own.first_s
            start, stop = np.ceil(edges_s * own.sfreq - 0.123).astype(int)
            painted[own.fingerprint][["train", "val", "test"].index(span.role), max(start, 0) : stop] = True
        assert max(roles.sum(axis=0).max() for roles in painted.values()) == 1
        for role in ("train", "val", "test"):
            assert seconds(fold, trials, role, "left") > 0 and seconds(fold, trials, role, "right") > 0


@given(
    st.lists(st.sampled_from(["L", "R", "F", "LR", "RF", "LLLR"]), min_size=2, max_size=14),
    st.integers(0, 99),
)
def test_training_has_every_class_whenever_each_is_in_two_trials(split, session, seconds, words, seed):
    trials = session(" ".join([*words, "LRF"]))
    if min(sum(letter in word for word in words) for letter in "LRF") == 0:
        with pytest.raises(UserError, match="subject S1"):
            split("leave_trial_out", trials, seed=seed)
        return
    folds = split("leave_trial_out", trials, seed=seed)
    assert sorted(span.trial for f in folds for span in f.role("test")) == sorted(t.name for t in trials)
    assert all(seconds(f, trials, "train", label) for f in folds for label in ("left", "right", "front"))


@pytest.mark.parametrize("scheme", PER_SUBJECT)
def test_a_subjects_spans_depend_on_neither_other_subjects_nor_order(split, kul, scheme):
    trials = kul(["S1", "S2", "S3"], replays=True)
    alone = [trial for trial in trials if trial.subject == "S2"]
    random.Random(0).shuffle(alone)
    assert [fold.of_subject("S2") for fold in split(scheme, trials)] == split(scheme, alone)


def test_the_seed_of_a_subject_is_the_same_in_another_process():
    code = "from saad_dl.splits.groups import seeded; print(seeded(0, 'S1').random())"
    assert float(subprocess.check_output([sys.executable, "-c", code])) == seeded(0, "S1").random()


def test_a_users_scheme_gets_validation_and_gaps(session):
    (fold,) = make_folds(session("LR RL"), last_trial_out, seed=0, n_folds=None, gap_s=2)
    assert [span[1:] for span in fold.spans] == [
        ("1", "train", 0, 83),
        ("1", "val", 85, 100),
        ("1", "train", 102, 183),
        ("1", "val", 185, 200),
        ("2", "test", 0, 200),
    ]


def test_a_users_scheme_that_leaks_is_refused_even_with_gaps(session):
    def leaky(trials):
        return [Fold((Span("S1", "1", "train", 0, 150), Span("S1", "1", "test", 140, 200)))]

    with pytest.raises(UserError, match="leaks"):
        make_folds(session("LR"), leaky, gap_s=1)


def test_short_stretches_validate_whole(split, session, seconds):
    trials = session("LRRLLRLRRLRLLRL " * 6, length_s=4.1, rest_s=4.2)
    folds = split("leave_trial_out", trials, n_folds=3)
    for label in ("left", "right"):
        assert [seconds(fold, trials, "val", label) for fold in folds] == pytest.approx([4 * 4.1] * 3)


def test_validation_on_trials_takes_whole_balanced_trials(split, session, seconds):
    trials = session("L R " * 8)
    for fold in split("leave_trial_out", trials, validation="trials"):
        assert len(fold.spans) == 16
        assert seconds(fold, trials, "val", "left") == seconds(fold, trials, "val", "right") == 100
    with pytest.raises(UserError, match="validation=tail"):
        split("leave_trial_out", session("LR LR"), validation="trials")


def test_epochs_too_short_for_tails_validate_whole(split, session, caplog):
    for fold in split("leave_trial_out", session("L R " * 20, length_s=2)):
        assert fold.role("val") and {(span.start_s, span.stop_s) for span in fold.spans} == {(0, 2)}
    assert len(caplog.records) == 1


def test_no_validation_at_fraction_zero(split, kul):
    assert not any(fold.role("val") for scheme in SCHEMES for fold in split(scheme, kul(), val_fraction=0))


@pytest.mark.parametrize("scheme", ["within_trial", "random_segments"])
def test_gaps_never_come_out_of_test(split, kul, scheme):
    for plain, gapped in zip(split(scheme, kul()), split(scheme, kul(), gap_s=5), strict=True):
        assert plain.role("test") == gapped.role("test") and plain != gapped


def test_a_gap_that_swallows_a_role_is_refused(split, session):
    with pytest.raises(UserError, match="gap_s=20 leaves subject S1 no 'val'"):
        split("within_trial", session("L R"), gap_s=20)


@pytest.mark.parametrize("fit_per", ["condition", "angle_pair"])
def test_groups_are_split_on_their_own(split, trial, fit_per):
    trials = [trial(i, "LR", condition="ab"[i // 2], talkers_deg=(-90, 30 * (i // 2))) for i in range(4)]
    folds = split("leave_trial_out", trials, fit_per=fit_per)
    assert [{span.trial for span in fold.spans} for fold in folds] == [{"0", "1"}] * 2 + [{"2", "3"}] * 2
    with pytest.raises(UserError, match=r"in (condition 'b'|angles -90/30): .*subject S1"):
        split("leave_trial_out", trials[:3], fit_per=fit_per)


@pytest.mark.parametrize(
    "settings",
    [
        {"gap_s": -1},
        {"val_fraction": 1},
        {"validation": "head"},
        {"fit_per": "x"},
        {"seed": None},
        {"n_fold": 2},
    ],
)
def test_bad_settings_are_named(split, kul, settings):
    with pytest.raises(UserError, match=f"split.{next(iter(settings))}"):
        split("leave_trial_out", kul(), **settings)


@pytest.mark.parametrize(
    ("span", "message"),
    [
        (("1", "test", 49.99, 60), "both 'train' and 'test' at 49.99 s"),
        (("1", "val", 30, 31), "both 'train' and 'val'"),
        (("twin", "test", 1040, 1060), "same signal"),
        (("9", "test", 0, 1), "not in the data"),
        (("1", "test", 60, 100.01), "within its trial"),
        (("twin", "test", 60, 70), "within its trial"),
        (("1", "test", float("nan"), 70), "within its trial"),
        (("1", "dev", 60, 70), "role 'dev'"),
    ],
)
def test_the_leak_check_refuses(trial, span, message):
    trials = [trial(1, "L"), trial("twin", "L", first_s=1000, fingerprint="S1/1")]
    sound = (
        Span("S1", "1", "train", 0, 50),
        Span("S1", "1", "train", 5, 10),
        Span("S1", "twin", "test", 1050, 1100),
    )
    check_leaks(Fold(sound), trials)
    with pytest.raises(UserError, match=message):
        check_leaks(Fold((*sound, Span("S1", *span))), trials)


def test_a_replay_on_the_other_side_is_a_caveat(trial):
    trials = [trial(1, "LR"), trial(2, "LR", replay_of="1")]
    assert "replayed" in split_caveats(make_folds(trials, last_trial_out), trials)[0]


def test_the_description_gives_the_shares(split, session):
    trials = session("L R " * 4)
    assert describe_split("leave_trial_out", split("leave_trial_out", trials), trials) == (
        "leave_trial_out: whole trials are held out in 4 folds (64% training, 11% validation, 25% test), "
        "testing 8 of 8 trials; training and test share no trial."
    )


def test_folds_survive_a_csv_file(split, session, tmp_path):
    folds = split("random_segments", session("LR " * 6, subject="007", length_s=4.1, rest_s=4.2), repeats=2)
    folds_to_table(folds).to_csv(tmp_path / "folds.csv", index=False)
    table = pd.read_csv(tmp_path / "folds.csv", dtype=str, keep_default_na=False)
    assert list(table) == ["fold", "subject", "trial", "role", "start_s", "stop_s"]
    assert folds_from_table(table) == folds
    for broken in (table.drop(columns="role"), table.assign(start_s="soon"), table[table.fold != "3"]):
        with pytest.raises(UserError, match="table of folds"):
            folds_from_table(broken)
