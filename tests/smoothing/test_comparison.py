import numpy as np
import pytest

from saad_dl.smoothing import gain_chain, scaled_gain, state_space


def test_gains_equal_a_stepwise_walk():
    proba = np.random.default_rng(0).dirichlet([1, 1], 500)
    for smoothed, steps in [
        (gain_chain(np.log(proba)), np.sign(proba[:, 1] - 0.5) / 11),
        (scaled_gain(np.log(proba)), (2 * proba[:, 1] - 1) / 4),
    ]:
        gains = [0.5]
        for step in steps:
            gains.append(min(max(gains[-1] + step, 0), 1))
        np.testing.assert_allclose(smoothed[:, 1], gains[1:], atol=1e-8)


def test_state_space_equals_the_scalar_logistic_filter():
    ratios = np.random.default_rng(0).normal(0.3, 1, 100)
    z = variance = 0
    expected = []
    for ratio in ratios:
        z *= 0.95
        prior = 1 / (1 + np.exp(-z))
        variance = 1 / (1 / (0.95**2 * variance + 0.2) + prior * (1 - prior))
        z += variance * (1 / (1 + np.exp(-z - ratio)) - prior)
        expected.append(1 / (1 + np.exp(-z)))
    np.testing.assert_allclose(state_space(np.c_[0 * ratios, ratios])[:, 1], expected)


@pytest.mark.parametrize("smoother", [gain_chain, scaled_gain, state_space])
@pytest.mark.parametrize("n_states", [2, 3])
def test_smoothers_are_causal_and_beat_raw_decisions(smoother, n_states):
    labels = np.arange(1800) // 300 % n_states
    evidence = 0.4 * np.random.default_rng(0).normal(0.4 * np.eye(n_states)[labels], 1)
    smoothed = smoother(evidence)
    np.testing.assert_allclose(smoother(evidence[:401]), smoothed[:401], atol=1e-12)
    assert (smoothed.argmax(1) == labels).mean() > (evidence.argmax(1) == labels).mean() + 0.15
