"""What a reader of the results should know about a split."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Mapping, Sequence
from itertools import pairwise

from saad_dl.data.listing import listed
from saad_dl.data.trial import Trial, natural_key
from saad_dl.splits import groups
from saad_dl.splits.fold import Fold
from saad_dl.splits.leaks import ROLES
from saad_dl.splits.pieces import TOLERANCE_S, by_trial, class_seconds, duration_s, labelled_pieces

_HOW = {
    "leave_trial_out": "whole trials are held out",
    "leave_story_speaker_out": "trials are held out by their stimuli",
    "leave_subject_out": "whole subjects are held out",
    "leave_condition_out": "whole conditions are held out",
    "across_datasets": "a whole data set is held out",
    "random_segments": "random segments of trials are held out",
    "within_trial": "part of each trial is held out",
}


def shares_trials(folds: Sequence[Fold], trials: Sequence[Trial]) -> bool:
    """Whether any fold tests on a trial, or a copy or replay of one, that it also trains or validates on."""
    return _shares(folds, _families(trials))


def split_caveats(folds: Sequence[Fold], trials: Sequence[Trial]) -> list[str]:
    """Plain sentences on whatever in these folds bears on how far their scores can be trusted."""
    caveats = []
    if _shares(folds, {trial.key: groups.signal_of(trial) for trial in trials}):
        caveats.append(
            "This split shares trials between training and test, so a decoder can score by recognising the "
            "trial rather than attention; split=leave_trial_out does not."
        )
    elif shares_trials(folds, trials):
        caveats.append(
            "This split shares replayed trials between training and test, so a decoder can score by "
            "recognising the stimulus rather than attention."
        )
    if unbalanced := _unbalanced_subjects(folds, trials):
        caveats.append(
            f"The classes could not be balanced in every fold for subject {listed(unbalanced)}; a "
            "decoder that favours the commoner training class may score below chance."
        )
    tested = by_trial(span for fold in folds for span in fold.role("test"))
    times = (sorted((span.start_s, span.stop_s) for span in spans) for spans in tested.values())
    if any(first[1] - second[0] > TOLERANCE_S for own in times for first, second in pairwise(own)):
        caveats.append("This split tests the same times in several folds; the repeats are not new evidence.")
    return caveats


def describe_split(name: str, folds: Sequence[Fold], trials: Sequence[Trial]) -> str:
    """Say in one sentence how the data were split."""
    known = {trial.key: trial for trial in trials}
    seconds = dict.fromkeys(ROLES, 0.0)
    for fold in folds:
        for span in fold.spans:
            seconds[span.role] += duration_s(labelled_pieces(known[span.subject, span.trial], [span]))
    train, val, test = (seconds[role] / (sum(seconds.values()) or 1) for role in ROLES)
    shared = shares_trials(folds, trials)
    how = _HOW.get(name, "parts of trials are held out" if shared else "whole trials are held out")
    n_tested = len(by_trial(span for fold in folds for span in fold.role("test")))
    return (
        f"{name}: {how} in {len(folds)} fold{'s' * (len(folds) != 1)} ({train:.0%} training, {val:.0%} "
        f"validation, {test:.0%} test), testing {n_tested} of {len(trials)} trials; training and test share "
        f"{'trials' if shared else 'no trial'}."
    )


def _families(trials: Sequence[Trial]) -> dict[tuple[str, str], int]:
    return {trial.key: index for index, family in enumerate(groups.connected(trials)) for trial in family}


def _shares(folds: Sequence[Fold], identity: Mapping[tuple[str, str], Hashable]) -> bool:
    for fold in folds:
        tested = {identity[span.subject, span.trial] for span in fold.role("test")}
        if any(identity[span.subject, span.trial] in tested for span in fold.spans if span.role != "test"):
            return True
    return False


def _unbalanced_subjects(folds: Sequence[Fold], trials: Sequence[Trial]) -> list[str]:
    """Subjects whose test time in some fold has other class shares than the time that is fitted on."""
    known, found = {trial.key: trial for trial in trials}, set()
    for fold in folds:
        test: dict[str, Counter] = defaultdict(Counter)
        fitted: dict[str, Counter] = defaultdict(Counter)
        for span in fold.spans:
            seconds = class_seconds(labelled_pieces(known[span.subject, span.trial], [span]))
            (test if span.role == "test" else fitted)[span.subject].update(seconds)
        pooled = sum(fitted.values(), Counter())
        for subject, own in test.items():
            both = own + (fitted.get(subject) or pooled)
            if own.total() and any(
                abs(own[label] / own.total() - both[label] / both.total()) > groups.BALANCE_TOLERANCE + 0.005
                for label in both
            ):
                found.add(subject)
    return sorted(found, key=natural_key)
