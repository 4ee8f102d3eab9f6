"""A lab's own recordings, labelled by a trial table or by their annotations."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from saad_dl.data.io.markers import EVENTS_EXAMPLE, EventLabels, markers_found
from saad_dl.data.recordings.contents import RecordingReader
from saad_dl.data.recordings.folder import find_recordings, subjects_of_files, trial_names
from saad_dl.data.recordings.table import read_table
from saad_dl.data.recordings.table_trials import trials_of_rows
from saad_dl.data.trial import ChannelKind, Trial, in_order, listed, pick_subjects
from saad_dl.errors import UserError
from saad_dl.progress import track

logger = logging.getLogger(__name__)

Names = Sequence[str | int] | str | int | None


def _stated_kinds(names_by_kind: Mapping[ChannelKind | None, Names]) -> dict[str, ChannelKind | None]:
    kinds: dict[str, ChannelKind | None] = {}
    for kind, names in names_by_kind.items():
        for name in map(str, [names] if isinstance(names, str | int) else names or ()):
            if kinds.setdefault(name, kind) != kind:
                raise UserError(
                    f"{name} is in both data.{kinds[name]}_channels and data.{kind or 'exclude'}_channels. "
                    "Keep it in one."
                )
    return kinds


def _annotated_trials(
    subjects: Mapping[Path, str], labels: EventLabels, reader: RecordingReader, root: Path
) -> list[Trial]:
    names = {
        subject: trial_names(path for path in subjects if subjects[path] == subject)
        for subject in set(subjects.values())
    }
    trials, unlabelled = [], []
    seen: set[str] = set()
    used: set[str] = set()
    for path, subject in track(list(subjects.items()), "Reading recordings"):
        file = reader.contents(path)
        markers = file.annotations if labels.match(file.annotations) else file.annotations + file.triggers()
        matched = labels.match(markers)
        seen.update(marker.text for marker in markers)
        used.update(marker.text for marker in matched)
        stretches = labels.stretches(matched, file.n_times, file.sfreq, str(path))
        if not stretches:
            unlabelled.append(path.name)
        elif trial := reader.trial(path, subject, names[subject][path], stretches, crop=False):
            trials.append(trial)
    if len(unlabelled) == len(subjects):
        raise UserError(
            f"data.events: no recording in {root} has a marker {listed(labels.labels)}. {markers_found(seen)}"
        )
    if unused := set(labels.labels) - used:
        logger.warning(f"data.events: no recording has a marker {listed(unused)}. {markers_found(seen)}")
    if unlabelled:
        logger.warning(f"Recordings with none of data.events were left out: {listed(unlabelled)}.")
    return trials


def _path(value: object) -> Path:
    try:
        return Path(str(value)).expanduser()
    except RuntimeError:  # A name that merely starts with a tilde.
        return Path(str(value))


def read_recordings(
    table: str | Path | None = None,
    root: str | Path | None = None,
    events: Mapping[Any, Any] | None = None,
    subject_pattern: str | None = None,
    subjects: Names = None,
    *,
    files: str = "*",
    duration_s: float | str | None = None,
    eeg_channels: Names = None,
    eog_channels: Names = None,
    mastoid_channels: Names = None,
    exclude_channels: Names = None,
    montage: str | Path | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
) -> list[Trial]:
    """Read recordings in any format that MNE opens. Signals are loaded on demand.

    Parameters
    ----------
    table
        A CSV, TSV or xlsx file with one row per labelled stretch; docs/own-data.md lists the columns.
    root
        A folder of recordings, each of them one trial. With `table`, the folder its paths are relative to.
    events
        Maps annotations or trigger codes to labels; a marker mapped to None only ends a stretch.
    subject_pattern
        A regular expression whose first group is the subject, tried on a file's name and then on its path.
    subjects
        The subjects to read; all by default.
    files
        A wildcard that picks among the recordings below `root`.
    duration_s
        The length of each marker's stretch, or "next" for up to the next marker in `events`.
    eeg_channels, eog_channels, mastoid_channels, exclude_channels
        Channels whose kind their names do not tell, and channels to leave out.
    montage
        A built-in montage of MNE's or a file of positions, used instead of the recordings' own.
    sheet, encoding
        The table's sheet (a name, or a number from 1) and its code page, where they cannot be told.

    Returns
    -------
    list of Trial
        Sorted by subject and name. `load_signal()` gives `(n_channels, n_times)` in volts.
    """
    kinds = _stated_kinds(
        {"eeg": eeg_channels, "eog": eog_channels, "mastoid": mastoid_channels, None: exclude_channels}
    )
    reader = RecordingReader(kinds, montage)
    if table is not None:
        for_folders = {"events": events, "subject_pattern": subject_pattern, "duration_s": duration_s}
        for key, value in (for_folders | {"files": None if files == "*" else files}).items():
            if value not in (None, {}):
                raise UserError(f"data.{key} does not apply to a data.table. Give one or the other.")
        source = _path(table)
        rows = read_table(source, sheet=sheet, encoding=encoding)
        wanted = set(pick_subjects((row.subject for row in rows), subjects))
        folder = source.parent if root is None else _path(root)
        rows = [row for row in rows if row.subject in wanted]
        trials = trials_of_rows(rows, source, folder.absolute(), reader)
    elif root is not None:
        source = _path(root)
        found = subjects_of_files(find_recordings(source, str(files)), source, subject_pattern)
        wanted = set(pick_subjects(found.values(), subjects))
        found = {path: subject for path, subject in found.items() if subject in wanted}
        if not events:
            first = reader.contents(next(iter(found)))
            texts = (marker.text for marker in first.annotations + first.triggers())
            raise UserError(
                f"data.root needs data.events to say which markers are which class, as in {EVENTS_EXAMPLE}. "
                f"Looked in {first.path.name}. {markers_found(texts)}"
            )
        trials = _annotated_trials(found, EventLabels(events, duration_s), reader, source)
    else:
        raise UserError(f"data=recordings needs data.table=trials.csv, or data.root=<folder> with {EVENTS_EXAMPLE}.")
    reader.report()
    if not trials:
        raise UserError(f"All labelled time in {source} lies under BAD_ annotations. Check those annotations.")
    return in_order(trials)
