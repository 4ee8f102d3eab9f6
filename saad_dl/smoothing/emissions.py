"""From a decoder's scores to the log-emissions of the HMM.

Both fitted models come down to one factor on the scores, since terms common to all states cancel.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

# Keeps scores finite where a probability is exactly 0 or a correlation exactly 1.
_MARGIN = 1e-12
# A decoder that looks useless gets a faint voice rather than none or an inverted one.
_LEAST_SCALE = 1e-4
_GREATEST_SCALE = 1e3


def softmax(scores: np.ndarray) -> np.ndarray:
    """Probabilities from logits or log-emissions `(..., n_states)`."""
    weights = np.exp(scores - scores.max(axis=-1, keepdims=True))
    return weights / weights.sum(axis=-1, keepdims=True)


def fisher_z(correlations: ArrayLike) -> np.ndarray:
    """atanh, kept finite at -1 and 1."""
    return np.arctanh(np.clip(np.asarray(correlations, dtype=float), _MARGIN - 1, 1 - _MARGIN))


def probability_emission(proba: ArrayLike) -> np.ndarray:
    """A classifier's softmax output `(..., n_states)` as log-emissions, centred over states and finite."""
    log_proba = np.log(np.maximum(np.asarray(proba, dtype=float), _MARGIN))
    return log_proba - log_proba.mean(axis=-1, keepdims=True)


@dataclass(frozen=True)
class FisherEmission:
    """Gaussians of one variance for attended and ignored talkers' Fisher z (Heintz et al., eq. 21-23)."""

    attended: float
    unattended: float
    variance: float

    @classmethod
    def fit(cls, correlations: np.ndarray, labels: np.ndarray) -> "FisherEmission":
        """Fit on `correlations (n_windows, n_states)` with the attended states `labels (n_windows,)`."""
        return cls.from_sums(cls.sums(correlations, labels).sum(axis=0))

    @staticmethod
    def sums(correlations: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """Terms `(n_windows, 5)` whose sum over any set of windows is all that a fit needs."""
        z = fisher_z(correlations)
        attended, ones = z[np.arange(len(z)), labels], np.ones(len(z))
        return np.stack([ones, ones * (z.shape[1] - 1), attended, z.sum(1) - attended, (z**2).sum(1)], axis=1)

    @classmethod
    def from_sums(cls, sums: np.ndarray) -> "FisherEmission":
        """Fit from the summed rows of `sums`."""
        n_attended, n_ignored, attended, ignored, squares = map(float, sums)
        spread = squares - attended**2 / n_attended - ignored**2 / n_ignored
        return cls(attended / n_attended, ignored / n_ignored, max(spread / (n_attended + n_ignored), _MARGIN))

    @property
    def scale(self) -> float:
        """Log-likelihood per unit of Fisher z."""
        return max((self.attended - self.unattended) / self.variance, _LEAST_SCALE)

    def log_emission(self, correlations: ArrayLike) -> np.ndarray:
        """`(..., n_states)`, up to a constant per window."""
        return self.scale * fisher_z(correlations)


def calibration_scale(scores: np.ndarray, labels: np.ndarray) -> float:
    """Temperature scaling: the factor on `scores (n_windows, n_states)` that best predicts `labels`.

    Targets are softened as in Platt scaling, so a few windows that are all right do not yield certainty.
    """
    from scipy.optimize import minimize_scalar

    n_windows, n_states = scores.shape
    by_state = np.ascontiguousarray(scores.T) - scores.max(axis=1)
    attended = by_state[labels, np.arange(n_windows)]
    target = (n_windows * attended.sum() + by_state.sum()) / (n_windows + n_states)

    def loss(log_scale: float) -> float:
        scale = np.exp(log_scale)
        return np.log(np.exp(scale * by_state).sum(axis=0)).sum() - scale * target

    return float(np.exp(minimize_scalar(loss, bounds=np.log([_LEAST_SCALE, _GREATEST_SCALE])).x))


def lag1_autocorrelation(score: ArrayLike, state: ArrayLike, first: ArrayLike | None = None) -> float:
    """The correlation of neighbouring windows' scores while attention stays put; NaN if it cannot be told.

    As in the paper it is found for each state and then averaged, so offsets between trials count.

    Parameters
    ----------
    score, state : (n_windows,)
        One score and the true state of each window, in time order and without overlap.
    first : (n_windows,) bool
        True where a new sequence begins. By default there is one sequence.
    """
    score, state = np.asarray(score, dtype=float), np.asarray(state)
    stays = state[1:] == state[:-1]
    if first is not None:
        stays &= ~np.asarray(first, dtype=bool)[1:]
    found = []
    for value in np.unique(state):
        pairs = np.flatnonzero(stays & (state[1:] == value))
        if len(pairs) >= 3 and np.ptp(score[pairs]) > _MARGIN and np.ptp(score[pairs + 1]) > _MARGIN:
            found.append(np.corrcoef(score[pairs], score[pairs + 1])[0, 1])
    return float(np.mean(found)) if found else np.nan


def independent_share(autocorrelation: float) -> float:
    """How much of an independent window each window of an AR(1) series is worth: (1 - r) / (1 + r)."""
    r = float(np.clip(np.nan_to_num(autocorrelation), 0, 0.99))
    return (1 - r) / (1 + r)
