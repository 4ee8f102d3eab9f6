"""Split schemes, which work on metadata alone, and the leak check."""

from saad_dl.splits.assembly import folds_from_table, folds_to_table, make_folds
from saad_dl.splits.fold import Fold, Role, Span
from saad_dl.splits.held_out import (
    across_datasets,
    leave_condition_out,
    leave_story_speaker_out,
    leave_subject_out,
    leave_trial_out,
)
from saad_dl.splits.labels import relabel
from saad_dl.splits.leaks import check_leaks, describe_split, shares_trials, split_caveats
from saad_dl.splits.within import random_segments, within_trial

__all__ = [
    "Fold",
    "Role",
    "Span",
    "across_datasets",
    "check_leaks",
    "describe_split",
    "folds_from_table",
    "folds_to_table",
    "leave_condition_out",
    "leave_story_speaker_out",
    "leave_subject_out",
    "leave_trial_out",
    "make_folds",
    "random_segments",
    "relabel",
    "shares_trials",
    "split_caveats",
    "within_trial",
]
