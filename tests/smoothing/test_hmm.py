import itertools
import subprocess
import sys

import numpy as np
import pytest
from hmmlearn.base import BaseHMM
from hypothesis import given
from hypothesis import strategies as st

from saad_dl.errors import UserError
from saad_dl.smoothing import ForwardFilter, forward, forward_backward, viterbi


def transitions(n_states, p_switch):
    return np.where(np.eye(n_states), 1 - (n_states - 1) * p_switch, p_switch)


def enumerate_paths(log_emission, p_switch):
    n_windows, n_states = log_emission.shape
    paths = np.array(list(itertools.product(range(n_states), repeat=n_windows)))
    weights = np.exp(log_emission[np.arange(n_windows), paths].sum(1))
    weights *= transitions(n_states, p_switch)[paths[:, :-1], paths[:, 1:]].prod(1)
    return np.tensordot(weights / weights.sum(), np.eye(n_states)[paths], 1), paths[weights.argmax()]


class GivenEmissions(BaseHMM):
    def _compute_log_likelihood(self, X):
        return X


def reference(n_states, p_switch):
    model = GivenEmissions(n_states)
    model.startprob_, model.transmat_ = np.full(n_states, 1 / n_states), transitions(n_states, p_switch)
    return model


@given(st.integers(1, 6), st.integers(2, 4), st.sampled_from([0, 1e-200, 1e-3, 0.1, 1 / 3]), st.integers(0, 99))
def test_inference_equals_enumeration_of_all_paths(n_windows, n_states, p_switch, seed):
    log_emission = np.random.default_rng(seed).normal(0, 3, (n_windows, n_states))
    marginals, best = enumerate_paths(log_emission, p_switch)
    np.testing.assert_allclose(forward_backward(log_emission, p_switch), marginals, atol=1e-12)
    np.testing.assert_array_equal(viterbi(log_emission, p_switch), best)
    causal = [enumerate_paths(log_emission[: end + 1], p_switch)[0][-1] for end in range(n_windows)]
    np.testing.assert_allclose(forward(log_emission, p_switch), causal, atol=1e-12)


@pytest.mark.parametrize("shape", [(700, 2), (2, 3, 131, 3), (130, 70, 2), (1, 1, 2)])
@pytest.mark.parametrize("p_switch", [0, 1e-120, 1e-60, 1e-25, 1e-3, 0.45])
def test_batches_and_blocks_equal_hmmlearn(shape, p_switch):
    log_emission = np.random.default_rng(0).normal(-1000, 20, shape)
    before = log_emission.copy()
    model = reference(shape[-1], p_switch)
    flat, lengths = log_emission.reshape(-1, shape[-1]), [shape[-2]] * int(np.prod(shape[:-2]))
    expected = model.predict_proba(flat, lengths).reshape(shape)
    np.testing.assert_allclose(forward_backward(log_emission, p_switch), expected, atol=1e-7)
    np.testing.assert_array_equal(viterbi(log_emission, p_switch).ravel(), model.predict(flat, lengths))
    np.testing.assert_array_equal(log_emission, before)


def test_a_million_windows_with_certain_ones_among_them():
    rng = np.random.default_rng(0)
    log_emission = np.log(rng.dirichlet([3, 3], 10**6))
    log_emission[rng.integers(0, 500_000, 5000) * 2, 0] = -np.inf
    log_emission[rng.integers(0, 500_000, 5000) * 2 + 1, 1] = -np.inf
    smoothed = forward_backward(log_emission, 0.001)
    finite = np.maximum(log_emission, -100)  # hmmlearn refuses -inf.
    np.testing.assert_allclose(smoothed, reference(2, 0.001).predict_proba(finite), atol=1e-6)
    assert (smoothed[np.isinf(log_emission)] == 0).all()
    np.testing.assert_array_equal(viterbi(log_emission, 0.001), reference(2, 0.001).predict(finite))


@pytest.mark.parametrize("p_switch", [0, 0.01])
def test_the_online_filter_equals_forward(p_switch):
    log_emission = np.random.default_rng(0).normal(0, 2, (300, 3))
    log_emission[5, 1] = -np.inf
    online = ForwardFilter(3, p_switch)
    for _ in range(2):
        seen = [online.update(row) for row in log_emission]
        np.testing.assert_allclose(seen, forward(log_emission, p_switch), atol=1e-12)
        online.reset()


@pytest.mark.parametrize("infer", [forward, forward_backward, viterbi])
@pytest.mark.parametrize(
    ("log_emission", "p_switch", "message"),
    [
        ([0, 0], 0.1, "shape"),
        ([[0, np.nan]], 0.1, "NaN"),
        ([[-np.inf, -np.inf]], 0.1, "all states"),
        ([[0, 0, 0]], 0.6, "from 0 to 0.5"),
        ([[0, -np.inf], [-np.inf, 0]], 0, "every path"),
    ],
)
def test_impossible_input_is_refused(infer, log_emission, p_switch, message):
    with pytest.raises(UserError, match=message):
        infer(log_emission, p_switch)


def test_no_windows_give_no_results():
    assert forward_backward(np.zeros((0, 2)), 0.1).shape == (0, 2)
    assert viterbi(np.zeros((3, 0, 2)), 0.1).shape == (3, 0)


def test_smoothing_and_metrics_import_nothing_heavy():
    code = "import sys, saad_dl.smoothing, saad_dl.metrics; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert not {"torch", "pandas", "scipy", "matplotlib"} & set(loaded.split())
