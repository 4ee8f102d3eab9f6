"""The training data of an artifact filter, read a little at a time, and its view of the eyes."""

import logging
from collections.abc import Iterator, Sequence

import numpy as np

from saad_dl.data.trial import Channel
from saad_dl.errors import UserError

logger = logging.getLogger(__name__)

SHORTEST_S = 5.0
_CHUNK = 8192
# Nearest to the eyes first.
_ABOVE_EYES = (("fp1", "fpz", "fp2"), ("af7", "af3", "afz", "af4", "af8"), ("f7", "f3", "fz", "f4", "f8"))
_BESIDE_EYES = (("af7", "af8"), ("f7", "f8"), ("f9", "f10"), ("f5", "f6"), ("ft7", "ft8"), ("fp1", "fp2"))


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
