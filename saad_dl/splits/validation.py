"""Validation spans, taken out of a fold's training spans."""

from collections.abc import Sequence

from saad_dl.data.trial import Trial
from saad_dl.errors import UserError
from saad_dl.splits import groups
from saad_dl.splits.fold import Role, Span
from saad_dl.splits.pieces import (
    Piece,
    by_class,
    by_trial,
    class_seconds,
    copy_to,
    cover,
    cut_tail,
    duration_s,
    labelled_pieces,
)

SHORTEST_TAIL_S = 1.0


def validate_on_tails(train: Sequence[Span], trials: Sequence[Trial], fraction: float) -> list[Span]:
    """Turn the last `fraction` of each class's training time in each trial into validation."""
    spans_of, spans = by_trial(train), []
    for same in groups.copies(trial for trial in trials if trial.key in spans_of):
        trial = same[0]
        roles: list[tuple[Piece, Role]] = []
        for pieces in by_class(labelled_pieces(trial, spans_of[trial.key])).values():
            head, tail = cut_tail(pieces, fraction * duration_s(pieces))
            roles += [(piece, "train") for piece in head] + [(piece, "val") for piece in tail]
        divided = [part for span in spans_of[trial.key] for part in cover(span, roles)]
        spans += [span for copy in same for span in copy_to(divided, trial, copy)]
    return spans


def tails_are_too_short(train: Sequence[Span], trials: Sequence[Trial], fraction: float) -> bool:
    """Whether no tail would last a second, as when each trial is a short epoch."""
    spans_of = by_trial(train)
    return all(
        fraction * seconds < SHORTEST_TAIL_S
        for trial in trials
        for seconds in class_seconds(labelled_pieces(trial, spans_of.get(trial.key, []))).values()
    )


def validate_on_trials(train: Sequence[Span], trials: Sequence[Trial], fraction: float, seed: int) -> list[Span]:
    """Turn about `fraction` of one subject's training trials into validation; both keep every class."""
    spans_of, subject = by_trial(train), train[0].subject
    families = [[trial for trial in family if trial.key in spans_of] for family in groups.connected(trials)]
    units = [family for family in families if family]
    seconds, classes = groups.seconds_table(
        [[class_seconds(labelled_pieces(trial, spans_of[trial.key])) for trial in unit] for unit in units]
    )
    n_holding = (seconds > 0).sum(axis=0)
    if not classes or n_holding.min() < 2:
        rare = f" of class '{classes[int(n_holding.argmin())]}'" if classes else ""
        raise UserError(
            f"split.validation=trials needs two training trials of each class, but in one fold subject "
            f"{subject} has only one{rare}. Use split.validation=tail, or more folds."
        )
    rng = groups.seeded(seed, subject, "validation", *(unit[0].name for unit in units))
    n_parts = max(2, min(round(1 / fraction), int(n_holding.min())))
    part_of = groups.deal(seconds, n_parts, rng)
    part = min(range(n_parts), key=lambda own: abs(seconds[part_of == own].sum() / seconds.sum() - fraction))
    chosen = {trial.name for unit, own in zip(units, part_of, strict=True) if own == part for trial in unit}
    return [span._replace(role="val") if span.trial in chosen else span for span in train]
