"""Any EEG data set in BIDS: its recordings and tables, and trials labelled by a column of `events.tsv`."""

import re
import warnings
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from pathlib import Path, PureWindowsPath
from typing import Any, NamedTuple

import numpy as np

from saad_dl.data import release
from saad_dl.data.io.raw import channels_of_raw, open_recording, recording_digest
from saad_dl.data.io.tables import TableKind, cell_value, heading_key, parse_number, read_cells, typed_label
from saad_dl.data.release import READER_VERSION, Notes, Subjects
from saad_dl.data.trial import (
    Channel,
    Speech,
    Stretch,
    Trial,
    listed,
    natural_key,
    normalise_label,
    outside,
    pick_subjects,
)
from saad_dl.errors import UserError, check_choice, check_number, import_extra, suggestion
from saad_dl.progress import track
from saad_dl.storage import digest

MAX_TABLE_BYTES = 50 * 2**20
_TABLE = TableKind(2_000_000, MAX_TABLE_BYTES, "Keep the rows you need.")
_BIDS_COLUMNS = {
    heading_key(name): name for name in ("onset", "duration", "trial_type", "name", "type", "status", "participant_id")
}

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
    """The rows of a BIDS table as text, with "" for a missing value. Damage in a `required` column is refused."""
    cells = read_cells(path, lambda row: len(_BIDS_COLUMNS.keys() & map(heading_key, row)), _TABLE)
    header = cells.header
    # A column `Trial Type` also answers to the name that BIDS gives it, and any other to its small letters.
    places = {_BIDS_COLUMNS.get(heading_key(name), name.lower()): place for place, name in enumerate(header)}
    places |= {name: place for place, name in enumerate(header)}
    for column in required:
        if column not in places:
            raise UserError(
                f"{path} has no column '{column}'.{suggestion(column, header)} Its columns: {', '.join(header)}."
            )
    return [
        {
            name: cell_value(row[place], f"{path}, line {line}: {name}" if name in required else None) or ""
            for name, place in places.items()
        }
        for line, row in cells.rows
    ]


def number_in(row: dict[str, str], column: str, table: Path) -> float | None:
    """A cell as a number, or None if it is blank."""
    if not (text := row.get(column)):
        return None
    with suppress(ValueError):
        return parse_number(text, {".", ","})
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


@dataclass(frozen=True)
class _Columns:
    """How to read an events table."""

    label: str
    labels: dict[str, str] | None
    duration_s: float | None
    trial_by: str
    described: dict[str, str]
    azimuth: str | None
    audio: dict[str, str]

    @property
    def required(self) -> list[str]:
        named = [self.label, *self.described.values(), self.azimuth, *self.audio.values()]
        return ["onset", *filter(None, named), *({self.trial_by} - {"event", "file"})]


class _Event(NamedTuple):
    """A labelled row, in samples."""

    start: int
    stop: int
    label: str
    row: dict[str, str]


def read_bids(
    root: str | Path | None,
    subjects: Subjects = None,
    download: bool = False,
    task: str | None = None,
    session: str | int | None = None,
    label_column: str = "trial_type",
    labels: Mapping[Any, Any] | None = None,
    duration_s: float | None = None,
    trial_by: str = "event",
    story_column: str | None = None,
    speaker_column: str | None = None,
    condition_column: str | None = None,
    azimuth_column: str | None = None,
    audio_columns: Mapping[Any, str] | None = None,
) -> list[Trial]:
    """Read a BIDS data set with mne-bids. Times are on the clock of each recording.

    Parameters
    ----------
    root
        The folder that holds `dataset_description.json`.
    subjects, task, session
        Which recordings to read; all by default.
    download
        Must be False.
    label_column
        The column of `events.tsv` with the labels.
    labels
        The class of each value of `label_column`; other rows are unlabelled. By default each is a class.
    duration_s
        The seconds that every labelled event lasts. By default the `duration` column says; where that is 0 or
        blank, an event lasts until the next one, or the end of the recording.
    trial_by
        What makes one trial: each labelled "event", each "file", or the rows that agree in this column.
    audio_columns
        By class, the column that names its talker's audio under `stimuli/`. A file plays from the first of a
        trial's rows that names it.
    story_column, speaker_column, condition_column, azimuth_column
        The columns that describe the attended talker. Azimuths are in degrees, negative to the left.

    Returns
    -------
    list of Trial
        By subject, recording and time. `load_signal()` gives `(n_channels, n_times)` in volts.
    """
    if download:
        raise UserError("data.download=true does not apply to data=bids. For Fuglsang 2020, use data=fuglsang.")
    folder = _resolve_root(root)
    if duration_s is not None:
        check_number("data.duration_s", duration_s, 1e-3)
    described = {"story": story_column, "speaker": speaker_column, "condition": condition_column}
    classes = {_value_key(value): normalise_label(label) for value, label in _pairs("data.labels", labels)}
    columns = _Columns(
        label=str(label_column),
        labels=classes or None,
        duration_s=duration_s,
        trial_by=str(trial_by),
        described={field: str(column) for field, column in described.items() if column},
        azimuth=azimuth_column,
        audio={normalise_label(label): str(name) for label, name in _pairs("data.audio_columns", audio_columns)},
    )
    found = find_recordings(folder)
    if not found:
        raise UserError(
            f"data.root={folder} holds no BIDS EEG recordings (sub-*/[ses-*/]eeg/*_eeg.*). "
            "Name the folder that holds dataset_description.json; for other layouts use data=recordings."
        )
    picked = pick_subjects(found, subjects)
    paths = _having([path for subject in picked for path in found[subject]], "task", "data.task", task)
    paths = _having(paths, "ses", "data.session", session)
    notes, trials = Notes("BIDS"), []
    values: set[str] = set()
    for path in track(paths, "Reading BIDS"):
        table = find_table(path, folder, "events")
        rows = read_tsv(table) if table else []
        values.update(row.get(columns.label, "") for row in rows)
        # Other tasks have other columns.
        if table and rows and columns.label in rows[0] and any(_label(row, columns) for row in rows):
            trials += _read_recording(path, folder, table, columns, notes)
        else:
            notes.add("recordings without labelled events were left out", path.name)
    if not trials:
        raise _no_labels(paths, folder, columns, values)
    for value in sorted(set(classes) - set(map(_value_key, values))):
        notes.add("some values in data.labels occur in no events table", value)
    for subject in sorted(set(picked) - {trial.subject for trial in trials}, key=natural_key):
        notes.add("subjects without trials were left out", subject)
    notes.log()
    return trials


def _resolve_root(root: str | Path | None) -> Path:
    way_out = "Set it to the folder that holds dataset_description.json."
    if root is None:
        raise UserError(f"data.root is not set. {way_out}")
    if not (folder := Path(str(root)).expanduser().absolute()).is_dir():
        raise UserError(f"data.root={folder} is not a folder. {way_out}")
    return find_root(folder)


def _pairs(key: str, mapping: Mapping[Any, Any] | None) -> list[tuple[Any, Any]]:
    if not isinstance(mapping, Mapping | None):
        raise UserError(f"{key}={mapping} must be a mapping, written like '{key}={{a:b,c:d}}'.")
    return list((mapping or {}).items())


def _value_key(value: object) -> str:
    """The same for 1, "01" and "1.0", and in any letter case."""
    with suppress(ValueError):
        return f"{float(str(value)):.15g}"
    return str(value).strip().lower()


def _having(paths: list[Path], entity: str, key: str, wanted: str | int | None) -> list[Path]:
    if wanted is None:
        return paths
    value = _value_key(str(wanted).removeprefix(f"{entity}-"))
    kept = [path for path in paths if _value_key(entities(path).get(entity)) == value]
    if not kept:
        choices = {entities(path)[entity] for path in paths if entity in entities(path)}
        check_choice(key, wanted, sorted(choices) or ["null"])
    return kept


def _is_bad(text: str) -> bool:
    return text.lower().startswith("bad_") or text.lower() == "bad"


def _label(row: dict[str, str], columns: _Columns) -> str | None:
    value = row[columns.label]
    if columns.labels is not None:
        return columns.labels.get(_value_key(value))
    return typed_label(value) if value and not _is_bad(value) else None


def _no_labels(paths: Sequence[Path], root: Path, columns: _Columns, values: set[str]) -> UserError:
    tables = [table for path in paths if (table := find_table(path, root, "events"))]
    if not tables:
        return UserError(f"data.root={root} has no events.tsv for its recordings, so nothing is labelled.")
    if not any(values):
        try:
            read_tsv(tables[0], [columns.label])
        except UserError as error:
            return UserError(f"{error} Set data.label_column.")
    return UserError(
        f"No event under {root} labels any EEG. The column {columns.label} holds: "
        f"{listed(filter(None, values), 20) or 'nothing'}. "
        "Set data.label_column, and data.labels like 'data.labels={attend_l:left,attend_r:right}'; "
        "onsets are in seconds."
    )


def _open(path: Path, root: Path, notes: Notes) -> tuple[Recording, list[tuple[float, float]]]:
    """A recording with the channel types, bad marks and positions of its sidecars, and its bad times."""
    mne_bids = import_extra("mne_bids", "bids", "data=bids")
    plain = open_recording(path)
    try:
        with warnings.catch_warnings(action="ignore"):
            bids_path = mne_bids.get_bids_path_from_fname(path, check=False, verbose="error").update(root=root)
            raw = mne_bids.read_raw_bids(bids_path, verbose="error")
        channels, rows = channels_of_raw(raw)
    except Exception as error:
        raise UserError(
            f"Cannot read {path} with its sidecar files: {' '.join(str(error).split())[:300].rstrip('.')}. "
            "The BIDS validator shows what to mend."
        ) from error
    for name in raw.info["bads"]:
        notes.add("channels marked bad were left out", name)
    bad_times = [
        (note["onset"] - source.first_time, note["onset"] - source.first_time + note["duration"])
        for source in (plain, raw)
        for note in source.annotations
        if _is_bad(note["description"])
    ]
    return Recording.of(path.relative_to(root).parts[0], path, raw, channels, rows), bad_times


def _events(table: Path, recording: Recording, columns: _Columns, notes: Notes) -> list[_Event]:
    rows = read_tsv(table, columns.required)
    timed = [(number_in(row, "onset", table), row) for row in rows if not _is_bad(row.get("trial_type", ""))]
    onsets = sorted(onset_s for onset_s, _ in timed if onset_s is not None)
    events = []
    for onset_s, row in timed:
        if not (label := _label(row, columns)):
            continue
        duration_s = columns.duration_s or number_in(row, "duration", table)
        if onset_s is None or (duration_s or 0) < 0:
            raise UserError(f"{table}: a '{label}' event has no onset or a negative duration. Mend that row.")
        if duration_s:
            stop_s = onset_s + duration_s
        else:
            notes.add("events without a duration last until the next event; data.duration_s sets one", table.name)
            later = bisect_right(onsets, onset_s)
            stop_s = onsets[later] if later < len(onsets) else recording.n_times / recording.sfreq
        start, stop = round(onset_s * recording.sfreq), round(stop_s * recording.sfreq)
        if start < 0 or stop > recording.n_times + 1 or start >= recording.n_times:
            notes.add("events that reach outside their recording were cut to it", table.name)
        if max(start, 0) < min(stop, recording.n_times):
            events.append(_Event(start, min(stop, recording.n_times), label, row))
    events.sort(key=lambda event: event.start)
    for place, (event, following) in enumerate(pairwise(events)):
        # One sample is what rounding onsets and durations can cost.
        if event.stop > following.start + 1 or event.start == following.start:
            raise UserError(
                f"{table}: the events at {event.row['onset']} s and {following.row['onset']} s overlap. "
                "Pick the events with data.labels, or shorten them with data.duration_s."
            )
        events[place] = event._replace(stop=min(event.stop, following.start))
    return events


def _read_recording(path: Path, root: Path, table: Path, columns: _Columns, notes: Notes) -> list[Trial]:
    recording, bad_times = _open(path, root, notes)
    sfreq = recording.sfreq
    gaps = sorted((round(start_s * sfreq), round(stop_s * sfreq)) for start_s, stop_s in bad_times)
    stem = "_".join(f"{key}-{value}" for key, value in entities(path).items() if key != "sub") or "eeg"
    groups: dict[str, list[_Event]] = {}
    for number, event in enumerate(_events(table, recording, columns, notes), start=1):
        if columns.trial_by in ("event", "file"):
            name = stem if columns.trial_by == "file" else f"{stem}_{number}"
        elif value := event.row[columns.trial_by]:
            name = f"{stem}_{value}"
        else:
            raise UserError(f"{table}: the event at {event.row['onset']} s has no {columns.trial_by}. Fill it in.")
        groups.setdefault(name, []).append(event)
    trials = []
    for name, events in groups.items():
        stretches = []
        for event in events:
            whole = (max(event.start, 0), event.stop)
            if (parts := list(outside(*whole, gaps))) != [whole]:
                notes.add("times marked BAD_ were left unlabelled", path.name)
            azimuth_deg = number_in(event.row, columns.azimuth, table) if columns.azimuth else None
            stretches += [Stretch(start / sfreq, stop / sfreq, event.label, azimuth_deg) for start, stop in parts]
        if not stretches:
            continue
        span = (0, recording.n_times) if columns.trial_by == "file" else (max(events[0].start, 0), events[-1].stop)
        fields = _described(events, columns, notes) | _speech(events, sfreq, root, table, columns, notes)
        trials.append(recording.trial(name, *span, stretches=tuple(stretches), dataset=root.name, **fields))
    return trials


def _described(events: Sequence[_Event], columns: _Columns, notes: Notes) -> dict[str, Any]:
    fields = {}
    for field, column in columns.described.items():
        values = {event.row[column] for event in events} - {""}
        if len(values) > 1:
            notes.add("a trial with several values in a column gets none of them", column)
        fields[field] = values.pop() if len(values) == 1 else None
    return fields


def _speech(
    events: Sequence[_Event], sfreq: float, root: Path, table: Path, columns: _Columns, notes: Notes
) -> dict[str, Any]:
    started: dict[str, int] = {}
    pieces, identity = [], []
    for event in events:
        for label, column in columns.audio.items():
            if name := event.row[column]:
                path = path_inside(root / "stimuli", name, table)
                played = event.start - started.setdefault(name, event.start)
                times_s = (event.start / sfreq, event.stop / sfreq, played / sfreq)
                pieces.append(Speech(label, path, None, *times_s))
                if path.is_file():
                    identity.append((label, release.content_digest(path), times_s))
                else:
                    notes.add("some trials have no speech, as their audio is missing from stimuli/", name)
    if not pieces or len(identity) < len(pieces):
        return {"audio": tuple(sorted(started))}
    return {
        "audio": tuple(sorted(started)),
        "load_speech": partial(list, pieces),
        "speech_labels": tuple(sorted({piece.label for piece in pieces})),
        "speech_fingerprint": digest(identity),
    }
