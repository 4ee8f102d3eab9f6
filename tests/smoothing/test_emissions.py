import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.special import expit, softmax
from scipy.stats import norm

from saad_dl.smoothing import (
    FisherEmission,
    calibration_scale,
    independent_share,
    lag1_autocorrelation,
    probability_emission,
)


def test_fisher_emissions_are_the_product_of_gaussians():
    rng = np.random.default_rng(0)
    labels = rng.integers(0, 3, 20_000)
    z = rng.normal(0.02 + 0.1 * np.eye(3)[labels], 0.3)
    fitted = FisherEmission.fit(np.tanh(z), labels)
    assert (fitted.attended, fitted.unattended, fitted.variance) == pytest.approx((0.12, 0.02, 0.09), abs=0.005)
    means = np.where(np.eye(3), fitted.attended, fitted.unattended)
    expected = norm.logpdf(z[:, None, :], means, fitted.variance**0.5).sum(-1)
    np.testing.assert_allclose(softmax(fitted.log_emission(np.tanh(z)), 1), softmax(expected, 1))


def test_extreme_scores_stay_finite():
    assert np.isfinite(FisherEmission(0.1, 0, 0.1).log_emission([1, -1])).all()
    np.testing.assert_allclose(softmax(probability_emission([[0, 1], [0.2, 0.8]]), 1), [[0, 1], [0.2, 0.8]], atol=1e-11)


def test_calibration_undoes_overconfidence():
    rng = np.random.default_rng(0)
    logit = rng.normal(0, 1, 20_000)
    labels = (rng.random(20_000) < expit(logit)).astype(int)
    assert calibration_scale(np.c_[0 * logit, 5 * logit], labels) == pytest.approx(0.2, rel=0.05)


def test_eight_right_windows_give_nine_in_ten():
    assert expit(calibration_scale(np.tile([0.0, 1.0], (8, 1)), np.ones(8, int))) == pytest.approx(0.9, abs=1e-4)


@pytest.mark.parametrize("r", [0, 0.88])
def test_autocorrelation_ignores_the_difference_between_states(r):
    state = np.arange(20_000) // 100 % 2
    score = lfilter([1], [1, -r], np.random.default_rng(0).normal(size=20_000)) + 50 * state
    assert lag1_autocorrelation(score, state) == pytest.approx(r, abs=0.02)
    assert np.isnan(lag1_autocorrelation(score, state, first=np.ones(20_000, bool)))


def test_only_positive_autocorrelation_tempers():
    assert [independent_share(r) for r in (np.nan, -0.3, 0.6)] == pytest.approx([1, 1, 0.25])


@pytest.mark.parametrize("lag", [2, 7])
def test_autocorrelation_at_a_longer_lag_crosses_no_switch(lag):
    state = np.arange(40_000) // 50 % 2
    score = lfilter([1], [1, -0.9], np.random.default_rng(0).normal(size=40_000)) + 50 * state
    assert lag1_autocorrelation(score, state, lag=lag) == pytest.approx(0.9**lag, abs=0.02)
    assert np.isnan(lag1_autocorrelation(score, state, lag=50))
