"""Resampling and the papers' band-pass filters, with zero phase or causal: the part that is not fitted."""

from dataclasses import dataclass
from fractions import Fraction
from functools import cache, lru_cache

import numpy as np
from scipy import signal

from saad_dl.errors import UserError
from saad_dl.preprocessing.settings import Preprocessing

_LONGEST_FIR = 4096

# Half the anti-aliasing filter's length, in samples of the lower rate. At 64 Hz the longer one keeps 30 Hz
# and stops 34 Hz; the shorter one trades that for a delay of 8 samples.
_HALF_LENGTH, _CAUSAL_HALF_LENGTH = 24, 8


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
        if self.up == self.down:
            result[:] = joined[:, _CAUSAL_HALF_LENGTH:][:, : len(latest)]
        elif len(latest):
            recent = np.lib.stride_tricks.sliding_window_view(joined, self.phases.shape[1], axis=1)
            # Every up-th output has the same phase and lies `down` inputs later.
            for first in range(min(self.up, len(latest))):
                rows = recent[:, latest[first] - self.n_in :: self.down]
                result[:, first :: self.up] = np.einsum("ctk,k->ct", rows, self.phases[phase[first]])
        self.history = joined[:, chunk.shape[1] :].copy()
        self.n_in, self.n_out = n_in, n_out
        return result


class CausalChain:
    """Resamples and filters chunk by chunk; the result does not depend on how the signal is cut."""

    def __init__(self, settings: Preprocessing, sfreq: float, n_chans: int) -> None:
        self.steps: list[CausalResampler | CausalFilter] = [CausalResampler(sfreq, settings.sfreq, n_chans)]
        self.steps += [CausalFilter(design, n_chans) for design in design_filters(settings)]
        self.offset: np.ndarray | None = None

    def push(self, chunk: np.ndarray) -> np.ndarray:
        """Take the next (n_chans, n_times) samples."""
        if not chunk.shape[1]:
            return chunk.astype(np.float32)
        if self.offset is None:
            # Starting from the first sample spares the filters a step as large as the amplifier's offset.
            self.offset = chunk[:, :1].astype(float)
        chunk = chunk - self.offset
        for step in self.steps:
            chunk = step.push(chunk)
        return chunk.astype(np.float32)


def resample_and_filter(data: np.ndarray, sfreq: float, settings: Preprocessing) -> np.ndarray:
    """(n_chans, n_times) at `sfreq` to float32 at `settings.sfreq`.

    Filtering comes second, so that recordings at any rate pass through the very same filter.
    """
    if settings.causal:
        return CausalChain(settings, sfreq, len(data)).push(data)
    data = resample(data, sfreq, settings.sfreq)
    for design in design_filters(settings):
        data = design.zero_phase(data, settings.sfreq)
    return data.astype(np.float32)
