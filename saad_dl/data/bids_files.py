"""The files of a BIDS data set: its EEG recordings, their tables, and trials cut from them."""

import csv
import io
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from saad_dl.data.raw import open_recording, recording_digest
from saad_dl.data.release import READER_VERSION
from saad_dl.data.trial import Channel, Trial, natural_key
from saad_dl.errors import UserError, suggestion
from saad_dl.storage import digest

MAX_TABLE_BYTES = 50 * 2**20

_RECORDING_SUFFIXES = (".vhdr", ".edf", ".bdf", ".set", ".fif")


def find_root(folder: Path) -> Path:
    """`folder`, or the one data set in it: an archive unpacks into a folder of its own."""
    if any(path.is_dir() for path in folder.glob("sub-*")):
        return folder
    nested = [path.parent for path in folder.glob("*/dataset_description.json")]
    return nested[0] if len(nested) == 1 else folder


def entities(path: Path) -> dict[str, str]:
    """The key-value pairs in a file's name: `sub`, `ses`, `task`, `run` and others."""
    return dict(re.findall(r"(?:^|_)([a-z]+)-([^_.]+)", path.name))


def find_recordings(root: Path) -> dict[str, list[Path]]:
    """Each subject's EEG recordings. Subjects are named as their folders are: `sub-01`."""
    found: dict[str, list[Path]] = {}
    paths = [*root.glob("sub-*/eeg/sub-*_eeg.*"), *root.glob("sub-*/ses-*/eeg/sub-*_eeg.*")]
    for path in sorted(paths, key=lambda path: natural_key(path.name)):
        if path.suffix.lower() in _RECORDING_SUFFIXES and entities(path).get("split", "1").lstrip("0") == "1":
            found.setdefault(path.relative_to(root).parts[0], []).append(path)
    return found


def find_table(recording: Path, root: Path, kind: str) -> Path | None:
    """The `<kind>.tsv` of a recording. As BIDS has it, one in a folder above applies if none is nearer."""
    own = entities(recording).items()
    for folder in recording.relative_to(root).parents:
        tables = [path for path in (root / folder).glob(f"*{kind}.tsv") if not path.name.startswith(".")]
        if tables := [path for path in tables if entities(path).items() <= own]:
            return max(tables, key=lambda path: len(entities(path)))
    return None


def read_tsv(path: Path, required: Sequence[str] = ()) -> list[dict[str, str]]:
    """The rows of a BIDS table as text, with "" for `n/a`."""
    try:
        if path.stat().st_size > MAX_TABLE_BYTES:
            raise UserError(f"{path} is larger than {MAX_TABLE_BYTES // 2**20} MB. Keep the rows you need.")
        content = path.read_bytes()
        try:
            text = content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        except UnicodeDecodeError:
            text = content.decode("cp1252", errors="replace")
        lines = [[cell.strip() for cell in line] for line in csv.reader(io.StringIO(text, newline=""), "excel-tab")]
    except (OSError, csv.Error) as error:
        raise UserError(f"Cannot read {path} ({error}). Check that it is a tab-separated table.") from error
    header, *rows = [line for line in lines if any(line)] or [[]]
    for column in required:
        if column not in header:
            raise UserError(
                f"{path} has no column '{column}'.{suggestion(column, header)} Its columns: {', '.join(header)}."
            )
    padded = (row + [""] * len(header) for row in rows)
    return [{key: "" if cell == "n/a" else cell for key, cell in zip(header, row, strict=False)} for row in padded]


def number_in(row: dict[str, str], column: str, table: Path) -> float | None:
    """A cell as a number, or None if it is blank."""
    if not (text := row.get(column)):
        return None
    try:
        if math.isfinite(number := float(text.replace(",", "."))):
            return number
    except ValueError:
        pass
    raise UserError(f"{table}: '{text}' in the column {column} is not a number. Mend it, or write n/a.")


def path_inside(folder: Path, stored: str, table: Path) -> Path:
    """The file that a table names relative to `folder`. A name that leads outside is refused."""
    relative = PureWindowsPath(stored)
    if relative.anchor or ".." in relative.parts:
        raise UserError(f"{table} names the stimulus '{stored}', which is outside {folder}. Move it there.")
    return folder.joinpath(*relative.parts)


@dataclass(frozen=True)
class Recording:
    """An opened recording's metadata. `rows` are the places of `channels` in the file."""

    subject: str
    path: Path
    sfreq: float
    n_times: int
    channels: tuple[Channel, ...]
    rows: tuple[int, ...]
    content: str

    @classmethod
    def of(cls, subject: str, path: Path, raw: Any, channels: Sequence[Channel], rows: Sequence[int]) -> "Recording":
        """Describe an MNE Raw that was opened from `path`."""
        sfreq, content = float(raw.info["sfreq"]), recording_digest(path)
        return cls(subject, path, sfreq, int(raw.n_times), tuple(channels), tuple(rows), content)

    def trial(self, name: str, start: int, stop: int, **fields: Any) -> Trial:
        """The samples from `start` to before `stop` as a trial on the recording's clock."""
        names = [channel.name for channel in self.channels]
        return Trial(
            subject=self.subject,
            name=name,
            sfreq=self.sfreq,
            n_times=stop - start,
            channels=self.channels,
            fingerprint=digest("bids", READER_VERSION, self.content, start, stop, self.rows, names),
            load_signal=partial(_load_signal, self.path, self.rows, start, stop),
            first_s=start / self.sfreq,
            origin=str(self.path),
            **fields,
        )


def _load_signal(path: Path, rows: tuple[int, ...], start: int, stop: int) -> np.ndarray:
    return np.asarray(open_recording(path).get_data(picks=list(rows), start=start, stop=stop, verbose="error"))
