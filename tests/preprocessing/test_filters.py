import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from saad_dl import UserError
from saad_dl.preprocessing.filters import (
    CausalChain,
    CausalResampler,
    butterworth,
    chebyshev2,
    equiripple,
    resample,
    resample_and_filter,
)
from saad_dl.preprocessing.settings import Preprocessing


def decibels(design, low, high, sfreq):
    hz = np.linspace(low, high, 500)
    respond = signal.freqz if design.is_fir else signal.sosfreqz
    return 20 * np.log10(np.abs(respond(design.coefficients, worN=hz, fs=sfreq)[1]) + 1e-20)


@pytest.mark.parametrize("low, high, sfreq", [(1, 32, 128), (1, 9, 20), (1, 9, 64), (1, 32, 256)])
def test_equiripple_meets_the_papers_limits(low, high, sfreq):
    design = equiripple(low, high, sfreq)
    assert np.abs(decibels(design, low, high, sfreq)).max() <= 0.5
    assert decibels(design, 0, low / 2, sfreq).max() <= -20
    assert decibels(design, high + 0.5, sfreq / 2, sfreq).max() <= -15
    assert abs(design.coefficients.sum()) < 1e-12


def test_chebyshev_is_80_decibels_down_ten_percent_outside():
    design = chebyshev2(1, 40, 128)
    assert decibels(design, 1, 40, 128).min() >= -0.51
    assert max(decibels(design, 0, 0.9, 128).max(), decibels(design, 44, 64, 128).max()) <= -79.9


def test_butterworth_is_three_decibels_down_at_its_edges():
    np.testing.assert_allclose(decibels(butterworth(8, 13, 70), 8, 13, 70)[[0, -1]], -3.01, atol=0.01)
    assert decibels(butterworth(8, 13, 70, stop=True), 10, 10.5, 70).max() < -40
    assert decibels(butterworth(None, 13, 70), 0, 5, 70).min() > -0.01
    assert decibels(butterworth(8, None, 70), 0, 1, 70).max() < -60


@pytest.mark.parametrize("kind", ["butterworth", "equiripple", "chebyshev2"])
@pytest.mark.parametrize("sfreq", [128, 160, 500, 600.615, 100])
def test_any_rate_keeps_the_band_in_phase_and_loses_the_offset(kind, sfreq):
    times = np.arange(round(60 * sfreq)) / sfreq
    recorded = 2e4 + np.sin(2 * np.pi * 10 * times) + (sfreq > 400) * np.sin(2 * np.pi * 118 * times)
    result = resample_and_filter(recorded[None], sfreq, Preprocessing(filter=kind))[0]
    expected = np.sin(2 * np.pi * 10 * np.arange(len(result)) / 128)
    assert abs(len(result) - 60 * 128) <= 1
    np.testing.assert_allclose(result[3000:4500], expected[3000:4500], atol=0.07 if kind == "equiripple" else 0.01)


def test_resampling_to_64_hz_keeps_the_top_band_and_stops_its_alias():
    times = np.arange(1280) / 128
    kept, stopped = (resample(np.sin(2 * np.pi * hz * times), 128, 64)[100:-100].std() for hz in (29, 35))
    assert kept == pytest.approx(0.5**0.5, rel=0.02) and stopped < 0.01


@pytest.mark.parametrize("sfreq, new_sfreq", [(160, 64), (128, 70), (100, 128)])
def test_causal_resampling_is_scipys_with_a_delay(sfreq, new_sfreq):
    x = np.random.default_rng(0).standard_normal((2, 500))
    resampler = CausalResampler(sfreq, new_sfreq, 2)
    up, down = resampler.up, resampler.down
    taps = up * signal.firwin(16 * max(up, down) + 1, 1 / max(up, down), window=("kaiser", 5.0))
    result = resampler.push(x)
    np.testing.assert_allclose(result, signal.upfirdn(taps, x, up, down)[:, : result.shape[1]], atol=1e-12)


@given(
    st.lists(st.integers(0, 400), max_size=8),
    st.sampled_from([100, 128, 500]),
    st.sampled_from(["butterworth", "equiripple"]),
)
def test_causal_results_do_not_depend_on_chunks_or_on_later_samples(cuts, sfreq, kind):
    x = np.random.default_rng(0).standard_normal((2, 600))
    settings = Preprocessing(filter=kind, causal=True)
    chain = CausalChain(settings, sfreq, 2)
    early = np.hstack([chain.push(chunk) for chunk in np.split(x[:, :400], sorted(cuts), axis=1)])
    assert early.shape[1] == np.ceil(400 * 128 / sfreq)
    np.testing.assert_allclose(early, resample_and_filter(x, sfreq, settings)[:, : early.shape[1]], atol=1e-5)


@pytest.mark.parametrize(
    "settings, named",
    [
        ({"band_hz": [1, 70]}, "band_hz"),
        ({"band_hz": [9, 3]}, "band_hz"),
        ({"band_hz": 8}, "band_hz"),
        ({"filter": "buterworth"}, "Did you mean 'butterworth'"),
        ({"causal": True, "scale": "trial"}, "whole trial"),
        ({"artifact_options": {"mwf": {"min_ratio": 2}}}, "artifact_options"),
    ],
)
def test_impossible_settings_are_named(settings, named):
    with pytest.raises(UserError, match=named):
        Preprocessing(**settings)
