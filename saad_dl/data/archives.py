"""Unpack chosen members of a zip or tar archive, never outside its folder and never over a file."""

import json
import shutil
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import IO, NamedTuple

from saad_dl.errors import UserError
from saad_dl.progress import Progress
from saad_dl.storage import atomic_path, write_json

# Says whether a member is wanted, given its path below the folder that the archive unpacks into.
Members = Callable[[PurePosixPath], bool]


class _Entry(NamedTuple):
    name: str
    size: int
    open: Callable[[], IO[bytes] | None]


def wants_unpacking(archive: Path, wanted: Members, contents: Path) -> bool:
    """Whether a wanted member is missing, going by the list that `unpack` left. The archive may be gone."""
    try:
        names = json.loads(contents.read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return True
    return any(wanted(PurePosixPath(name)) and not (archive.with_suffix("") / name).exists() for name in names)


def unpack(archive: Path, wanted: Members, contents: Path) -> None:
    """Unpack `x.zip` into `x/` beside it, and list all its members in the file `contents`.

    Only regular files are written: no links, no devices, no permissions.
    """
    folder = archive.with_suffix("")
    try:
        with _entries(archive) as entries:
            members = {path: entry for entry in entries if (path := _safe_path(entry.name, archive))}
            missing = {path: e for path, e in members.items() if wanted(path) and not (folder / path).exists()}
            size = sum(entry.size for entry in missing.values())
            if size > (free := shutil.disk_usage(archive.parent).free):
                raise UserError(
                    f"Unpacking {archive} needs {size / 1e9:.1f} GB, but {free / 1e9:.1f} GB are free. "
                    "Make room, or pick fewer data.subjects."
                )
            write_json(contents, [str(path) for path in members])
            with Progress(f"Unpacking {archive.name}, MB", size / 1e6) as progress:
                for path, entry in missing.items():
                    _write(entry, folder / path, progress)
    except (zipfile.BadZipFile, tarfile.TarError, zlib.error, EOFError, NotImplementedError) as error:
        raise UserError(f"Cannot unpack {archive} ({error}). Unpack it with another tool.") from error


@contextmanager
def _entries(archive: Path) -> Iterator[list[_Entry]]:
    if archive.suffix.lower() == ".zip":
        with zipfile.ZipFile(archive) as zipped:
            yield [
                _Entry(info.filename, info.file_size, partial(zipped.open, info))
                for info in zipped.infolist()
                if not info.is_dir()
            ]
    else:
        with tarfile.open(archive) as tar:
            # A hard link is how tar stores a file's second name; it is read from within the archive.
            yield [
                _Entry(info.name, info.size, partial(tar.extractfile, info))
                for info in tar
                if info.isfile() or info.islnk()
            ]


def _safe_path(name: str, archive: Path) -> PurePosixPath | None:
    """A member's path without a top folder that repeats the archive's name; None for hidden files."""
    path = PureWindowsPath(name)
    if path.anchor or any(part == ".." or ":" in part for part in path.parts):
        raise UserError(f"{archive} is not safe to unpack: its member {name!r} leads outside the folder.")
    parts = path.parts[1:] if path.parts[:1] == (archive.stem,) else path.parts
    if not parts or any(part.startswith((".", "__MACOSX")) for part in parts):
        return None
    return PurePosixPath(*parts)


def _write(entry: _Entry, target: Path, progress: Progress) -> None:
    try:
        source = entry.open()
    except KeyError:
        source = None
    if source is None:
        raise tarfile.TarError(f"{entry.name} links to a file that is not in the archive")
    with source, atomic_path(target) as temporary, temporary.open("wb") as file:
        while chunk := source.read(2**20):
            file.write(chunk)
            progress.advance(len(chunk) / 1e6)
