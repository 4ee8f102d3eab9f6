"""Progress with time left, as one rewritten line on a terminal and as occasional lines in a log."""

import shutil
import sys
import time
from collections.abc import Iterator, Sequence
from typing import Self, TypeVar

T = TypeVar("T")
_LOG_INTERVAL_S = 10.0
_TERMINAL_INTERVAL_S = 0.25


def format_duration(seconds: float) -> str:
    """Say a duration in its largest fitting unit."""
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


class Progress:
    """Count finished steps out of `total` on standard error. Quick work prints nothing."""

    def __init__(self, description: str, total: float) -> None:
        self.description, self.total, self.done = description, total, 0.0
        self._terminal = sys.stderr.isatty()
        self._started = self._shown = time.monotonic()
        self._printed = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._printed and self._terminal:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)

    def advance(self, steps: float = 1) -> None:
        """Count finished steps."""
        self.done += steps
        self.show()

    def show(self, detail: str = "", underway: float = 0) -> None:
        """Redraw, with `underway` steps' worth of unfinished work counted towards the time left."""
        now = time.monotonic()
        interval = _TERMINAL_INTERVAL_S if self._terminal else _LOG_INTERVAL_S
        # The first line of a log comes early, so that a user soon knows what to expect.
        if now - self._shown < (interval if self._printed else min(interval, 2.0)):
            return
        line = f"{self.description}: {self.done:.0f}/{self.total:.0f}"
        if (done := self.done + underway) > 0:
            line += f", about {format_duration((now - self._started) * (self.total - done) / done)} left"
        if detail:
            line += f" ({detail})"
        if self._terminal:
            width = shutil.get_terminal_size().columns - 1
            print(f"\r\x1b[K{line[:width]}\r", end="", file=sys.stderr, flush=True)
        else:
            print(line, file=sys.stderr, flush=True)
        self._shown, self._printed = now, True


def track(items: Sequence[T], description: str) -> Iterator[T]:
    """Iterate with progress."""
    with Progress(description, len(items)) as progress:
        for item in items:
            yield item
            progress.advance()
