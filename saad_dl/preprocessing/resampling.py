"""Polyphase resampling between any two rates, with zero phase or causally."""

from fractions import Fraction
from functools import lru_cache

import numpy as np
from scipy import signal

# Half the anti-aliasing filter's length, in samples of the lower rate. At 64 Hz the longer one keeps 30 Hz
# and stops 34 Hz; the shorter one trades that for a delay of 8 samples.
_HALF_LENGTH, _CAUSAL_HALF_LENGTH = 24, 8


def _ratio(sfreq: float, new_sfreq: float) -> tuple[int, int]:
    # Odd rates such as 600.615 Hz drift by under a millisecond an hour with this denominator.
    ratio = Fraction(new_sfreq / sfreq).limit_denominator(2**16)
    return ratio.numerator, ratio.denominator


@lru_cache(maxsize=8)
def _lowpass(up: int, down: int, half_length: int) -> np.ndarray:
    factor = max(up, down)
    if factor == 1:
        return signal.unit_impulse(2 * half_length + 1, "mid")
    return signal.firwin(2 * half_length * factor + 1, 1 / factor, window=("kaiser", 5.0))


def resample(data: np.ndarray, sfreq: float, new_sfreq: float) -> np.ndarray:
    """Resample (..., n_times) without delay; the first sample keeps its time."""
    up, down = _ratio(sfreq, new_sfreq)
    if up == down:
        return data
    # An amplifier's offset would otherwise leak through as a tone.
    offset = data[..., :1]
    window = _lowpass(up, down, _HALF_LENGTH).astype(data.dtype)
    padtype = "reflect" if data.shape[-1] > 1 else "constant"
    return signal.resample_poly(data - offset, up, down, axis=-1, window=window, padtype=padtype) + offset


class CausalResampler:
    """Resamples chunk by chunk. It delays by 8 samples of the lower rate, also where the rates are equal."""

    def __init__(self, sfreq: float, new_sfreq: float, n_chans: int) -> None:
        self.up, self.down = _ratio(sfreq, new_sfreq)
        taps = self.up * _lowpass(self.up, self.down, _CAUSAL_HALF_LENGTH)
        # Row p holds the weights of the latest samples, oldest first, for an output of phase p.
        self.phases = np.pad(taps, (0, -len(taps) % self.up)).reshape(-1, self.up).T[:, ::-1].copy()
        self.history = np.zeros((n_chans, self.phases.shape[1] - 1))
        self.n_in = self.n_out = 0

    def push(self, chunk: np.ndarray) -> np.ndarray:
        """Take the next (n_chans, n_times) samples and return every output that they complete."""
        joined = np.hstack([self.history, chunk])
        n_in = self.n_in + chunk.shape[1]
        n_out = -(-n_in * self.up // self.down)
        latest, phase = np.divmod(np.arange(self.n_out, n_out) * self.down, self.up)
        result = np.empty((len(joined), len(latest)))
        if len(latest):
            recent = np.lib.stride_tricks.sliding_window_view(joined, self.phases.shape[1], axis=1)
            # Every up-th output has the same phase and lies `down` inputs later.
            for first in range(min(self.up, len(latest))):
                rows = recent[:, latest[first] - self.n_in :: self.down]
                result[:, first :: self.up] = np.einsum("ctk,k->ct", rows, self.phases[phase[first]])
        self.history = joined[:, chunk.shape[1] :].copy()
        self.n_in, self.n_out = n_in, n_out
        return result
