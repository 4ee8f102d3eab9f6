"""Seeded time courses: coloured noise, rhythms in bursts, speech envelopes, blinks and gaze."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft

from saad_dl.storage import digest


def generator(*identity: object) -> np.random.Generator:
    """A random stream of its own for each part, so that turning one dial changes nothing else."""
    return np.random.default_rng(int(digest(*identity), 16))


@dataclass(frozen=True)
class Clock:
    """Makes time courses of `n_times` samples at `sfreq`."""

    n_times: int
    sfreq: float

    @property
    def times(self) -> np.ndarray:
        return np.arange(self.n_times) / self.sfreq

    def noise(self, rng: np.random.Generator, n: int, shape: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """(n, n_times) Gaussian noise of unit expected variance with amplitude spectrum `shape(hz)`."""
        n_fft = fft.next_fast_len(self.n_times, real=True)
        amplitude = shape(fft.rfftfreq(n_fft, 1 / self.sfreq))
        amplitude[0] = 0
        amplitude *= n_fft / (2 * np.linalg.norm(amplitude) + 1e-30)
        spectrum = rng.standard_normal((n, 2 * len(amplitude)), dtype=np.float32).view(np.complex64)
        return fft.irfft(spectrum * amplitude.astype(np.float32), n_fft)[:, : self.n_times]

    def slow(self, rng: np.random.Generator, n: int, below_hz: float) -> np.ndarray:
        """Noise that holds little above `below_hz`."""
        return self.noise(rng, n, lambda hz: 1 / (1 + (hz / below_hz) ** 4))

    def bursts(self, rng: np.random.Generator, n: int, centre_hz: float, width_hz: float) -> np.ndarray:
        """A rhythm that waxes and wanes about once a second."""
        carrier = self.noise(rng, n, lambda hz: np.exp(-0.5 * ((hz - centre_hz) / width_hz) ** 2))
        return carrier * np.exp(0.3 * self.slow(rng, n, 1.5))

    def speech(self, rng: np.random.Generator) -> np.ndarray:
        """A compressed envelope with syllables near 4 Hz, phrases and pauses."""
        syllables = self.noise(rng, 1, lambda hz: hz / (1 + (hz / 4) ** 3))[0]
        phrases = 1 / (1 + np.exp(-4 * (self.slow(rng, 1, 0.6)[0] + 1)))
        return (np.exp(0.8 * syllables) * phrases) ** 0.6

    def blinks(self, rng: np.random.Generator, per_s: float) -> np.ndarray:
        """Pulses of about 0.3 s and unit height at random times."""
        onsets = (rng.random(self.n_times) < per_s / self.sfreq) * rng.lognormal(0, 0.25, self.n_times)
        return np.convolve(onsets, np.hanning(round(0.35 * self.sfreq)))[: self.n_times]

    def fixations(self, rng: np.random.Generator, per_s: float) -> np.ndarray:
        """Standard normal levels, each held until the next saccade."""
        index = np.cumsum(rng.random(self.n_times) < per_s / self.sfreq)
        return rng.standard_normal(index[-1] + 1)[index]
