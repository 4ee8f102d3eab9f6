"""Arrays on disk under a hash of what made them, memory-mapped and safe under parallel jobs."""

import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np
from filelock import FileLock

from saad_dl.errors import UserError
from saad_dl.storage import atomic_path, cache_dir


@cache
def _allow_many_open_files() -> None:
    """Each map holds a file open, and a pooled fit can map over a thousand trials."""
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        with suppress(ValueError, OSError):
            wanted = 2**16 if hard == resource.RLIM_INFINITY else min(hard, 2**16)
            resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))


def open_array(path: Path) -> np.memmap:
    """Map a saved array, read-only."""
    _allow_many_open_files()
    return np.lib.format.open_memmap(path, mode="r")


def store_array(path: Path, array: np.ndarray) -> np.memmap:
    """Save (n_rows, n_times) with time as the outer axis, so that a window is one block, and map it."""
    try:
        with atomic_path(path) as temporary:
            np.save(temporary, np.asfortranarray(array, np.float32))
    except OSError as error:
        raise UserError(
            f"Cannot write to the cache in {path.parent} ({error}). "
            "Free some space, or set SAAD_CACHE_DIR to another folder."
        ) from error
    return open_array(path)


def cached_array(key: str, build: Callable[[], np.ndarray]) -> np.memmap:
    """Map the array kept under `key`, building it when it is missing or damaged."""
    path = cache_dir() / "arrays" / f"{key}.npy"
    with suppress(OSError, ValueError, EOFError):
        return open_array(path)
    path.parent.mkdir(exist_ok=True)
    # The atomic write keeps the file whole; the lock only spares other jobs the same work.
    with FileLock(path.with_suffix(".lock")):
        with suppress(OSError, ValueError, EOFError):
            return open_array(path)
        return store_array(path, build())
