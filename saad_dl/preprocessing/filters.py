"""The papers' band-pass filters, applied with zero phase or causally."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import signal

from saad_dl.errors import UserError
from saad_dl.preprocessing.settings import Preprocessing

_LONGEST_FIR = 4096


@dataclass(frozen=True)
class Filter:
    """Second-order sections (n_sections, 6) of an IIR filter, or the taps (n_taps,) of a linear-phase FIR."""

    coefficients: np.ndarray

    @property
    def is_fir(self) -> bool:
        return self.coefficients.ndim == 1

    def zero_phase(self, data: np.ndarray, sfreq: float) -> np.ndarray:
        """Filter (..., n_times) using future samples: an IIR both ways, an FIR once with its delay undone."""
        if self.is_fir:
            half = len(self.coefficients) // 2
            padded = np.pad(data, [(0, 0), (half, half)], mode="reflect")
            return signal.oaconvolve(padded, self.coefficients[None].astype(data.dtype), "valid", axes=-1)
        padlen = min(data.shape[-1] - 1, round(3 * sfreq))
        return signal.sosfiltfilt(self.coefficients, data, padtype="even", padlen=padlen)


class CausalFilter:
    """A filter that keeps its state from one chunk to the next."""

    def __init__(self, design: Filter, n_chans: int) -> None:
        self.design = design
        n = len(design.coefficients)
        self.state = np.zeros((n_chans, n - 1) if design.is_fir else (n, n_chans, 2))

    def push(self, chunk: np.ndarray) -> np.ndarray:
        """Filter the next (n_chans, n_times) samples."""
        if not chunk.shape[-1]:
            return chunk
        if not self.design.is_fir:
            filtered, self.state = signal.sosfilt(self.design.coefficients, chunk, zi=self.state)
            return filtered
        joined = np.hstack([self.state, chunk])
        self.state = joined[:, chunk.shape[-1] :].copy()
        return signal.fftconvolve(joined, self.design.coefficients[None], "valid", axes=-1)


def butterworth(low: float | None, high: float | None, sfreq: float, order: int = 4, *, stop: bool = False) -> Filter:
    """A Butterworth filter that passes, or stops, the band. The papers' "8th order" is `order=4`."""
    if low is not None and high is not None:
        edges, kind = [low, high], "bandstop" if stop else "bandpass"
        return Filter(signal.butter(order, edges, kind, fs=sfreq, output="sos"))
    kind = "highpass" if (high is None) != stop else "lowpass"
    return Filter(signal.butter(order, low or high, kind, fs=sfreq, output="sos"))


@cache
def chebyshev2(low: float, high: float, sfreq: float) -> Filter:
    """Rotaru et al.'s filter: 80 dB down at 10% outside the pass band, within 0.5 dB inside it."""
    stop = [0.9 * low, min(1.1 * high, (high + sfreq / 2) / 2)]
    order, edges = signal.cheb2ord([low, high], stop, 0.5, 80, fs=sfreq)
    return Filter(signal.cheby2(order, 80, edges, "bandpass", fs=sfreq, output="sos"))


@cache
def equiripple(low: float, high: float, sfreq: float) -> Filter:
    """Vandecappelle et al.'s filter: within 0.5 dB inside the band, 20 dB down below it and 15 dB above.

    The paper gives no transition width; ours is half the low edge. The gain at 0 Hz is made exactly zero,
    since 20 dB would leave an amplifier's offset far above the EEG.
    """
    width = min(low / 2, (sfreq / 2 - high) / 2)
    edges = [0, low - width, low, high, high + width, sfreq / 2]
    allowed = np.array([10 ** (-20 / 20), 1 - 10 ** (-0.5 / 20), 10 ** (-15 / 20)])
    n_taps = round(0.7 * sfreq / width) | 1
    while n_taps <= _LONGEST_FIR:
        taps = signal.remez(n_taps, edges, [0, 1, 0], weight=1 / allowed, fs=sfreq, maxiter=100)
        taper = np.hanning(n_taps)
        taps -= taps.sum() * taper / taper.sum()
        hz, response = signal.freqz(taps, worN=16 * _LONGEST_FIR, fs=sfreq)
        errors = [
            np.abs(np.abs(response[(hz >= start) & (hz <= stop)]) - target).max()
            for start, stop, target in zip(edges[::2], edges[1::2], [0, 1, 0], strict=True)
        ]
        if (errors <= allowed).all():
            return Filter(taps)
        n_taps = round(1.08 * n_taps + 2) | 1
    raise UserError(
        f"preprocess.band_hz=[{low:g}, {high:g}] needs an equiripple filter of over {_LONGEST_FIR} taps at "
        f"{sfreq:g} Hz. Raise the low edge, or use preprocess.filter=butterworth."
    )


def design_filters(settings: Preprocessing) -> list[Filter]:
    """The filters that the settings ask for, at the output rate."""
    filters = []
    if settings.band_hz is not None:
        low, high = settings.band_hz
        if settings.filter == "butterworth":
            filters.append(butterworth(low, high, settings.sfreq, settings.order))
        elif low is None or high is None:
            raise UserError(f"preprocess.filter={settings.filter} needs both edges of preprocess.band_hz.")
        else:
            design = equiripple if settings.filter == "equiripple" else chebyshev2
            filters.append(design(low, high, settings.sfreq))
    for band, stop in ((settings.remove_band_hz, True), (settings.keep_band_hz, False)):
        if band is not None:
            filters.append(butterworth(band[0], band[1], settings.sfreq, settings.order, stop=stop))
    return filters
