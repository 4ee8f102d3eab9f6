"""`spread=slurm`: a run's tasks as a SLURM array, through submitit."""

import logging
import os
import shutil
import subprocess
import sys
import time
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import Timeout

from saad_dl.errors import UserError, check_number, import_extra
from saad_dl.processes import thread_variables
from saad_dl.progress import Progress
from saad_dl.runs.folder import RunFolder
from saad_dl.runs.jobs import Worker, finish, relay, unfinished
from saad_dl.runs.launchers.shares import StoredPlan, share_out
from saad_dl.runs.loggers.tracker import open_tracker
from saad_dl.runs.plan import Plan, Task, slug
from saad_dl.storage import write_text

logger = logging.getLogger(__name__)

#: The lock of a process that waits for an array, and will merge it.
WAITING = "waiting"
_SBATCH_KEYS = ("partition", "account", "qos", "constraint", "setup", "additional_parameters")
_LONGEST_PAUSE_S = 30.0


def check_sbatch(setting: str, instead: str) -> None:
    """Refuse to submit from a machine without SLURM."""
    if not all(map(shutil.which, ("sbatch", "srun", "squeue"))):
        raise UserError(f"{setting} needs SLURM's sbatch, which is not here. Use a login node, or {instead}.")


def gpus_to_request(trainer: Mapping[str, Any], key: str, given: int | None) -> int:
    """The GPUs of one job. They follow the trainer's devices unless the setting `key` gives them."""
    accelerator, devices = trainer.get("accelerator") or "auto", trainer.get("devices") or 1
    if accelerator not in ("gpu", "cuda") and not (accelerator == "auto" and given):
        return given or 0
    if isinstance(devices, list) and devices:
        devices = max(devices) + 1
    needed = devices if isinstance(devices, int) and devices > 0 else None
    if given is None and needed is None:
        raise UserError(f"trainer.devices={devices} does not say how many GPUs to ask SLURM for. Set {key}.")
    if given is not None and given < (needed or 1):
        raise UserError(f"{key}={given} contradicts trainer.devices={trainer.get('devices')} on GPUs. Leave {key} out.")
    return given or needed or 0


def check_slurm(plan: Plan) -> None:
    """Refuse settings that cannot work, before anything is written or submitted."""
    import_extra("submitit", "cluster", "spread=slurm")
    spread, trainer = plan.config.spread, plan.config.trainer
    for key in ("workers", "threads"):
        check_number(f"spread.{key}", getattr(spread, key), 1, whole=True)
    for key, value in spread.additional_parameters.items():
        if key.replace("-", "_") in ("nodes", "ntasks", "ntasks_per_node") and str(value) != "1":
            raise UserError(
                f"spread.additional_parameters.{key}={value} contradicts "
                f"trainer.devices={trainer.get('devices')}: a job is one task, which starts a process per "
                "device itself. Raise spread.workers for more jobs."
            )
    gpus_to_request(trainer, "spread.gpus", spread.gpus)
    if "%" in str(plan.output_dir.absolute()):
        raise UserError(f"output_dir: SLURM cannot log below {plan.output_dir.absolute()}, which holds a %.")
    if spread.cluster == "slurm":
        check_sbatch("spread=slurm", "spread=local")


@dataclass(frozen=True)
class Element:
    """One job of the array. It can start over at any time, since the run folder holds its state."""

    stored: StoredPlan
    share: list[Task]
    submitted: Sequence[Task]
    analyse: bool

    def __call__(self) -> None:
        try:
            self._work()
        except Exception as error:
            # A requeued job can find that another has merged the run and removed the stored plan.
            if isinstance(error, FileNotFoundError) and self._is_complete():
                return
            cause = str(error) if isinstance(error, UserError) else f"{type(error).__name__}: {error}"
            write_text(self.stored.file.with_name("error.txt"), cause)
            if isinstance(error, UserError):
                sys.exit(f"Error: {cause}")
            raise

    def checkpoint(self) -> Any:
        """What submitit runs after a pre-emption or a time limit."""
        from submitit.helpers import DelayedSubmission

        return DelayedSubmission(self)

    def _work(self) -> None:
        plan, folder = self.stored.load()
        worker = Worker(plan, folder)
        for task in self.share:
            self.stored.run(worker, task)
        with folder.lock("last"):
            if unfinished(folder, plan.tasks) or self._is_complete() or _is_held(folder, WAITING):
                return
            with open_tracker(plan.config.written, folder.path) as tracker:
                relay(folder, self.submitted, tracker)
                finish(plan, folder, tracker, self.analyse)

    def _is_complete(self) -> bool:
        return RunFolder(self.stored.run_folder).info.get("status") == "complete"


@dataclass(frozen=True)
class Array:
    """A submitted array. `local_jobs` are submitit's, when it runs them on this machine in SLURM's place."""

    id: str
    logs: Path
    local_jobs: Sequence[Any] = ()

    @classmethod
    def working_on(cls, folder: RunFolder) -> "Array | None":
        """The array that an earlier command submitted for this folder, if it is still in the queue."""
        info = folder.info
        known = info.get("slurm") if info.get("status") != "complete" else None
        if not known or not str(known["id"]).isdecimal() or not shutil.which("squeue"):
            return None
        array = cls(str(known["id"]), folder.path / "jobs" / Path(known["logs"]).name)
        return array if array.is_queued() else None

    def is_queued(self) -> bool:
        """Whether a job waits or runs. It asks `squeue`, since `sacct` does not work on every cluster."""
        if self.local_jobs:
            return not all(job.done() for job in self.local_jobs)
        command = ["squeue", "--noheader", "--format=%k", f"--jobs={self.id}"]
        answer = subprocess.run(command, capture_output=True, text=True, check=False)
        # A controller that does not answer has not lost its jobs. The comment tells a reused id apart.
        return "Invalid job id" not in answer.stderr if answer.returncode else self.logs.name in answer.stdout

    def wait(self, folder: RunFolder, tasks: Sequence[Task], description: str) -> None:
        """Show progress until the tasks are finished, or no job is left to finish them."""
        left, queued, started = list(tasks), True, time.monotonic()
        next_question = started
        with Progress(description, sum(map(len, tasks))) as progress:
            while left and queued:
                now = time.monotonic()
                if now >= next_question:
                    queued = self.is_queued()
                    next_question = now + min(1 + (now - started) / 10, _LONGEST_PAUSE_S)
                time.sleep(min(0.5 + (now - started) / 100, 5))
                left = unfinished(folder, left)
                progress.advance(progress.total - sum(map(len, left)) - progress.done)
        if left:
            error = self.logs / "error.txt"
            cause = (
                error.read_text(encoding="utf-8")
                if error.exists()
                else "They were cancelled, or ran out of time or memory (spread.timeout_min, spread.mem_gb)."
            )
            raise UserError(
                f"The jobs of {self.id} ended with {sum(map(len, left))} fits to do. {cause} Logs: {self.logs}"
            )


def submit(plan: Plan, folder: RunFolder, tasks: Sequence[Task], analyse: bool) -> Array:
    """Submit the tasks. Unless a process holds the lock `WAITING`, the job that ends last merges the run."""
    import submitit

    spread, trainer = plan.config.spread, plan.config.trainer
    assert spread.workers and spread.threads  # check_slurm
    logs = folder.path.absolute() / "jobs" / f"slurm-{uuid.uuid4().hex[:8]}"
    stored = StoredPlan.write(plan, folder, logs / "plan.pkl")
    elements = [Element(stored, share, tasks, analyse) for share in share_out(tasks, spread.workers)]
    requeues = {f"{spread.cluster}_max_num_timeout": spread.max_requeues}
    executor = submitit.AutoExecutor(logs, cluster=spread.cluster, **requeues)
    n_gpus = gpus_to_request(trainer, "spread.gpus", spread.gpus)
    n_ranks = max(trainer["devices"] if isinstance(trainer.get("devices"), int) else n_gpus, 1)
    optional = {f"slurm_{key}": getattr(spread, key) for key in _SBATCH_KEYS}
    optional |= {"mem_gb": spread.mem_gb, "gpus_per_node": n_gpus}
    executor.update_parameters(
        name=f"saad-{slug(plan.name)}",
        timeout_min=spread.timeout_min,
        cpus_per_task=spread.threads * n_ranks,
        tasks_per_node=1,
        stderr_to_stdout=True,
        slurm_comment=logs.name,
        slurm_array_parallelism=len(elements),
        **{key: value for key, value in optional.items() if value},
    )
    try:
        with _job_environment(spread.threads, spread.threads * n_ranks):
            jobs = executor.submit_array(elements)
    except submitit.core.utils.FailedJobError as error:
        stored.file.unlink()
        raise UserError(f"spread=slurm: {' '.join(str(error).split())} Check the spread settings.") from error
    array = Array(jobs[0].job_id.partition("_")[0], logs, jobs if spread.cluster == "local" else ())
    if not array.local_jobs:
        with folder.lock():
            folder.update(slurm={"id": array.id, "logs": logs.name})
    logger.info("Submitted %d jobs as %s. Logs: %s", len(jobs), array.id, logs)
    return array


@contextmanager
def _job_environment(n_threads: int, n_cpus: int) -> Iterator[None]:
    """Jobs inherit the environment, which must not describe the allocation that submits them."""
    before = dict(os.environ)
    if "SLURM_JOB_ID" in before:
        for name in before:
            if name.startswith(("SLURM_", "SLURMD_", "SRUN_", "SUBMITIT_")) and "_CONF" not in name:
                del os.environ[name]
    # Since SLURM 22.05, srun does not take its CPUs from sbatch.
    os.environ.update(thread_variables(n_threads), SRUN_CPUS_PER_TASK=str(n_cpus))
    try:
        yield
    finally:
        for name in set(os.environ) - set(before):
            del os.environ[name]
        os.environ.update(before)


def _is_held(folder: RunFolder, name: str) -> bool:
    try:
        with folder.lock(name).acquire(blocking=False):
            return False
    except Timeout:
        return True
