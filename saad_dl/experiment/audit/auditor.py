"""The audit of all that an evaluation compares."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from saad_dl.data.trial import Trial
from saad_dl.errors import UserError, check_choice
from saad_dl.experiment.analysis.sources import Source
from saad_dl.experiment.audit.dependence import check_dependence
from saad_dl.experiment.audit.feature_shift import feature_shift
from saad_dl.experiment.audit.fingerprint import FingerprintCheck
from saad_dl.experiment.audit.gaze import GazeCheck
from saad_dl.experiment.audit.refits import Refits
from saad_dl.experiment.config import compose_settings
from saad_dl.experiment.finished_run import Run

logger = logging.getLogger(__name__)

CHECKS = ("trial_fingerprint", "gaze", "dependent_scores")
_REFIT_WORDS = {
    "within_trials": "the test within trials",
    "across_trials": "the test across trials",
    "permuted_own_split": "permuted labels on its own split",
    "permuted_within_trials": "permuted labels within trials",
    "eyes": "the decoder on EOG or a frontal pair",
    "eyes_removed": "eye removal",
}


@dataclass(frozen=True)
class Audit:
    """`outcomes` is the content of audit.json; `feature_shift` holds the points of the PCA picture."""

    outcomes: dict[str, dict[str, dict[str, Any] | None]]
    feature_shift: pd.DataFrame


def check_audit(audit: Any, congruent: Sequence[str], runs: Sequence[Run]) -> None:
    """Refuse settings of the audit that are mistaken, before anything is fitted."""
    if audit not in (True, False):
        raise UserError(f"audit={audit} must be true or false.")
    if not (audit and congruent):
        return
    found = {str(name) for run in runs for name in pd.Series(run.predictions.get("condition")).dropna().unique()}
    if not found:
        raise UserError("congruent_conditions: the runs' trials have no conditions. Leave it out.")
    for name in congruent:
        check_choice("congruent_conditions", name, sorted(found))


def run_audit(
    sources: Sequence[Source],
    runs: Mapping[str, Run],
    trials_of: Callable[[Run], Sequence[Trial]],
    folder: Path,
    congruent: Sequence[str] = (),
) -> Audit:
    """Audit each source. Those named in `runs` are refitted into `folder`; the others have only scores.

    `congruent` names the conditions in which gaze follows attention.
    """
    if unfitted := [source.info.name for source in sources if source.info.name not in runs]:
        logger.warning(
            "The audit checks only dependent scores for %s: the other checks refit a run on its own data.",
            ", ".join(unfitted),
        )
    planned = _plan(runs, trials_of, folder, congruent)
    outcomes, pictures = {}, []
    for source in sources:
        name = source.info.name
        outcomes[name] = outcome = dict.fromkeys(CHECKS)
        outcome["dependent_scores"] = check_dependence(source.predictions, source.info.alpha)
        if name not in planned:
            continue
        refits, fingerprint, gaze = planned[name]
        try:
            outcome["trial_fingerprint"], outcome["gaze"] = fingerprint.outcome(), gaze.outcome()
        except BaseException:
            logger.warning("The audit is incomplete. Its fits are kept in %s, and the same command resumes it.", folder)
            raise
        for refit, obstacle in refits.obstacles.items():
            logger.warning("The audit of %s leaves out %s: %s.", name, _REFIT_WORDS[refit], obstacle)
        try:
            pictures.append(feature_shift(refits).assign(model=name))
        except UserError as error:
            logger.warning("The audit cannot draw the features of %s: %s", name, error)
    return Audit(outcomes, pd.concat(pictures, ignore_index=True) if pictures else pd.DataFrame())


def _plan(
    runs: Mapping[str, Run],
    trials_of: Callable[[Run], Sequence[Trial]],
    folder: Path,
    congruent: Sequence[str],
) -> dict[str, tuple[Refits, FingerprintCheck, GazeCheck]]:
    """Plan every refit and say what it costs."""
    planned, defaults = {}, compose_settings(["model=fbcsp"]) if runs else {}
    # Models on the same folds share the decoder of the eyes.
    counted: set[Path] = set()
    for name, run in runs.items():
        try:
            refits = Refits(run, trials_of(run), folder, defaults)
            planned[name] = refits, FingerprintCheck(refits), GazeCheck(refits, congruent)
        except UserError as error:
            logger.warning("The audit cannot refit %s, and checks only its dependent scores: %s", name, error)
        else:
            logger.info("Auditing %s at %g s takes %s.", name, refits.window_s, refits.cost(counted))
            counted |= {plan.output_dir for plan in refits.plans.values()}
    return planned
