"""A fold: time spans in seconds, each with a role."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from saad_dl.data.trial import natural_key

Role = Literal["train", "val", "test"]


class Span(NamedTuple):
    """Part of one trial, on the trial's clock. `stop_s` is exclusive."""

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
    """

    spans: tuple[Span, ...]

    def role(self, role: Role) -> list[Span]:
        """The spans with one role."""
        return [span for span in self.spans if span.role == role]

    def subjects(self, role: Role | None = None) -> list[str]:
        """The subjects that have spans, or spans of one role."""
        return sorted({span.subject for span in self.spans if role in (None, span.role)}, key=natural_key)

    def of_subject(self, subject: str) -> "Fold":
        """One subject's part of this fold."""
        return Fold(tuple(span for span in self.spans if span.subject == subject))
