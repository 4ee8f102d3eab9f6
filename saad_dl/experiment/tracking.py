"""Where curves and results go besides the run folder."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from saad_dl.experiment.config import Settings
from saad_dl.experiment.plan import Job
from saad_dl.report.results import Results


class Tracker:
    """The default adds nothing, since the run folder already holds curves.csv and scores.csv."""

    def log_epoch(self, job: Job, row: dict[str, float]) -> None:
        """Receive a row of a training curve as soon as its epoch ends."""

    def log_results(self, results: Results) -> None:
        """Receive the results, once their tables and figures are in the folder."""


@contextmanager
def open_tracker(settings: Settings, folder: Path) -> Iterator[Tracker]:
    """The tracker of the run or evaluation whose run.json is in `folder`."""
    yield Tracker()
