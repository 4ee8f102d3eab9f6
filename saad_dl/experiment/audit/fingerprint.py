"""Can the decoder score by recognising the trial, and did the run's split let it?"""

from typing import Any

from saad_dl.experiment.audit.estimates import (
    LEAST_EFFECT,
    Estimate,
    balanced_accuracy,
    difference,
    doubt,
    figures,
    shows,
)
from saad_dl.experiment.audit.permutation import permute_by_trial
from saad_dl.experiment.audit.refits import Refits
from saad_dl.experiment.building import build_decoder


class FingerprintCheck:
    """Making one plans its refits; `outcome` fits them."""

    def __init__(self, refits: Refits) -> None:
        self.refits, run = refits, refits.run
        among_talkers = build_decoder(refits.settings["model"]).needs_speech
        self.permutation = permute_by_trial(refits.trials, run.folds, refits.seed, among_talkers=among_talkers)
        permuted = self.permutation.apply(refits.trials)
        refits.add("permuted_own_split", run.folds, permuted)
        if refits.shares_trials:
            refits.add("across_trials", refits.across_folds)
        elif refits.add("within_trials", refits.within_folds):
            refits.add("permuted_within_trials", refits.within_folds, permuted)

    def outcome(self) -> dict[str, Any] | None:
        """The entry of audit.json."""
        refits, shared = self.refits, self.refits.shares_trials
        own = balanced_accuracy(refits.own_rows)
        other = balanced_accuracy(refits.rows("across_trials" if shared else "within_trials"))
        within, across = (own, other) if shared else (other, own)
        permuted_own = self._permuted("permuted_own_split")
        permuted_within = permuted_own if shared else self._permuted("permuted_within_trials")
        gap = difference(within, across)
        # Where the run tests unseen subjects, a split within trials also gains from knowing the subject.
        unseen = any(set(fold.subjects("test")) - set(fold.subjects("train")) for fold in refits.run.folds)
        if permuted_own is None and permuted_within is None and (gap is None or unseen):
            return None

        flagged = shows(permuted_within) or shows(permuted_own) or (shows(gap) and not unseen)
        affected = flagged and (shared or shows(permuted_own))
        sentences = [_verdict(flagged, affected, shared, shows(gap))]
        if within and across:
            sentences.append(
                f"It scores {within.value:.1%} within trials and {across.value:.1%} "
                f"{'on unseen subjects' if unseen else 'across them'}."
            )
        else:
            sentences.append(f"These data allow no test {'across' if shared else 'within'} trials.")
        sentences += _permuted_words(None if shared else permuted_within, permuted_own)
        if not flagged and permuted_within:
            sentences += doubt(permuted_within, "the permuted accuracy within trials")
        return {
            "flagged": flagged,
            "affects_accuracy": affected,
            "summary": " ".join(sentences),
            "window_s": refits.window_s,
            "shares_trials": shared,
            **figures(
                within_trials=within,
                across_trials=across,
                within_minus_across=gap,
                permuted_within_trials=permuted_within,
                permuted_own_split=permuted_own,
            ),
        }

    def _permuted(self, name: str) -> Estimate | None:
        """Balanced so that a decoder of attention alone scores chance exactly."""
        if (rows := self.refits.rows(name)) is None:
            return None
        return balanced_accuracy(self.permutation.annotate(rows), cell="shift", within=("true_label",))


def _verdict(flagged: bool, affected: bool, shared: bool, drops: bool) -> str:
    if not flagged:
        return "The decoder was not shown to recognise trials" + (", though its split would let it." if shared else ".")
    if not affected:
        return (
            "The decoder can recognise trials, but the reported accuracy is not inflated by that, because "
            "the split holds out whole trials."
        )
    if not shared:
        return (
            "The reported accuracy cannot be trusted: the split holds out whole trials, yet meaningless "
            "labels are decoded too. Look for a use of test labels, or for one recording under two names."
        )
    return (
        f"The reported accuracy {'is inflated' if drops else 'cannot be trusted'}: the decoder recognises "
        "trials, and the split tests it on trials that it was trained on."
    )


def _permuted_words(within: Estimate | None, own: Estimate | None) -> list[str]:
    parts = [
        f"{estimate.value:.1%} {where} (chance {estimate.null:.0%})"
        for estimate, where in ((within, "within trials"), (own, "on the run's own split"))
        if estimate
    ]
    if not parts:
        return ["There are too few trials to permute the labels."]
    low = own is not None and own.value < own.null - LEAST_EFFECT
    return [
        f"With labels permuted by trial it scores {' and '.join(parts)}.",
        *["Falling below chance is usual when few trials are held out, and is no sign of a leak."] * low,
    ]
