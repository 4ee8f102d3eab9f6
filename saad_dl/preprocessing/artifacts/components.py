"""Removal of whole components: ocular ones found by ICA, muscular ones found by CCA."""

import logging
import math
import warnings

import numpy as np

from saad_dl.errors import UserError, check_number
from saad_dl.preprocessing.artifacts.cleaner import FixedCleaner, Training

logger = logging.getLogger(__name__)

_MAX_ICA_SAMPLES = 30_000
_MAX_SPECTRA = 600
_MUSCLE_BAND_HZ = (7.0, 45.0)
_LOWEST_TOP_HZ = 20.0
_TIE_LAGS_S = (0.025, 0.05, 0.075)


def fit_ica(training: Training, n_components: int = 30, threshold: float = 0.6, seed: int = 0) -> FixedCleaner:
    """Remove the independent components (FastICA) that follow the EOG or its frontal proxy.

    It is fitted on at most 30,000 evenly spread samples, and works best on high-passed data. Each removed
    component lowers the EEG's rank by one. Applying the filter needs no EOG.

    Parameters
    ----------
    n_components
        How many principal components to unmix, at most the data's rank. The others pass unchanged.
    threshold
        Remove a component whose multiple correlation with the eye signals exceeds this.
    """
    from sklearn.decomposition import FastICA
    from sklearn.exceptions import ConvergenceWarning

    check_number("ica n_components", n_components, 2, whole=True)
    check_number("ica threshold", threshold, 0, 1)
    check_number("ica seed", seed, 0, 2**32 - 1, whole=True)
    eyes, step = training.eye_weights(), math.ceil(sum(training.lengths) / _MAX_ICA_SAMPLES)
    samples = np.hstack([training.read(index, slice(0, None, step)) for index in range(len(training.lengths))])
    samples -= samples.mean(axis=1, keepdims=True)
    eeg = samples[: training.n_chans]
    covariance = eeg @ eeg.T / eeg.shape[1]
    whitener = _whitener(covariance, training.method)[:n_components]
    white, references = whitener @ eeg, (eyes @ samples).T
    with warnings.catch_warnings():
        # Nearly Gaussian components never settle; those of the eyes are far from Gaussian and settle early.
        warnings.simplefilter("ignore", ConvergenceWarning)
        unmixing = FastICA(whiten=False, max_iter=100, tol=1e-3, random_state=seed).fit(white.T).components_
    explained = references @ np.linalg.lstsq(references, white.T, rcond=1e-5)[0]

    def follows_eyes(rows: np.ndarray) -> np.ndarray:
        return (explained @ rows.T).std(axis=0) > threshold

    ocular = unmixing[follows_eyes(unmixing)]
    if not len(ocular):
        logger.warning("ICA found no component that follows the eyes; it removes nothing.")
    elif follows_eyes(settled := _settle(ocular, white)).all():
        ocular = settled
    return _without(ocular @ whitener, covariance)


def _settle(unmixing: np.ndarray, white: np.ndarray) -> np.ndarray:
    """Go on with FastICA for a few components alone, out of reach of the ones that never settle."""
    for _ in range(50):
        squashed = np.tanh(unmixing @ white)
        step = squashed @ white.T / white.shape[1] - (1 - squashed**2).mean(axis=1, keepdims=True) * unmixing
        left, _, right = np.linalg.svd(step, full_matrices=False)
        unmixing = left @ right
    return unmixing


def fit_cca(training: Training, min_slope: float = -0.3, max_fraction: float = 0.5) -> FixedCleaner:
    """Remove muscle activity by CCA between the EEG and itself a sample later (De Clercq et al., 2006).

    CCA orders components by autocorrelation, which is low for muscle. How low depends on the rate and the
    filters, so components are judged by their spectra instead: brain activity falls with frequency, and
    muscle activity does not. White sensor noise may go too, as may a rhythm at the very top of the band.
    Unlike in the paper, a few longer lags separate components of nearly equal autocorrelation. Each removed
    component lowers the EEG's rank by one. Data with nothing above 20 Hz pass unchanged, with a warning.

    Parameters
    ----------
    min_slope
        Remove a component whose log-log spectral slope, over the data's band within 7-45 Hz, is above this.
    max_fraction
        Remove at most this share of the components, the least autocorrelated first.
    """
    check_number("cca min_slope", min_slope, -10, 10)
    check_number("cca max_fraction", max_fraction, 0, 0.9)
    lags = sorted({0, 1, *(round(lag_s * training.sfreq) for lag_s in _TIE_LAGS_S)})
    moments = np.zeros((len(lags), training.n_chans, training.n_chans))
    for chunk in training.all_chunks():
        eeg = chunk[: training.n_chans]
        moments += [eeg[:, lag:] @ eeg[:, : -lag or None].T for lag in lags]
    covariance = moments[0]
    whitener = _whitener(covariance, training.method)
    lagged = whitener @ (moments[1:] + moments[1:].transpose(0, 2, 1)) @ whitener.T / 2
    # With the lagged covariance made symmetric, CCA is an ordinary eigenproblem; its values ascend.
    rotation = np.linalg.eigh(lagged[0])[1].T
    filters = _break_ties(rotation @ lagged @ rotation.T) @ rotation @ whitener
    slopes = _spectral_slopes(training, filters)
    if slopes is None:
        logger.warning(
            f"CCA needs seconds of EEG that reaches above {_LOWEST_TOP_HZ:g} Hz to find muscle activity; "
            "it removes nothing."
        )
        return _without(filters[:0], covariance)
    return _without(filters[slopes > min_slope][: int(max_fraction * len(filters))], covariance)


def _break_ties(lagged: np.ndarray) -> np.ndarray:
    """A rotation that separates neighbouring CCA components by their covariances `(n_lags, n, n)`.

    One lag cannot part two sources with the same autocorrelation, as muscle and a beta rhythm can have. Each
    step is the Jacobi rotation that makes a pair's covariances most nearly diagonal at all lags.
    """
    size = lagged.shape[1]
    lagged, rotation = lagged.copy(), np.eye(size)
    pairs = [[i, j] for i in range(size) for j in range(i + 1, min(i + 4, size))]
    for pair in pairs * 5:
        i, j = pair
        spread, shared = lagged[:, i, i] - lagged[:, j, j], 2 * lagged[:, i, j]
        angle = np.arctan2(2 * spread @ shared, spread @ spread - shared @ shared) / 4
        turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        lagged[:, pair] = turn @ lagged[:, pair]
        lagged[:, :, pair] = lagged[:, :, pair] @ turn.T
        rotation[pair] = turn @ rotation[pair]
    return rotation


def _whitener(covariance: np.ndarray, method: str) -> np.ndarray:
    """`(rank, n_chans)`: filters with uncorrelated outputs of unit variance, strongest direction first."""
    variances, directions = np.linalg.eigh(covariance)
    kept = np.flatnonzero(variances > 1e-10 * variances[-1])[::-1]
    if len(kept) < 2:
        raise UserError(
            f"Artifact removal by {method} needs two independent channels, but the EEG has rank {len(kept)}. "
            "Keep more channels, or turn it off."
        )
    return (directions[:, kept] / np.sqrt(variances[kept])).T


def _without(filters: np.ndarray, covariance: np.ndarray) -> FixedCleaner:
    """The cleaner that removes the outputs of `filters`, which are white under `covariance`."""
    return FixedCleaner.spatial(covariance @ filters.T @ filters)


def _spectral_slopes(training: Training, filters: np.ndarray) -> np.ndarray | None:
    """The log-log slope of each component's spectrum, or None if the data's band is too low or narrow."""
    n_fft = round(training.sfreq)
    seconds = [
        (stretch, slice(start, start + n_fft))
        for stretch, length in enumerate(training.lengths)
        for start in range(0, length - n_fft + 1, n_fft)
    ]
    if not seconds:
        return None
    frequencies = np.fft.rfftfreq(n_fft, 1 / training.sfreq)
    spectra = np.zeros((len(filters), len(frequencies)))
    for second in seconds[:: math.ceil(len(seconds) / _MAX_SPECTRA)]:
        sources = filters @ training.read(*second)[: training.n_chans]
        spectra += np.abs(np.fft.rfft(sources * np.hanning(n_fft))) ** 2

    # Find the band that earlier filters let through. Weighting by frequency levels the brain's 1/f.
    level = spectra.sum(axis=0) * frequencies * (frequencies <= _MUSCLE_BAND_HZ[1])
    band = np.flatnonzero(frequencies >= _MUSCLE_BAND_HZ[0])
    passed = band[level[band] > 0.4 * np.sort(level)[-5:].min()]
    if not len(passed) or frequencies[passed[-1]] < max(_LOWEST_TOP_HZ, 1.5 * frequencies[passed[0]]):
        return None
    band = np.arange(passed[0], passed[-1] + 1)
    lower, upper = np.split(band, [2 * len(band) // 3])
    # Muscle is broadband: the weaker upper bins count, so that a beta rhythm is not taken for it.
    rise = np.log(np.quantile(spectra[:, upper], 0.25, axis=1) / spectra[:, lower].mean(axis=1))
    return rise / np.log(frequencies[upper].mean() / frequencies[lower].mean())
