"""Batches gathered by index: from one array on the device when it fits, else from the memory-mapped cache."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor

from saad_dl.models.network import Batch, Network
from saad_dl.preprocessing.windows import Windows

MOST_RESIDENT_BYTES = 2**29
_VALIDATION_VALUES = 2**21


def _fits(n_bytes: int, device: torch.device) -> bool:
    if device.type == "cuda":
        return n_bytes < torch.cuda.mem_get_info(device)[0] // 2
    return n_bytes < MOST_RESIDENT_BYTES


def make_gather(windows: Windows, network: Network) -> Callable[[Tensor], Tensor]:
    """A function from window numbers, on the network's device, to its encoded input there."""
    before, after = network.context
    device, length, n_chans = (
        network.device,
        before + windows.spec.n_times + after,
        len(windows.spec.channels),
    )
    if type(network).encode is not Network.encode:
        with torch.inference_mode(False), torch.no_grad(), torch.autocast("cpu", enabled=False):
            chunks = (torch.from_numpy(chunk).to(device) for chunk in windows.chunks(before, after))
            encoded = torch.cat([network.encode(chunk) for chunk in chunks])
        return lambda index: encoded.index_select(0, index)

    pieces = list(windows.by_piece())
    sizes = [before + piece.stop - piece.start + after for piece, _ in pieces]
    if not _fits(4 * n_chans * sum(sizes), device):
        return lambda index: torch.from_numpy(windows.gather(index.numpy(force=True), before, after)).to(device)

    samples, first_rows = torch.empty(sum(sizes), n_chans, device=device), np.empty(len(windows), np.int64)
    for (piece, rows), offset, size in zip(pieces, np.cumsum([0, *sizes]), sizes, strict=False):
        samples[offset : offset + size] = torch.from_numpy(piece.excerpt(before, after).T * piece.signal.gain)
        first_rows[rows] = offset + windows.start[rows] - piece.start
    starts = torch.from_numpy(first_rows).to(device)
    # Row r of this view is the window that starts at sample r; nothing is copied until one is selected.
    view = samples.as_strided((len(samples) - length + 1, length * n_chans), (n_chans, 1))
    return lambda index: view.index_select(0, starts[index]).view(-1, length, n_chans).transpose(1, 2)


class Batches:
    """(input, labels) batches for Lightning.

    With an `order_seed` they are shuffled and shared out among the ranks. The order depends on that seed and the
    epoch alone, so a resumed fit sees the same batches. With `grouped` above 1, each item is an iterator over
    that many batches.
    """

    def __init__(self, windows: Windows, network: Network, order_seed: int | None = None, grouped: int = 1) -> None:
        self.windows, self.network, self.order_seed, self.grouped = windows, network, order_seed, grouped
        self._gather: Callable[[Tensor], Tensor] | None = None

    def _layout(self) -> tuple[int, int, int]:
        """The number of ranks, the windows per rank and the batch size."""
        if self.order_seed is None:
            size = self.network.n_chans * (self.network.n_times + sum(self.network.context))
            return 1, len(self.windows), int(np.clip(_VALIDATION_VALUES // size, 1, 256))
        world = self.network.trainer.world_size
        count, size = max(len(self.windows) // world, 1), self.network.batch_size
        # Batch normalisation cannot train on a last batch of one window.
        return world, count - (count > size > 1 and count % size == 1), size

    def __len__(self) -> int:
        _, count, size = self._layout()
        return -(-count // (size * self.grouped))

    def __iter__(self) -> Iterator[Any]:
        batches = self._batches()
        return batches if self.grouped == 1 else (islice(batches, self.grouped) for _ in range(len(self)))

    def _batches(self) -> Iterator[Batch]:
        if self._gather is None:
            self._gather = make_gather(self.windows, self.network)
        world, count, size = self._layout()
        order = np.arange(len(self.windows))
        if self.order_seed is not None:
            order = np.random.default_rng([self.order_seed, self.network.current_epoch]).permutation(order)
            order = np.resize(order, world * count)[self.network.global_rank :: world].copy()
        index, labels = (torch.from_numpy(a).to(self.network.device) for a in (order, self.windows.y[order]))
        for batch, batch_labels in zip(index.split(size), labels.split(size), strict=True):
            yield self._gather(batch), batch_labels
