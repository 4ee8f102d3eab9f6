"""A fold: time spans in seconds, each with a role; and the labelled pieces of time that spans are made of."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from saad_dl.data.trial import Stretch, Trial, natural_key

#: Both kinds of calibration adapt a decoder to a subject without training data; the first hides its labels.
Role = Literal["train", "val", "test", "calibration", "labelled_calibration"]

# Far below one sample at any EEG rate, far above the rounding error of times in seconds.
TOLERANCE_S = 1e-6


class Span(NamedTuple):
    """Part of one trial, with one role.


    Parameters
    ----------
    subject, trial
        The `subject` and `name` of the trial.
    role
        "train", "val", "test", "calibration" or "labelled_calibration".
    start_s, stop_s
        Seconds on the trial's clock. The stop is exclusive.
    """

    subject: str
    trial: str
    role: Role
    start_s: float
    stop_s: float


@dataclass(frozen=True)
class Fold:
    """The spans of all subjects for one round of fitting and testing.

    Folds do not depend on the model. One that is fitted per subject takes `of_subject` of each fold, so that
    pooled and subject-specific decoders are tested on the same windows.

    Parameters
    ----------
    spans
        No time may have two roles; time in no span is not used.
    """

    spans: tuple[Span, ...]

    def role(self, role: Role) -> list[Span]:
        """The spans with one role."""
        return [span for span in self.spans if span.role == role]

    def subjects(self, role: Role | None = None) -> list[str]:
        """The subjects that have spans, or spans of one role."""
        return sorted({span.subject for span in self.spans if role in (None, span.role)}, key=natural_key)

    def unseen(self) -> list[str]:
        """The subjects that are tested without having training spans."""
        trained = set(self.subjects("train"))
        return [subject for subject in self.subjects("test") if subject not in trained]

    def calibration(self) -> list[Span]:
        """The calibration spans, labelled or not."""
        return self.role("calibration") + self.role("labelled_calibration")

    def of_subject(self, subject: str) -> "Fold":
        """One subject's part of this fold."""
        return Fold(tuple(span for span in self.spans if span.subject == subject))


class Piece(NamedTuple):
    """Part of one labelled stretch."""

    start_s: float
    stop_s: float
    label: str


def whole(trial: Trial, role: Role) -> Span:
    """A span over all of a trial."""
    return Span(trial.subject, trial.name, role, trial.first_s, trial.last_s)


def labelled_parts(span: Span, trial: Trial) -> Iterator[Stretch]:
    """The parts of a span that each have one attended talker."""
    for stretch in trial.stretches:
        start_s, stop_s = max(span.start_s, stretch.start_s), min(span.stop_s, stretch.stop_s)
        if stop_s - start_s > TOLERANCE_S:
            yield Stretch(start_s, stop_s, stretch.label, stretch.azimuth_deg)


def labelled_pieces(trial: Trial, spans: Iterable[Span] | None = None) -> list[Piece]:
    """The labelled time of a trial, or of some of its spans, in order."""
    spans = [whole(trial, "train")] if spans is None else spans
    return sorted(
        Piece(part.start_s, part.stop_s, part.label) for span in spans for part in labelled_parts(span, trial)
    )


def duration_s(pieces: Iterable[Piece]) -> float:
    """The summed length of some pieces."""
    return sum(piece.stop_s - piece.start_s for piece in pieces)


def by_class(pieces: Iterable[Piece]) -> dict[str, list[Piece]]:
    """Pieces under their labels, which are sorted."""
    found = defaultdict(list)
    for piece in pieces:
        found[piece.label].append(piece)
    return dict(sorted(found.items()))


def class_seconds(pieces: Iterable[Piece]) -> dict[str, float]:
    """The labelled time of each class."""
    return {label: duration_s(own) for label, own in by_class(pieces).items()}


def by_trial(spans: Iterable[Span]) -> dict[tuple[str, str], list[Span]]:
    """Spans under their (subject, trial)."""
    found = defaultdict(list)
    for span in spans:
        found[span.subject, span.trial].append(span)
    return dict(found)


def cut_tail(pieces: Sequence[Piece], tail_s: float, slack_s: float | None = None) -> tuple[list[Piece], list[Piece]]:
    """Cut about `tail_s` seconds off the end of some pieces, and return the head and the tail.

    The cut may move by `slack_s`, by default a third of the shorter side. It moves to the edge of a piece if
    it can, else to a whole second of one, since a cut anywhere else wastes windows.
    """
    head_s = duration_s(pieces) - tail_s
    if tail_s <= TOLERANCE_S:
        return list(pieces), []
    if head_s <= TOLERANCE_S:
        return [], list(pieces)
    slack_s = (min(head_s, tail_s) / 3 if slack_s is None else slack_s) + TOLERANCE_S
    index, offset_s = 0, head_s
    while offset_s > (length_s := pieces[index].stop_s - pieces[index].start_s):
        index, offset_s = index + 1, offset_s - length_s
    if min(offset_s, length_s - offset_s) <= slack_s:
        index += offset_s > length_s / 2
        return list(pieces[:index]), list(pieces[index:])
    second = math.ceil(offset_s - 0.5 - TOLERANCE_S)
    piece = pieces[index]
    cut_s = piece.start_s + (second if abs(second - offset_s) <= slack_s else offset_s)
    return (
        [*pieces[:index], piece._replace(stop_s=cut_s)],
        [piece._replace(start_s=cut_s), *pieces[index + 1 :]],
    )


def cover(span: Span, roles: Iterable[tuple[Piece, Role]]) -> list[Span]:
    """Divide a span among the roles of the pieces in it. Unlabelled time goes with the piece before it."""
    spans: list[Span] = []
    for piece, role in sorted(roles):
        if not span.start_s <= piece.start_s < span.stop_s:
            continue
        if not spans:
            spans.append(span._replace(role=role))
        elif role != spans[-1].role:
            spans[-1] = spans[-1]._replace(stop_s=piece.start_s)
            spans.append(span._replace(role=role, start_s=piece.start_s))
    return spans or [span]


def copy_to(spans: Iterable[Span], source: Trial, target: Trial) -> list[Span]:
    """Spans of one trial, moved to the same samples of another that holds the same signal."""
    shift_s = target.first_s - source.first_s
    moved = (
        Span(
            target.subject,
            target.name,
            span.role,
            max(span.start_s + shift_s, target.first_s),
            min(span.stop_s + shift_s, target.last_s),
        )
        for span in spans
    )
    return [span for span in moved if span.stop_s > span.start_s]
