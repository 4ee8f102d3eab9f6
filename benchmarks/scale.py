"""A pooled CNN fit on 16 subjects of 48 minutes, and on ten times that. It needs Linux and 17 GB of disk."""

import multiprocessing
import re
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.timing import empty_cache
from saad_dl.api import training_settings
from saad_dl.data import simulate
from saad_dl.runs.folder import RunFolder
from saad_dl.runs.jobs import Worker, preprocess_all
from saad_dl.runs.plan import make_plan


def _private_gb() -> float:
    """Memory that is the process's own; mapped files are not, since the system can drop them."""
    return int(re.findall(r"RssAnon:\s*(\d+)", Path("/proc/self/status").read_text())[0]) * 1024 / 1e9


def _fit(n_subjects: int) -> tuple[float, float]:
    """Median seconds of epochs 2 to 4, and the peak private gigabytes from preprocessing to stored predictions."""
    peak, ends = [0.0], []

    def watch() -> None:
        while True:
            peak[0] = max(peak[0], _private_gb())
            time.sleep(0.02)

    threading.Thread(target=watch, daemon=True).start()
    # One signal serves all trials, to spare the simulation; each still has a cache file of its own.
    trials = simulate(n_subjects=n_subjects, trial_s=360)
    signal = trials[0].load_signal()
    trials = [replace(trial, load_signal=signal.view) for trial in trials]
    changes = {"trainer.max_epochs": 4, "preprocess.band_hz": None}
    with empty_cache() as folder:
        plan = make_plan(training_settings("cnn", "simulated", "leave_trial_out", changes), trials)
        preprocess_all(plan, plan.tasks[:1])
        Worker(plan, RunFolder(folder / "run")).run(plan.tasks[0], lambda *_: ends.append(time.perf_counter()))
    return float(np.median(np.diff(ends))), peak[0]


def measure() -> list[dict]:
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        (epoch_s, memory), (large_epoch_s, large_memory) = pool.map(_fit, [16, 160])
    return [
        {"work": "16 subjects, epoch", "value": epoch_s, "unit": "s"},
        {"work": "16 subjects, private memory", "value": memory, "unit": "GB", "limit": 3},
        {"work": "160 subjects, epoch", "value": large_epoch_s / epoch_s, "unit": "times", "limit": 12},
        {"work": "160 subjects, private memory", "value": large_memory / memory, "unit": "times", "limit": 2},
    ]
