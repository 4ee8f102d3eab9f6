"""Forward-backward against hmmlearn, whose faster implementation of the two is the peer."""

from functools import partial

import numpy as np
from hmmlearn.base import BaseHMM

from benchmarks.timing import median_s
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
        seconds = dict(zip(runs, median_s(*runs.values(), repeats=REPEATS), strict=True))
        fastest = min(("scaling", "log"), key=seconds.get)
        rows.append(
            {
                "work": f"Forward-backward, {work}",
                "peer": f"hmmlearn ({fastest})",
                "ours_s": seconds["ours"],
                "peer_s": seconds[fastest],
                "target": 1.0,
            }
        )
    return rows
