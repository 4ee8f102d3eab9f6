"""The data of a search: what one fold trains on, split again so that whole trials validate."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from saad_dl.data.faults import fill_gaps
from saad_dl.data.stretches import cut_out
from saad_dl.data.trial import Trial
from saad_dl.errors import UserError
from saad_dl.experiment.building import build_folds
from saad_dl.experiment.config import Settings
from saad_dl.splits import Fold, shares_trials
from saad_dl.splits.pieces import TOLERANCE_S, by_trial
from saad_dl.storage import digest

logger = logging.getLogger(__name__)


def held_out_fold(settings: Settings, trials: Sequence[Trial], number: int) -> Fold:
    """The fold of the run's split whose test data stay out of the search."""
    folds = build_folds(settings, trials)
    if number >= len(folds):
        raise UserError(f"sweep.test_fold={number} must be below {len(folds)}, the split's number of folds.")
    return folds[number]


def searched_trials(trials: Sequence[Trial], fold: Fold) -> list[Trial]:
    """The trials that the fold trains or validates on, with all other times erased from labels and signal.

    Filters and per-trial scaling read a whole trial, so merely not cutting windows there would not do.
    """
    spans_of, kept = by_trial(span for span in fold.spans if span.role != "test"), []
    for trial in trials:
        if trial.key not in spans_of:
            continue
        spans = sorted((span.start_s, span.stop_s) for span in spans_of[trial.key])
        edges = [trial.first_s, *(edge for span in spans for edge in span), trial.last_s]
        gaps = [(a, b) for a, b in zip(edges[::2], edges[1::2], strict=True) if b - a > TOLERANCE_S]
        if gaps:
            samples = (np.array(gaps) - trial.first_s) * trial.sfreq
            runs = [(int(np.floor(start + 1e-6)), int(np.ceil(stop - 1e-6))) for start, stop in samples]
            trial = replace(
                trial,
                stretches=cut_out(trial.stretches, gaps),
                fingerprint=digest("erased", trial.fingerprint, runs),
                load_signal=partial(_load_erased, trial.load_signal, runs),
            )
        kept.append(trial)
    return kept


def _load_erased(load: Callable[[], np.ndarray], runs: Sequence[tuple[int, int]]) -> np.ndarray:
    signal = np.array(load())
    for start, stop in runs:
        signal[:, start:stop] = np.nan
    return fill_gaps(signal)


def validation_folds(settings: Settings, trials: Sequence[Trial], outer: Fold, most: int) -> tuple[str, list[Fold]]:
    """A scheme's name and at most `most` of its folds on the `searched_trials`.

    Their `test` spans score the search's trials. Their `val` spans still choose each network's epoch, so that
    no score is raised by having picked the epoch on it.
    """
    searched = searched_trials(trials, outer)
    for split in _splits(settings["split"], outer, shares_trials([outer], trials)):
        with suppress(UserError):
            folds = build_folds({"split": split}, searched)
            if len(folds) > most > 1:
                with suppress(UserError):
                    folds = build_folds({"split": split | {"n_folds": most}}, searched)
            if shares_trials(folds, searched):
                logger.warning(
                    "Too few trials are left to validate on whole ones, so the search may favour settings "
                    "that recognise the trial."
                )
            return split.get("name", "the same split"), folds[:most]
    raise UserError(
        "Too few data are left to validate on once the test fold is held out. Raise split.n_folds, or add trials."
    )


def _splits(own: Settings, outer: Fold, shares: bool) -> Iterator[dict[str, Any]]:
    """Splits to try, starting with the one that asks of a decoder what the test will."""
    common = {key: own[key] for key in ("seed", "val_fraction", "validation", "gap_s", "fit_per") if key in own}

    def named(name: str) -> dict[str, Any]:
        return common | {"name": name, "_target_": f"saad_dl.splits.{name}"}

    # These name or count what is now held out.
    again = own | {key: None for key in ("n_folds", "test_stories", "test_dataset") if key in own}
    names = ["leave_trial_out", "within_trial"]
    if set(outer.subjects("test")) - set(outer.subjects("train")):
        names.insert(0, "leave_subject_out")
    splits = [named(name) for name in names]
    if not shares and str(own.get("_target_")).startswith("saad_dl."):
        splits.insert(0, again)
    for split in splits:
        yield split
        if split.get("validation") == "trials":
            # Only the epoch is chosen on tails then.
            yield split | {"validation": "tail"}
