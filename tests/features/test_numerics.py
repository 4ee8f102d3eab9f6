import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, signal
from sklearn import covariance
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import Ridge

from saad_dl.features.covariances import add_sums, ledoit_wolf, sums_of
from saad_dl.features.csp import csp_filters, fit_lda, one_versus_all_proba, window_means
from saad_dl.features.filterbank import GEIRNAERT_BANDS_HZ, Filterbank
from saad_dl.features.lagged import RidgeCCA, apply_lagged, correlation_from_sums, lag_matrix

seeds = st.integers(0, 1000)


def mixed(seed, n_chans, n_times):
    rng = np.random.default_rng(seed)
    return rng.standard_normal((n_chans, n_chans)) @ rng.standard_normal((n_chans, n_times))


@given(seeds, st.integers(2, 12), st.integers(6, 200))
def test_ledoit_wolf_from_segment_sums_is_sklearns(seed, n_chans, n_times):
    x = mixed(seed, n_chans, n_times)
    sums = add_sums([(sums_of(x[:, :3]), 1.0), (sums_of(x[:, 3:] / 2), 4.0)])
    np.testing.assert_allclose(ledoit_wolf(sums), covariance.ledoit_wolf(x.T, assume_centered=True)[0], atol=1e-6)


@given(seeds)
def test_csp_is_scipys_generalised_eigenproblem(seed):
    first, second = (np.cov(mixed(seed + k, 5, 50)) for k in (0, 1))
    values, vectors = linalg.eigh(first / np.trace(first), first / np.trace(first) + second / np.trace(second))
    ours = csp_filters(first, second)
    np.testing.assert_allclose(ours[0], values, atol=1e-9)
    np.testing.assert_allclose(np.abs(ours[1]), np.abs(vectors.T), rtol=1e-5, atol=1e-7)


@given(seeds)
def test_lda_is_sklearns_with_a_uniform_prior(seed):
    x, y = mixed(seed, 8, 90).T, np.arange(90) < 30
    x[y] += 1
    weights, bias = fit_lda(x, y)
    expected = LinearDiscriminantAnalysis("lsqr", "auto", priors=[0.5, 0.5]).fit(x, y).predict_proba(x)
    np.testing.assert_allclose(one_versus_all_proba((x @ weights + bias)[:, None]), expected, atol=1e-6)


@given(st.lists(st.integers(0, 80), min_size=1, max_size=9), st.integers(1, 20))
def test_window_means_are_brute_force(starts, n_times):
    x = mixed(0, 2, 100)
    expected = np.array([x[:, start : start + n_times].mean(axis=1) for start in starts]).T
    np.testing.assert_allclose(window_means(x, np.array(starts), n_times), expected, atol=1e-12)


@pytest.mark.parametrize("causal", [False, True])
def test_filterbank_is_butterworth_of_order_four(causal):
    assert len(GEIRNAERT_BANDS_HZ) == 14
    assert GEIRNAERT_BANDS_HZ[:3] + GEIRNAERT_BANDS_HZ[-1:] == ((1, 4), (2, 6), (4, 8), (26, 30))
    x, bank = mixed(0, 3, 3000), Filterbank(GEIRNAERT_BANDS_HZ, 64, causal)
    spectrum = bank.spectrum(x[:, 1000 - bank.context[0] : 2000 + bank.context[1]])
    filters = np.random.default_rng(1).standard_normal((14, 2, 3))
    projected = bank.project(spectrum, filters, 1000)
    for band, edges in enumerate(GEIRNAERT_BANDS_HZ):
        apply = signal.sosfilt if causal else signal.sosfiltfilt
        expected = apply(signal.butter(4, edges, "bandpass", fs=64, output="sos"), x)[:, 1000:2000]
        # The response is cut after 3 s, when the lowest band still rings faintly.
        allowed = (0.01 if band == 0 else 1e-3) * np.linalg.norm(expected)
        assert np.linalg.norm(bank.band(spectrum, band, 1000) - expected) < allowed
        np.testing.assert_allclose(projected[band], filters[band] @ bank.band(spectrum, band, 1000), atol=1e-4)


def test_one_envelope_lag_is_ridge_regression():
    x = mixed(0, 4, 503)
    rows = lag_matrix(x, 4)
    assert rows[7].tolist() == x[:, 7:11].T.ravel().tolist()
    target = rows[:, 5] + np.random.default_rng(0).standard_normal(500)
    both = np.column_stack([rows, target])
    weights, sign = RidgeCCA(both.T @ both, 16).solve(0.1, 1)
    expected = Ridge(0.1 * (rows**2).sum() / 16, fit_intercept=False).fit(rows, target).predict(rows)
    assert np.corrcoef(sign[0, 0] * apply_lagged(x, weights)[0], expected)[0, 1] == pytest.approx(1)


def test_canonical_correlations_are_the_cosines_of_principal_angles():
    both = mixed(3, 9, 400).T + np.random.default_rng(1).standard_normal((400, 9))
    ours = correlation_from_sums(both.T @ both, *RidgeCCA(both.T @ both, 6).solve(1e-10, 3))
    np.testing.assert_allclose(ours, np.cos(linalg.subspace_angles(both[:, :6], both[:, 6:]))[::-1], atol=1e-4)
