"""Adaptive regression of the EOG out of the EEG."""

from dataclasses import dataclass

import numpy as np

from saad_dl.errors import check_number
from saad_dl.preprocessing.artifacts.cleaner import BlockStream, Cleaner, Stream, Training

# How much of the running mean each second replaces. Offsets and slow drift must not steer the weights.
_MEAN_RATE = 0.1


def fit_eog_regression(training: Training, memory_s: float | None = 120.0) -> "AdaptiveCleaner":
    """Subtract from each channel its least-squares fit to the EOG, and let the weights follow slow changes.

    Rotaru et al. adapt by least mean squares. This is recursive least squares, which has no step size to
    tune: it starts from the training data's solution and updates once a second, from past samples and without
    labels. Brain activity that reaches the EOG, or its frontal proxy, is removed as well.

    Parameters
    ----------
    memory_s
        The time constant with which old data, the training data first, are forgotten. None keeps the fitted
        weights.
    """
    if memory_s is not None:
        check_number("eog_regression memory_s", memory_s, 5)
    eyes = training.eye_weights()
    moments = sum(chunk @ (eyes @ chunk).T for chunk in training.all_chunks()) / sum(training.lengths)
    n_block = round(training.sfreq)
    rate = 0.0 if memory_s is None else -np.expm1(-n_block / training.sfreq / memory_s)
    return AdaptiveCleaner(
        eyes, np.asarray(moments), np.array([training.n_chans, training.n_eog, n_block]), np.array([rate])
    )


@dataclass(frozen=True, eq=False)
class AdaptiveCleaner(Cleaner):
    """Subtracts the EOG with weights that start as fitted on every call, and then adapt.

    Attributes
    ----------
    eyes
        `(n_eye_signals, n_chans + n_eog)`: derives the eye signals.
    moments
        `(n_chans + n_eog, n_eye_signals)`: the covariance of each channel with them in training.
    sizes
        `n_chans`, `n_eog`, and the number of samples between updates.
    rate
        `(1,)`: the share of the moments that each update replaces.
    """

    eyes: np.ndarray
    moments: np.ndarray
    sizes: np.ndarray
    rate: np.ndarray

    def stream(self) -> Stream:
        return _AdaptiveStream(self)


class _AdaptiveStream(BlockStream):
    def __init__(self, cleaner: AdaptiveCleaner) -> None:
        super().__init__(*map(int, cleaner.sizes))
        self.cleaner, self.moments = cleaner, cleaner.moments
        self.fitted = self.weights = self._solve()
        self.mean: np.ndarray | None = None

    def _solve(self) -> np.ndarray:
        # A trace of the training data is never forgotten, so that flat EOG leaves the weights defined.
        moments = self.moments + 1e-3 * self.cleaner.moments
        return moments[: self.n_chans] @ np.linalg.pinv(self.cleaner.eyes @ moments, 1e-10, hermitian=True)

    def artifact(self) -> np.ndarray:
        artifact = self.weights @ (self.cleaner.eyes @ self.block)
        if self.mean is not None:
            # Else an offset in the EOG would turn each update into a step in the EEG.
            artifact -= (self.weights - self.fitted) @ (self.cleaner.eyes @ self.mean)
        return artifact

    def finish_block(self) -> None:
        if not self.cleaner.rate[0] or not np.isfinite(self.block).all():
            return
        mean = self.block.mean(axis=1, keepdims=True)
        self.mean = mean if self.mean is None else self.mean + _MEAN_RATE * (mean - self.mean)
        centred = self.block - self.mean
        moments = centred @ (self.cleaner.eyes @ centred).T / centred.shape[1]
        self.moments = self.moments + self.cleaner.rate[0] * (moments - self.moments)
        self.weights = self._solve()
