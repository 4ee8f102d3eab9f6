"""The multichannel Wiener filter (Somers, Francart, Bertrand, Journal of Neural Engineering 2018)."""

import logging
import math

import numpy as np

from saad_dl.errors import check_number
from saad_dl.preprocessing.artifacts.cleaner import FixedCleaner, Training

logger = logging.getLogger(__name__)

_SMOOTHING_S = 0.2
_MARGIN_S = 0.25
_MAX_SAMPLES = 80_000
_SAMPLES_PER_DIMENSION = 40


def fit_mwf(training: Training, n_lags: int = 3, threshold: float = 8.0, min_ratio: float = 1.0) -> FixedCleaner:
    """Estimate the artifact from how the EEG's covariance rises during eye activity, and subtract it.

    The paper marks artifacts by hand and uses lags to both sides. Here the power of the EOG, or of frontal
    channels, marks them, and only past samples are used. Applying the filter needs no EOG.

    Parameters
    ----------
    n_lags
        The most past samples to use. Fewer are used where the artifacts or the clean times are too short to
        support them: a covariance from few samples would take brain activity for artifact.
    threshold
        A time holds an artifact when an eye signal's power exceeds its median this many times.
    min_ratio
        Use the components whose power is over this many times higher during artifacts. 1 is the paper's rule,
        the positive eigenvalues of the difference; higher values spare more brain activity.
    """
    check_number("mwf n_lags", n_lags, 0, 32, whole=True)
    check_number("mwf threshold", threshold, 1)
    check_number("mwf min_ratio", min_ratio, 1)
    n_chans, masks = training.n_chans, _mark_artifacts(training, threshold)
    n_marked = sum(int(mask[n_lags:].sum()) for mask in masks)
    n_scarce = min(n_marked, sum(len(mask[n_lags:]) for mask in masks) - n_marked)
    if n_scarce < max(training.sfreq, 2 * n_chans):
        logger.warning("MWF found too little artifact, or too little clean EEG, to fit; it removes nothing.")
        return FixedCleaner.spatial(np.zeros((n_chans, n_chans)))
    n_lags = max(0, min(n_lags, n_scarce // (_SAMPLES_PER_DIMENSION * n_chans) - 1))
    dirty = _lagged_covariance(training, masks, n_lags)
    clean = _lagged_covariance(training, [~mask for mask in masks], n_lags)
    weights = wiener_weights(dirty, clean, min_ratio)[:n_chans].reshape(n_chans, n_lags + 1, n_chans)
    first_weights = wiener_weights(dirty[:n_chans, :n_chans], clean[:n_chans, :n_chans], min_ratio)
    return FixedCleaner(np.ascontiguousarray(weights.transpose(1, 0, 2)), first_weights)


def wiener_weights(dirty: np.ndarray, clean: np.ndarray, min_ratio: float = 1.0) -> np.ndarray:
    """The matrix that maps a signal to its artifact, from covariances with and without it; all `(n, n)`."""
    from scipy.linalg import eigh

    # The same ridge on both gives directions without signal a ratio of one, which leaves them alone.
    ridge = 1e-6 * np.trace(clean + dirty) / len(clean) * np.eye(len(clean))
    ratios, filters = eigh(dirty + ridge, clean + ridge)
    gains = np.where(ratios > min_ratio, 1 - 1 / ratios, 0)
    return ((clean + ridge) @ filters * gains) @ filters.T


def _mark_artifacts(training: Training, threshold: float) -> list[np.ndarray]:
    """For each stretch, whether each sample lies in or near a burst of eye activity."""
    from scipy.ndimage import maximum_filter1d, uniform_filter1d

    eyes, powers = training.eye_weights(), []
    for stretch in range(len(training.lengths)):
        signals = np.hstack([eyes @ chunk for chunk in training.chunks(stretch)])
        signals -= np.median(signals, axis=1, keepdims=True)
        powers.append(uniform_filter1d(signals**2, max(1, round(_SMOOTHING_S * training.sfreq))))
    limits = threshold * np.median(np.hstack(powers), axis=1, keepdims=True)
    width = 2 * round(_MARGIN_S * training.sfreq) + 1
    return [maximum_filter1d((power > limits).any(axis=0), width) for power in powers]


def _lagged_covariance(training: Training, masks: list[np.ndarray], n_lags: int) -> np.ndarray:
    """The covariance of the marked samples stacked on their past, lag by lag. Long data are thinned."""
    marked = [np.flatnonzero(mask[n_lags:]) + n_lags for mask in masks]
    step = math.ceil(sum(map(len, marked)) / _MAX_SAMPLES)
    total, count = np.zeros((training.n_chans * (n_lags + 1),) * 2), 0
    for stretch, samples in enumerate(marked):
        for start in range(0, len(samples), 4096 * step):
            own = samples[start : start + 4096 * step : step]
            lagged = np.vstack([training.read(stretch, own - lag)[: training.n_chans] for lag in range(n_lags + 1)])
            total += lagged @ lagged.T
            count += len(own)
    return total / count
