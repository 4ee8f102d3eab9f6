"""Forward-backward against hmmlearn, whose faster implementation of the two is the peer."""

import time
from functools import partial
from statistics import median

import numpy as np
from hmmlearn.base import BaseHMM

from saad_dl.smoothing import forward_backward
from saad_dl.smoothing.hmm import transition_matrix

P_SWITCH = 0.001
REPEATS = 9


class GivenEmissions(BaseHMM):
    """An HMM whose observations are the log-emissions, so that only inference is timed."""

    def _compute_log_likelihood(self, X):
        return X

    def _compute_likelihood(self, X):
        return np.exp(X)


def peer(log_emission: np.ndarray, implementation: str) -> np.ndarray:
    n_sequences, n_windows, n_states = log_emission.shape
    model = GivenEmissions(n_states, implementation=implementation)
    model.startprob_ = np.full(n_states, 1 / n_states)
    model.transmat_ = transition_matrix(n_states, P_SWITCH)
    flat = log_emission.reshape(-1, n_states)
    return model.predict_proba(flat, [n_windows] * n_sequences).reshape(log_emission.shape)


def measure() -> list[dict]:
    rows = []
    for work, shape in [("128 trials x 600 windows", (128, 600)), ("one sequence of a million", (1, 10**6))]:
        log_emission = np.log(np.random.default_rng(0).dirichlet([4, 4], shape))
        runs = {name: partial(peer, log_emission, name) for name in ("scaling", "log")}
        runs["ours"] = partial(forward_backward, log_emission, P_SWITCH)
        for name in ("scaling", "log"):
            np.testing.assert_allclose(runs["ours"](), runs[name](), atol=1e-7)
        times: dict[str, list[float]] = {name: [] for name in runs}
        # Taking turns spreads other load on the machine evenly.
        for _ in range(REPEATS):
            for name, run in runs.items():
                started = time.perf_counter()
                run()
                times[name].append(time.perf_counter() - started)
        fastest = min(("scaling", "log"), key=lambda name: median(times[name]))
        rows.append(
            {
                "work": f"Forward-backward, {work}",
                "peer": f"hmmlearn ({fastest})",
                "ours_s": median(times["ours"]),
                "peer_s": median(times[fastest]),
                "target": 1.0,
            }
        )
    return rows


if __name__ == "__main__":
    for row in measure():
        ours, theirs = row["ours_s"], row["peer_s"]
        print(f"{row['work']}: {ours * 1e3:.1f} ms, {row['peer']} {theirs * 1e3:.1f} ms, {theirs / ours:.1f}x")
