"""The time from a window's samples to its smoothed decision, on one core, with 64 channels at 128 Hz."""

import tempfile
import time

import numpy as np
import torch
from threadpoolctl import threadpool_limits

import saad_dl
from saad_dl.data import simulate


def _decision_ms(decoder, trial) -> float:
    stream, times = decoder.stream(128, [channel.name for channel in trial.channels]), []
    for chunk in np.split(trial.load_signal(), trial.n_times // 128, axis=1):
        start = time.perf_counter()
        assert len(stream.push(chunk)) == 1
        times.append(time.perf_counter() - start)
    return 1e3 * float(np.median(times))


def measure() -> list[dict]:
    rows, trials, n_threads = [], simulate(n_subjects=1, trial_s=14), torch.get_num_threads()
    new = simulate(n_subjects=1, trial_s=200, seed=1)[0]
    for model in ("ssf_cnn", "cnn", "csp_net", "fbcsp", "riemann", "pooled_csp"):
        with tempfile.TemporaryDirectory() as folder:
            settings = {
                "preprocess.causal": True,
                "trainer.max_epochs": 1,
                "report": False,
                "output_dir": folder,
            }
            run = saad_dl.train(model, trials, settings=settings)
            torch.set_num_threads(1)
            with threadpool_limits(1):
                one, four = (_decision_ms(saad_dl.load_decoder(run, fold=fold), new) for fold in (0, None))
            torch.set_num_threads(n_threads)
        rows.append({"work": f"{model}, one decoder", "value": one, "unit": "ms", "limit": 5})
        rows.append({"work": f"{model}, mean of four folds", "value": four, "unit": "ms", "limit": 5})
    return rows
