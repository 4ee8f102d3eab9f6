"""What artifact filters share: their training data, and applying them to whole recordings or to a stream."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields

import numpy as np

from saad_dl.data.trial import Channel
from saad_dl.errors import UserError

logger = logging.getLogger(__name__)

Stream = Callable[[np.ndarray, np.ndarray], np.ndarray]
SHORTEST_S = 5.0
_CHUNK = 8192
# Nearest to the eyes first.
_ABOVE_EYES = (("fp1", "fpz", "fp2"), ("af7", "af3", "afz", "af4", "af8"), ("f7", "f3", "fz", "f4", "f8"))
_BESIDE_EYES = (("af7", "af8"), ("f7", "f8"), ("f9", "f10"), ("f5", "f6"), ("ft7", "ft8"), ("fp1", "fp2"))


@dataclass(frozen=True, eq=False)
class Cleaner(ABC):
    """A fitted, causal artifact filter. Using it never changes it."""

    def apply(self, eeg: np.ndarray, eog: np.ndarray) -> np.ndarray:
        """Clean `eeg` `(n_chans, n_times)`, given `eog` `(n_eog, n_times)`. Returns float32."""
        return self.stream()(eeg, eog)

    @abstractmethod
    def stream(self) -> Stream:
        """A function that cleans consecutive chunks. However they are cut, it gives what `apply` gives."""

    def get_state(self) -> dict[str, np.ndarray]:
        """Numeric arrays from which `cleaner_from_state` restores this cleaner."""
        return {field.name: np.array(getattr(self, field.name), order="C") for field in fields(self)}


class BlockStream(ABC):
    """Work through a signal in blocks of one size, wherever its chunks begin and end.

    A matrix product rounds differently for different shapes. Each sample always takes the same place in a
    block of the same shape, so the output does not depend on the chunking, down to the last bit.
    """

    def __init__(self, n_chans: int, n_eog: int, n_block: int) -> None:
        self.n_chans, self.n_eog = n_chans, n_eog
        self.block = np.zeros((n_chans + n_eog, n_block))
        self.n_filled = 0

    @abstractmethod
    def artifact(self) -> np.ndarray:
        """The artifact in the block, `(n_chans, n_block)`. No sample may depend on a later one."""

    @abstractmethod
    def finish_block(self) -> None:
        """Carry state over from the block, which is full."""

    def __call__(self, eeg: np.ndarray, eog: np.ndarray) -> np.ndarray:
        n_times = np.shape(eeg)[-1]
        if np.shape(eeg) != (self.n_chans, n_times) or (self.n_eog and np.shape(eog) != (self.n_eog, n_times)):
            raise UserError(
                f"Artifact removal needs the {self.n_chans} EEG and {self.n_eog} EOG channels that it was "
                f"fitted on, but got arrays of shape {np.shape(eeg)} and {np.shape(eog)}."
            )
        cleaned, start = np.empty((self.n_chans, n_times), np.float32), 0
        while start < n_times:
            count = min(n_times - start, self.block.shape[1] - self.n_filled)
            source, place = slice(start, start + count), slice(self.n_filled, self.n_filled + count)
            self.block[: self.n_chans, place] = eeg[:, source]
            if self.n_eog:
                self.block[self.n_chans :, place] = eog[:, source]
            cleaned[:, source] = self.block[: self.n_chans, place] - self.artifact()[:, place]
            start, self.n_filled = start + count, place.stop % self.block.shape[1]
            if not self.n_filled:
                self.finish_block()
        return cleaned


@dataclass(frozen=True, eq=False)
class FixedCleaner(Cleaner):
    """Subtracts a fixed linear estimate of the artifact, made from the EEG alone.

    Attributes
    ----------
    weights
        `(n_lags + 1, n_chans, n_chans)`: what the present sample and each past one add to the estimate.
    first_weights
        `(n_chans, n_chans)`: the estimate for the first `n_lags` samples, which lack a past.
    """

    weights: np.ndarray
    first_weights: np.ndarray

    @classmethod
    def spatial(cls, weights: np.ndarray) -> "FixedCleaner":
        """The cleaner that subtracts `weights @ eeg`."""
        weights = np.ascontiguousarray(weights)
        return cls(weights[None], weights)

    def stream(self) -> Stream:
        return _FixedStream(self)


class _FixedStream(BlockStream):
    def __init__(self, cleaner: FixedCleaner) -> None:
        self.cleaner, self.n_lags = cleaner, len(cleaner.weights) - 1
        super().__init__(len(cleaner.first_weights), 0, max(256, self.n_lags))
        self.past: np.ndarray | None = None

    def artifact(self) -> np.ndarray:
        past = np.zeros((self.n_chans, self.n_lags)) if self.past is None else self.past
        signal = np.hstack([past, self.block])
        artifact = self.cleaner.weights[0] @ self.block
        for lag in range(1, self.n_lags + 1):
            artifact += self.cleaner.weights[lag] @ signal[:, self.n_lags - lag : -lag]
        if self.past is None:
            artifact[:, : self.n_lags] = self.cleaner.first_weights @ self.block[:, : self.n_lags]
        return artifact

    def finish_block(self) -> None:
        self.past = self.block[:, self.block.shape[1] - self.n_lags :].copy()


class Training:
    """Stretches of EEG and EOG, with the mean of each taken off as they are read."""

    def __init__(
        self,
        method: str,
        eeg: Sequence[np.ndarray],
        eog: Sequence[np.ndarray],
        sfreq: float,
        channels: Sequence[Channel],
    ) -> None:
        self.method, self.sfreq, self.channels = method, float(sfreq), channels
        self.n_chans, self.n_eog = len(channels), len(eog[0]) if len(eog) else 0
        shapes = [((self.n_chans, own.shape[-1]), (self.n_eog, own.shape[-1])) for own in eeg]
        if len(eeg) != len(eog) or shapes != [(a.shape, b.shape) for a, b in zip(eeg, eog, strict=True)]:
            raise UserError(
                f"Artifact removal by {method} needs the same {self.n_chans} EEG and {self.n_eog} EOG "
                "channels in all of a subject's training data. Leave out the recordings that differ."
            )
        self.stretches = [pair for pair in zip(eeg, eog, strict=True) if pair[0].shape[1]]
        self.lengths = [own.shape[1] for own, _ in self.stretches]
        if sum(self.lengths) < SHORTEST_S * sfreq:
            raise UserError(
                f"Artifact removal by {method} needs {SHORTEST_S:g} s of training data, but has "
                f"{sum(self.lengths) / sfreq:.1f} s. Add data, or turn it off."
            )
        self._means = [
            np.concatenate([signal.mean(axis=1, dtype=np.float64) for signal in pair])[:, None]
            for pair in self.stretches
        ]
        if not np.isfinite(self._means).all():
            raise UserError(f"Artifact removal by {method} met NaN or infinite samples. Mark them as bad.")

    def read(self, stretch: int, samples: slice | np.ndarray) -> np.ndarray:
        """Some samples of one stretch, `(n_chans + n_eog, n_samples)` float64."""
        return np.vstack([signal[:, samples] for signal in self.stretches[stretch]]) - self._means[stretch]

    def chunks(self, stretch: int) -> Iterator[np.ndarray]:
        """All of one stretch, as `read` gives it."""
        for start in range(0, self.lengths[stretch], _CHUNK):
            yield self.read(stretch, slice(start, start + _CHUNK))

    def all_chunks(self) -> Iterator[np.ndarray]:
        """All of all stretches, as `read` gives them."""
        for stretch in range(len(self.lengths)):
            yield from self.chunks(stretch)

    def eye_weights(self) -> np.ndarray:
        """Weights `(n_eye_signals, n_chans + n_eog)` that pick the EOG, or else derive a frontal proxy."""
        if self.n_eog:
            return np.eye(self.n_chans + self.n_eog)[self.n_chans :]
        above, beside = _frontal_channels(self.channels)
        if not above and not beside:
            raise UserError(
                f"Artifact removal by {self.method} needs EOG or frontal channels, such as Fp1 and Fp2, but "
                "the data have neither. Keep such channels, or turn it off."
            )
        names, rows = [channel.name for channel in self.channels], np.eye(self.n_chans)
        proxies = {}
        if above:
            proxies[f"the mean of {', '.join(names[index] for index in above)}"] = rows[above].mean(axis=0)
        if beside:
            proxies[f"{names[beside[1]]} minus {names[beside[0]]}"] = rows[beside[1]] - rows[beside[0]]
        logger.warning(f"Without EOG, artifact removal by {self.method} uses {' and '.join(proxies)} instead.")
        return np.array(list(proxies.values()))


def _frontal_channels(channels: Sequence[Channel]) -> tuple[list[int], list[int]]:
    """The rows above the eyes, and a left and a right one beside them: by name, or else by position."""
    row = {channel.name.lower(): index for index, channel in enumerate(channels)}
    above = next(filter(None, ([row[name] for name in names if name in row] for names in _ABOVE_EYES)), [])
    beside = next(([row[left], row[right]] for left, right in _BESIDE_EYES if {left, right} <= row.keys()), [])
    if above or beside:
        return above, beside
    places = {index: channel.position for index, channel in enumerate(channels) if channel.position}
    front = {index: (x, y, z) for index, (x, y, z) in places.items() if y > max(0.04, abs(x) / 2, z / 2)}
    across = sorted(front, key=lambda index: front[index][0])
    if across and front[across[0]][0] < -0.02 and front[across[-1]][0] > 0.02:
        beside = [across[0], across[-1]]
    return sorted(sorted(front, key=lambda index: -front[index][1])[:3]), beside
