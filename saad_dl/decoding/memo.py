"""A bounded memory for work that folds and window lengths share.

Keys describe content, so a result never depends on what was computed before it.
"""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from saad_dl.preprocessing.windows import Windows

T = TypeVar("T")


def _size(value: Any) -> int:
    if isinstance(value, tuple | list):
        return sum(map(_size, value))
    # A view keeps its whole base alive.
    return max(getattr(value, "nbytes", 64), getattr(getattr(value, "base", None), "nbytes", 0))


class Memo:
    """Keeps the most recently used results, up to `most_bytes`. Threads can share it."""

    def __init__(self, most_bytes: int) -> None:
        self.most_bytes = most_bytes
        self._kept: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()
        self._bytes, self._lock = 0, threading.Lock()

    def get(self, content: Hashable | None, settings: Hashable, compute: Callable[[], T]) -> T:
        """The result for this content and these settings. Content without a key is never kept."""
        if content is None:
            return compute()
        key = (content, settings)
        with self._lock:
            if key in self._kept:
                self._kept.move_to_end(key)
                return self._kept[key][0]
        value = compute()
        with self._lock:
            self._bytes += _size(value) - self._kept.pop(key, (None, 0))[1]
            self._kept[key] = (value, _size(value))
            while self._bytes > self.most_bytes:
                self._bytes -= self._kept.popitem(last=False)[1][1]
        return value

    def has(self, content: Hashable | None, settings: Hashable) -> bool:
        """Whether `get` would only look the result up."""
        return (content, settings) in self._kept

    def clear(self) -> None:
        """Forget everything."""
        self._kept.clear()
        self._bytes = 0


def content_key(windows: Windows) -> Hashable | None:
    """Identifies the samples, gains and labels that windows were cut from, whatever their length."""
    if any(piece.key is None for piece in windows.pieces):
        return None
    return tuple((piece.key, piece.signal.gain, piece.label) for piece in windows.pieces)


#: Sums and spectra of segments, which every fold reads.
ACROSS_FOLDS = Memo(600 * 2**20)
#: Filters and their outputs, which every window length of one fold reads.
WITHIN_FOLD = Memo(250 * 2**20)
