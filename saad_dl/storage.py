"""Atomic writes, content hashes and checksums, and the cache folder."""

import errno
import hashlib
import json
import os
import time
import uuid
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

import platformdirs

from saad_dl.errors import UserError

_UNWRITABLE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS, errno.EACCES)


class WriteError(UserError, OSError):
    """A result cannot be written, for want of space or permission."""


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Name the file, and the way out, if the block finds the disk full or the folder read-only."""
    try:
        yield
    except OSError as error:
        read_elsewhere = error.errno == errno.EACCES and os.access(path.parent, os.W_OK) and error.filename != str(path)
        if error.errno not in _UNWRITABLE or read_elsewhere or isinstance(error, WriteError):
            raise
        cause = os.strerror(error.errno)
        if path.is_relative_to(_cache_root()):
            # No OSError, which a reader would blame on the file that it reads.
            raise UserError(
                f"Cannot write {path} in the cache ({cause}). Set SAAD_CACHE_DIR to a writable folder with space."
            ) from error
        failure = WriteError(f"Cannot write {path} ({cause}). Free some space, or choose a writable folder.")
        failure.errno = error.errno
        raise failure from error


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a temporary path beside `path` that replaces it only if the block succeeds, and is then on disk."""
    temporary = path.with_name(f".{uuid.uuid4().hex[:12]}.part{path.suffix}")
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield temporary
            replace_synced(temporary, path)
        finally:
            temporary.unlink(missing_ok=True)


def replace_synced(source: Path, path: Path) -> None:
    """Rename a file once it is on disk. After a power cut it could otherwise be whole in size, and empty."""
    if not source.is_symlink():
        with source.open("r+b" if os.name == "nt" else "rb") as file:
            os.fsync(file.fileno())
    source.replace(path)


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic_path(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def read_json(path: Path) -> dict[str, Any] | None:
    """A JSON object, or None if the file is missing or damaged."""
    try:
        value = json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return None
    return value if isinstance(value, dict) else None


def write_json(path: Path, value: Any) -> None:
    """Write JSON atomically."""
    write_text(path, json.dumps(value, indent=2, ensure_ascii=False) + "\n")


def _canonical(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _canonical(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [item if type(item) is str else _canonical(item) for item in value]
    if hasattr(value, "tolist"):  # NumPy's numbers
        return _canonical(value.tolist())
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value


def digest(*values: Any) -> str:
    """Hash plain values. Key order, tuple against list and 1 against 1.0 make no difference."""
    text = json.dumps(_canonical(values), sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def array_digest(*arrays: Any, typed: bool = True) -> str:
    """Hash the shapes and values of NumPy arrays, and unless they are all float64 by design, their types.

    Both forms are part of fingerprints that run folders hold, so neither can change.
    """
    hashed = hashlib.sha256()
    for array in arrays:
        hashed.update(f"{array.shape}{array.dtype}".encode() if typed else b"")
        hashed.update(array.ravel().data)
    return hashed.hexdigest()[:32] if typed else digest(hashed.hexdigest(), *(array.shape for array in arrays))


def file_checksum(path: Path, leave_out: int = 0) -> int:
    """The CRC-32 of a file less its last `leave_out` bytes, which tells of damage. One process reads a file once."""
    stat = path.stat()
    # A file can be written again within one tick of the file system's clock, and keep its times.
    is_settled = time.time() - stat.st_ctime > 2
    read = _crc if is_settled else _crc.__wrapped__
    return read(str(path), stat.st_size - leave_out, (stat.st_ino, stat.st_mtime_ns, stat.st_ctime_ns))


@lru_cache(maxsize=2**16)
def _crc(path: str, n_bytes: int, version: object) -> int:
    checksum = 0
    with Path(path).open("rb") as file:
        while block := file.read(min(2**20, max(n_bytes - file.tell(), 0))):
            checksum = zlib.crc32(block, checksum)
    return checksum


def _cache_root() -> Path:
    return Path(os.environ.get("SAAD_CACHE_DIR") or platformdirs.user_cache_dir("saad-dl")).expanduser()


def cache_dir() -> Path:
    """The cache folder: `SAAD_CACHE_DIR`, or the user's cache folder. All in it can be deleted."""
    folder = _cache_root()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise UserError(
            f"Cannot make the cache folder {folder} ({error.strerror}). Set SAAD_CACHE_DIR to a writable one."
        ) from error
    return folder


def cached_json(key: str, build: Callable[[], Any]) -> Any:
    """Return the plain value kept under `key`, building it when it is missing or damaged."""
    path = cache_dir() / "index" / f"{key}.json"
    with suppress(OSError, ValueError):
        return json.loads(path.read_text(encoding="utf-8"))
    text = json.dumps(build())
    write_text(path, text)
    return json.loads(text)


def file_digest(path: Path) -> str:
    """Hash a file's content. A large file is read again only when its size, inode or times change."""

    def read() -> str:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()[:32]

    stat = path.stat()
    # A small file can be rewritten within one tick of the file system's clock.
    if stat.st_size < 2**24:
        return read()
    identity = (str(path.resolve()), stat.st_size, stat.st_ino, stat.st_mtime_ns, stat.st_ctime_ns)
    return str(cached_json(digest("file", identity), read))


@contextmanager
def unchanged(path: Path, content: str, hash_of: Callable[[Path], str] = file_digest) -> Iterator[None]:
    """Refuse what a block read from a file whose hash is no longer `content`, before it is cached under that."""
    try:
        yield
    finally:
        if not path.exists() or hash_of(path) != content:
            raise UserError(f"{path} changed while it was in use. Run again.")
