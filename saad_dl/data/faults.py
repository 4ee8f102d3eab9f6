"""Find where a signal holds nothing: NaN runs, flat channels and dropouts."""

from dataclasses import asdict, dataclass, field

import numpy as np

from saad_dl.data.trial import Trial
from saad_dl.errors import UserError
from saad_dl.storage import cached_json, digest

# Raise this when the same signal would give other findings.
_VERSION = 1
_FLAT_SHARE = 1e-4
_MIN_DROPOUT_S = 1.0

Runs = list[list[int]]


@dataclass(frozen=True)
class Faults:
    """What is wrong with one signal. Channels are rows; runs are [start, stop) in samples.

    Attributes
    ----------
    flat
        Channels that are constant, or spread less than 1/10,000 as much as the median EEG channel.
    missing
        Channels that are not finite for most of the time in which other channels are.
    gaps
        (row, runs) of the other channels' non-finite samples.
    dropouts
        Runs of a second or more in which no EEG channel changes.
    spread
        The median standard deviation of the EEG channels.
    """

    flat: list[int] = field(default_factory=list)
    missing: list[int] = field(default_factory=list)
    gaps: list[tuple[int, Runs]] = field(default_factory=list)
    dropouts: Runs = field(default_factory=list)
    spread: float = 1e-5


def _runs(mask: np.ndarray) -> Runs:
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2).tolist()


def _inspect(trial: Trial) -> Faults:
    signal = np.asarray(trial.load_signal())
    if signal.shape != (len(trial.channels), trial.n_times):
        raise UserError(
            f"{trial} loads an array of shape {signal.shape}, where its channels x samples are "
            f"{(len(trial.channels), trial.n_times)}."
        )
    finite = np.isfinite(signal)
    is_eeg = np.array([channel.kind == "eeg" for channel in trial.channels])
    missing = 2 * finite.sum(axis=1) <= finite[is_eeg].any(axis=0).sum()
    missing |= ~finite.any(axis=1)
    spreads = np.zeros(len(signal))
    changes = np.zeros(trial.n_times - 1, bool)
    for row in np.flatnonzero(~missing):
        values = signal[row, finite[row]]
        # Without the first value, a constant's spread is exactly zero.
        with np.errstate(over="ignore", invalid="ignore"):
            spreads[row] = np.std(values - values[0], dtype=np.float64)
        if is_eeg[row]:
            changes |= signal[row, 1:] != signal[row, :-1]
    live = spreads[is_eeg & (spreads > 0)]
    spread = float(np.median(live)) if live.size else 0.0
    flat = ~missing & (spreads <= _FLAT_SHARE * spread)
    gappy = np.flatnonzero(~missing & ~flat & ~finite.all(axis=1))
    return Faults(
        flat=np.flatnonzero(flat).tolist(),
        missing=np.flatnonzero(missing).tolist(),
        gaps=[(int(row), _runs(~finite[row])) for row in gappy],
        dropouts=[
            [start, stop + 1] for start, stop in _runs(~changes) if stop + 1 - start >= _MIN_DROPOUT_S * trial.sfreq
        ],
        spread=spread,
    )


def find_faults(trial: Trial) -> Faults:
    """Inspect a trial's signal, or recall the findings. Simulated trials have none and are not loaded."""
    if trial.simulated:
        return Faults()
    kinds = [channel.kind for channel in trial.channels]
    key = digest("faults", _VERSION, trial.fingerprint, kinds, int(trial.n_times), float(trial.sfreq))
    return Faults(**cached_json(key, lambda: asdict(_inspect(trial))))


def fill_gaps(signal: np.ndarray) -> np.ndarray:
    """Bridge non-finite samples of `(n_channels, n_times)` in place, by lines that no filter rings on."""
    for row in signal:
        finite = np.isfinite(row)
        if not finite.all():
            row[~finite] = np.interp(np.flatnonzero(~finite), np.flatnonzero(finite), row[finite])
    return signal
