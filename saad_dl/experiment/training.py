"""A training run from start to end."""

import logging
from collections.abc import Sequence

from saad_dl.data.trial import Trial
from saad_dl.experiment.analysis import write_results
from saad_dl.experiment.config import Settings
from saad_dl.experiment.finished_run import Run
from saad_dl.experiment.fitting import Worker, preprocess_all
from saad_dl.experiment.plan import Job, Plan, Task, make_plan
from saad_dl.experiment.run_folder import RunFolder
from saad_dl.experiment.sources import analyse_sources, source_of
from saad_dl.experiment.terminal import describe_plan, summarise_data
from saad_dl.experiment.tracking import Tracker, open_tracker
from saad_dl.progress import Progress

logger = logging.getLogger(__name__)


def run_training(settings: Settings, trials: Sequence[Trial] | None = None) -> Run | None:
    """Plan and carry out a run; see `make_plan`. A dry run only describes the plan, and returns None."""
    plan = make_plan(settings, trials)
    if settings.get("dry_run"):
        print(describe_plan(plan))
        return None
    return carry_out(plan)


def carry_out(plan: Plan, *, analyse: bool = True) -> Run:
    """Fit what the plan's run folder lacks and merge it; then, with `analyse`, score it and report."""
    folder = RunFolder(plan.output_dir)
    folder.open(plan)
    pending = [task for task in plan.tasks if not all(map(folder.is_finished, task))]
    n_jobs, n_pending = len(plan.jobs), sum(map(len, pending))
    resumed = f", {n_jobs - n_pending} of them already finished" if n_pending < n_jobs else ""
    logger.info("%s on %s: %d fits%s.", plan.name, summarise_data(plan.trials), n_jobs, resumed)
    with open_tracker(plan.settings, folder.path) as tracker:
        try:
            preprocess_all(plan, pending)
            _run_here(plan, folder, pending, tracker)
        except BaseException:
            n_finished = sum(map(folder.is_finished, plan.jobs))
            folder.update(status="incomplete")
            logger.warning(
                "The run is incomplete: %d of %d fits are kept in %s. The same command resumes it.",
                *(n_finished, n_jobs, folder.path),
            )
            raise
        with folder.lock():
            folder.merge(plan)
            run = Run(folder.path)
            if analyse:
                results = analyse_sources([source_of(run)])
                write_results(results, folder.path, report=plan.settings["report"])
                tracker.log_results(results)
    return run


def _run_here(plan: Plan, folder: RunFolder, tasks: Sequence[Task], tracker: Tracker) -> None:
    worker = Worker(plan, folder)
    with Progress(f"Fitting {plan.name}", sum(map(len, tasks))) as progress:
        for task in tasks:

            def show(job: Job, row: dict[str, float], share: float, n_jobs: int = len(task)) -> None:
                tracker.log_epoch(job, row)
                progress.show(f"{job}, epoch {row['epoch']}", n_jobs * share)

            worker.run(task, show)
            progress.advance(len(task))
