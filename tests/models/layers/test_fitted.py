import mne
import numpy as np
import pytest
import torch
from scipy.linalg import fractional_matrix_power

from saad_dl.features.topomaps import topomaps
from saad_dl.models.layers.fitted import BandMaps, CSPProjection, PeakWhitening
from tests.small import small_trials, windows_of


def mixtures(n_classes=2, n_chans=6, unit=1.0, average_reference=False):
    """In class k, source k is stronger."""
    rng = np.random.default_rng(0)
    mixing = rng.normal(size=(n_chans, n_chans))
    mixing -= mixing.mean(axis=0) * average_reference
    gains = 1 + np.eye(n_chans)[:n_classes] * (2 + np.arange(n_chans))
    return windows_of(
        [unit * mixing @ (rng.normal(size=(n_chans, 1280)) * g[:, None]) for g in gains], range(n_classes)
    )


def fitted(layer, train):
    layer.fit(train)
    return layer(torch.from_numpy(train.gather())).numpy()


def test_csp_series_are_those_of_mne():
    train = mixtures()
    ours = fitted(CSPProjection(6, 4, 2, shrinkage=0), train)
    csp = mne.decoding.CSP(4, norm_trace=True, transform_into="csp_space", rank="full")
    with mne.use_log_level("error"):
        theirs = csp.fit_transform(train.gather().astype(float), train.y)
    for row in range(4):
        assert abs(np.corrcoef(ours[:, row].ravel(), theirs[:, row].ravel())[0, 1]) > 0.999
    assert np.mean(ours**2) == pytest.approx(1, abs=1e-3)


def test_with_three_classes_each_gets_a_filter_of_its_own():
    train = mixtures(3)
    power = (fitted(CSPProjection(6, 3, 3), train) ** 2).mean(axis=-1)
    by_class = np.array([power[train.y == k].mean(axis=0) for k in range(3)])
    # The sources are 9, 16 and 25 times as strong in their class.
    assert by_class.max(axis=1) / np.median(by_class, axis=0)[by_class.argmax(axis=1)] == pytest.approx(
        [9, 16, 25], rel=0.25
    )


def test_whitening_is_the_inverse_root_of_the_mean_outer_product():
    train = mixtures()
    scaled = train.gather() / np.abs(train.gather()).max(axis=(1, 2), keepdims=True)
    expected = fractional_matrix_power(np.mean(scaled @ scaled.mT, axis=0, dtype=float), -0.5) @ scaled
    np.testing.assert_allclose(fitted(PeakWhitening(6, floor=0), train), expected, atol=1e-3)


@pytest.mark.parametrize("make", [lambda: CSPProjection(6, 6, 2), lambda: PeakWhitening(6)])
def test_a_missing_rank_stays_silent_and_the_unit_does_not_matter(make):
    volts, microvolts = (fitted(make(), mixtures(unit=unit, average_reference=True)) for unit in (1e-6, 1))
    np.testing.assert_allclose(volts, microvolts, atol=1e-3)
    assert np.linalg.matrix_rank(np.hstack(volts), tol=1e-2) == 5


def test_band_maps_equal_their_definition():
    positions = [channel.position for channel in small_trials()[0].channels if channel.kind == "eeg"]
    train = mixtures(n_chans=17)
    layer = BandMaps([None, *positions], 64, 50.0, [(4, 7), (14, 50)], size=8)
    ours = fitted(layer, train)
    spectra = np.abs(np.fft.rfft(train.gather()[:, 1:])) ** 2 / 64
    inside = topomaps(np.ones(16), np.array(positions), 8) > 0.5
    # Bins are 0.78 Hz apart, and the last is at 25 Hz.
    for band, bins in enumerate([slice(6, 10), slice(18, 33)]):
        maps = topomaps(np.log2(spectra[..., bins].sum(axis=-1)), np.array(positions), 8)
        expected = (maps - maps[:, inside].mean()) / maps[:, inside].std() * inside
        np.testing.assert_allclose(ours[:, band], expected, atol=0.03)
