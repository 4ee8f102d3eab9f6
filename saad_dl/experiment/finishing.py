"""The end of a run, done by whichever process ends last."""

import logging
from collections.abc import Sequence

from saad_dl.experiment.analysis.results import write_results
from saad_dl.experiment.analysis.sources import analyse_sources, source_of
from saad_dl.experiment.finished_run import Run
from saad_dl.experiment.plan import Plan, Task
from saad_dl.experiment.run_folder import RunFolder
from saad_dl.experiment.tracking.tracker import Tracker

logger = logging.getLogger(__name__)


def unfinished(folder: RunFolder, tasks: Sequence[Task]) -> list[Task]:
    """The tasks that still have a job to fit."""
    return [task for task in tasks if not all(map(folder.is_finished, task))]


def relay(folder: RunFolder, tasks: Sequence[Task], tracker: Tracker) -> None:
    """Pass on the curves and warnings of tasks that other processes have finished."""
    warnings = []
    for job in (job for task in tasks for job in task):
        notes = folder.notes(job)
        warnings += notes["warnings"]
        for row in notes["curve"]:
            tracker.log_epoch(job, row)
    for warning in dict.fromkeys(warnings):
        logger.warning(warning)


def finish(plan: Plan, folder: RunFolder, tracker: Tracker, analyse: bool) -> Run:
    """Merge the jobs and, with `analyse`, score and report. Only then is the run complete."""
    with folder.lock():
        folder.merge(plan)
        results = analyse_sources([source_of(Run(folder.path, finishing=True))]) if analyse else None
        if results is not None:
            write_results(results, folder.path, report=plan.settings["report"])
        folder.mark_complete()
        # A stored plan can hold the signals of trials that came from Python.
        for stored in (folder.path / "jobs").glob("slurm-*/plan.pkl"):
            stored.unlink(missing_ok=True)
        if results is not None:
            tracker.log_results(results)
    return Run(folder.path)
