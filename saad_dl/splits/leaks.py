"""The check that no time has two roles."""

from collections import defaultdict
from collections.abc import Sequence
from typing import get_args

from saad_dl.data.trial import Trial
from saad_dl.errors import UserError
from saad_dl.splits.fold import Fold, Role
from saad_dl.splits.groups import signal_of
from saad_dl.splits.pieces import TOLERANCE_S

ROLES = get_args(Role)


def check_leaks(fold: Fold, trials: Sequence[Trial]) -> None:
    """Refuse a fold in which any time has two roles, in one trial or in two that hold the same signal.

    Spans with an unknown trial or role, or that are empty or leave their trial, are refused too.
    """
    known = {trial.key: trial for trial in trials}
    by_signal = defaultdict(list)
    for span in fold.spans:
        trial = known.get((span.subject, span.trial))
        if trial is None:
            raise UserError(
                f"The split names trial {span.trial} of subject {span.subject}, which is not in the data. "
                "Make the folds from the trials that they are used on."
            )
        if span.role not in ROLES:
            raise UserError(f"The split gives {trial} the role '{span.role}'. Roles: {', '.join(ROLES)}.")
        if not trial.first_s - TOLERANCE_S <= span.start_s < span.stop_s <= trial.last_s + TOLERANCE_S:
            raise UserError(
                f"The split has a span from {span.start_s:g} to {span.stop_s:g} s in {trial}, which runs "
                f"from {trial.first_s:g} to {trial.last_s:g} s. A span must start before it stops, and lie "
                "within its trial."
            )
        times = span.start_s - trial.first_s, span.stop_s - trial.first_s
        by_signal[signal_of(trial)].append((*times, span.role, trial.key))

    for spans in by_signal.values():
        reach: dict[str, tuple[float, tuple[str, str]]] = {}
        for start_s, stop_s, role, key in sorted(spans):
            for other_role, (other_stop_s, other_key) in reach.items():
                if other_role != role and other_stop_s - start_s > TOLERANCE_S:
                    raise _leak(known[key], role, known[other_key], other_role, start_s)
            reach[role] = max(reach.get(role, (stop_s, key)), (stop_s, key))


def _leak(trial: Trial, role: str, other: Trial, other_role: str, offset_s: float) -> UserError:
    if trial is other:
        return UserError(
            f"The split leaks: {trial} is both '{other_role}' and '{role}' at "
            f"{trial.first_s + offset_s:g} s. Give each time one role."
        )
    return UserError(
        f"The split leaks: {other} is '{other_role}' and {trial} is '{role}', but they hold the same signal. "
        "Remove one of the two from the data."
    )
