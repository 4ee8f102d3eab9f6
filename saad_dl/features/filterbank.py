"""Butterworth bands applied through the FFT.

Each band's impulse response is cut after `REACH_S`, so an output depends on a bounded stretch of input. A
segment filtered with that much context, a window, and a stream therefore all give the same samples.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy import fft

REACH_S = 3.0
ORDER = 4
GEIRNAERT_BANDS_HZ = ((1.0, 4.0), *((float(low), low + 4.0) for low in range(2, 28, 2)))


def filter_context(sfreq: float, causal: bool) -> tuple[int, int]:
    """How many samples before and after an output the filters read."""
    reach = round(REACH_S * sfreq)
    return reach, 0 if causal else reach


def design_length(sfreq: float) -> int:
    """The FFT length on which responses are sampled, long enough for the impulse response to die out."""
    return 2 ** int(np.ceil(np.log2(8 * REACH_S * sfreq)))


@lru_cache(maxsize=16)
def _kernels(bands_hz: tuple[tuple[float, ...], ...], sfreq: float, causal: bool) -> np.ndarray:
    from scipy import signal

    before, after = filter_context(sfreq, causal)
    hz = fft.rfftfreq(design_length(sfreq), 1 / sfreq)
    sections = [signal.butter(ORDER, band, "bandpass", fs=sfreq, output="sos") for band in bands_hz]
    response = np.array([signal.sosfreqz(sos, hz, fs=sfreq)[1] for sos in sections])
    impulse = fft.irfft(response if causal else np.abs(response) ** 2)
    return np.roll(impulse, after, axis=-1)[:, : before + after + 1]


@lru_cache(maxsize=8)
def _responses(bands_hz: tuple[tuple[float, ...], ...], sfreq: float, causal: bool, n_fft: int) -> np.ndarray:
    return fft.rfft(_kernels(bands_hz, sfreq, causal), n_fft).astype(np.complex64)


class Filterbank:
    """`butter(4, band)` per band: forwards and backwards, which uses future samples, or causal."""

    def __init__(self, bands_hz: Sequence[Sequence[float]], sfreq: float, causal: bool = False) -> None:
        self.key = (tuple(map(tuple, bands_hz)), sfreq, causal)
        self.context = filter_context(sfreq, causal)

    def _n_fft(self, n_times: int) -> int:
        return 2 * fft.next_fast_len(-(-(n_times + sum(self.context)) // 2), real=True)

    def spectrum(self, excerpt: np.ndarray) -> np.ndarray:
        """The spectrum (..., n_freqs) of samples that come with their context."""
        excerpt = np.ascontiguousarray(excerpt, np.float32)
        return fft.rfft(excerpt, self._n_fft(excerpt.shape[-1] - sum(self.context)))

    def band(self, spectrum: np.ndarray, band: int, n_times: int) -> np.ndarray:
        """One band of every channel, without the context: (n_chans, n_times)."""
        return self._back(spectrum * _responses(*self.key, self._n_fft(n_times))[band], n_times)

    def project(self, spectrum: np.ndarray, filters: np.ndarray, n_times: int) -> np.ndarray:
        """Outputs (n_bands, n_filters, n_times) of spatial `filters` (n_bands, n_filters, n_chans).

        Spatial and temporal filters commute, so only the few outputs are transformed back, not every channel.
        """
        flat = filters.reshape(-1, filters.shape[-1]).astype(np.float32)
        mixed = (flat @ spectrum.view(np.float32)).view(np.complex64).reshape(*filters.shape[:2], -1)
        mixed *= _responses(*self.key, self._n_fft(n_times))[:, None]
        return self._back(mixed, n_times)

    def _back(self, spectrum: np.ndarray, n_times: int) -> np.ndarray:
        delay = sum(self.context)
        return fft.irfft(spectrum, overwrite_x=True)[..., delay : delay + n_times]
