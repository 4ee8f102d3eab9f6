"""Fitted artifact filters, applied to whole recordings or to a stream."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields

import numpy as np

from saad_dl.errors import UserError

Stream = Callable[[np.ndarray, np.ndarray], np.ndarray]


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
