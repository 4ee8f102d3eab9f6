"""The audiovisual, gaze-controlled auditory attention data set AV-GC-AAD (Rotaru et al.)."""

import re
import unicodedata
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from saad_dl.data import release
from saad_dl.data.io import matlab
from saad_dl.data.io.download import ZENODO_URL, Download, Record
from saad_dl.data.io.matlab import LayoutError
from saad_dl.data.release import OTHER_SIDE, Notes, Subjects
from saad_dl.data.trial import Speech, Stretch, Trial, normalise_label, pick_subjects
from saad_dl.progress import track
from saad_dl.storage import digest

RECORD = Record("avgc", "AV-GC-AAD", 11058711, "CC BY-SA 4.0")

_SUBJECTS = [f"sub{number:02d}" for number in (1, 3, 4, *range(7, 17))]
_FILE_PATTERN = r".*AV-GC-AAD-sub(\d+)_preprocessed\.mat"
_VARIABLES = ("data", "fs", "conditionID", "initAttention", "stimulus", "metadata", "randomization")
_AZIMUTH_DEG = {"left": -90.0, "right": 90.0}
_EOG = tuple((name, name, "eog") for name in ("EXG3", "EXG4", "EXG5", "EXG6"))
_REPORTED_MISALIGNED = ("sub04", "MovingTargetNoise2")
_NEARLY_FLAT = 0.1


def read_avgc(
    root: str | Path | None, subjects: Subjects = None, download: bool = False, zenodo_url: str = ZENODO_URL
) -> list[Trial]:
    """Read `2024-AV-GC-AAD-sub<NN>_preprocessed.mat`; a subject's trials come in recording order.

    The talkers swap sides halfway through each trial, so the label flips while the attended talker stays.
    The release does not name its talkers: each podcast counts as one story with a speaker of its own.

    Parameters
    ----------
    root
        The data set's folder. With `download`, None is the user's data folder.
    subjects
        Names or bare numbers; all by default.
    download, zenodo_url
        Whether to fetch what is missing, and from which mirror of Zenodo.

    Returns
    -------
    list of Trial
        Six to eight of 600 s per subject, with two stretches each: EEG and EOG at 128 Hz, and both envelopes.
        `load_signal()` gives `(n_channels, n_times)` in volts.

    Notes
    -----
    - There are 64 channels (sub16 lacks P9), filtered at 1-40 Hz. The vertical EOG is `EXG3` minus `EXG4`, and the
      horizontal `EXG5` minus `EXG6`. Nearly flat channels are named in a warning. The talkers are at ±90°.
    - Trials are named by `conditionID`. The condition is that name without its number: `NoVisuals`, `FixedVideo`
      (also written `StaticVideo`), `MovingVideo` or `MovingTargetNoise`.

    References
    ----------
    Rotaru et al. (2024). What are we really decoding? Unveiling biases in EEG-based decoding of the spatial focus of
    auditory attention. Journal of Neural Engineering 21. Data: doi:10.5281/zenodo.11058711
    """
    folder = release.resolve_root(root, RECORD, download)
    if download:
        _download(folder, subjects, zenodo_url)
    files = release.list_files(folder)
    found = _subject_files(files)
    if not found:
        raise release.nothing_found(folder, files, "2024-AV-GC-AAD-sub01_preprocessed.mat, ...", RECORD)
    notes, trials = Notes(RECORD.title), []
    for subject in track(pick_subjects(found, subjects), "Reading AV-GC-AAD"):
        path = release.only_file(found[subject])
        content, entries = release.indexed(path, "avgc", RECORD, partial(_index, path))
        for entry in entries:
            trials.append(_trial(subject, path, content, entry))
            for note in entry["notes"]:
                notes.add(note, subject)
            for name in entry["nearly_flat"]:
                notes.add("some channels are nearly flat", f"{name} of {subject}")
            if (subject, entry["name"]) == _REPORTED_MISALIGNED:
                notes.add("speech is reported to be 1 s out of step with the EEG", " ".join(_REPORTED_MISALIGNED))
    notes.log()
    return trials


def _subject_files(files: list[Path]) -> dict[str, list[Path]]:
    return {f"sub{n:02d}": paths for n, paths in release.subject_files(files, _FILE_PATTERN, "data").items()}


def _download(folder: Path, subjects: Subjects, zenodo_url: str) -> None:
    source, here = Download(RECORD, folder, zenodo_url), _subject_files(release.list_files(folder))
    wanted = pick_subjects(_SUBJECTS, subjects)
    lacking = [f"2024-AV-GC-AAD-{subject}_preprocessed.mat" for subject in wanted if subject not in here]
    source.fetch(source.offered(lacking) if subjects is None else lacking)


def _trial_name(condition_id: Any) -> str:
    if not isinstance(condition_id, str):
        raise LayoutError("conditionID is not text")
    return re.sub("(?i)^StaticVideo", "FixedVideo", condition_id.strip())


def _side(value: Any, name: str) -> str:
    if not isinstance(value, str) or (side := normalise_label(value)) not in OTHER_SIDE:
        raise LayoutError(f"{name} is {value!r}, not left or right")
    return side


def _index(path: Path, content: str) -> list[dict[str, Any]]:
    mat = release.held_mat(path, content, _VARIABLES)
    names = [_trial_name(condition_id) for condition_id in matlab.as_list(mat["conditionID"])]
    if not names or len(set(names)) < len(names):
        raise LayoutError("conditionID is empty or names two trials alike")
    per_trial = (
        "data",
        "initAttention",
        "metadata",
        "stimulus.attendedEnvelopes",
        "stimulus.unattendedEnvelopes",
    )
    for variable in per_trial:
        if (count := len(matlab.as_arrays(matlab.field(mat, variable)))) != len(names):
            raise LayoutError(f"{variable} has {count} entries for the {len(names)} trials of conditionID")
    entries: list[dict[str, Any]] = []
    for position, name in enumerate(names):
        try:
            entries.append({"name": name, "position": position} | _index_trial(mat, position, name))
        except LayoutError as error:
            raise LayoutError(f"in trial {name}, {error}") from error
    try:
        return sorted(entries, key=lambda entry: datetime.fromisoformat(entry["recorded"]))
    except (TypeError, ValueError):
        entries[0]["notes"].append("DateTime is unreadable, so trials are not in recording order")
        return entries


def _presentation(mat: dict[str, Any], name: str) -> Any:
    """The trial's row of `randomization`, whose order is not that of `data`."""
    rows = matlab.as_list(mat["randomization"])
    rows = [row for row in rows if _trial_name(matlab.field(row, "conditionID")) == name]
    if len(rows) != 1:
        raise LayoutError(f"randomization has {len(rows)} rows with this conditionID, not one")
    return rows[0]


def _envelope(mat: dict[str, Any], kind: str, position: int) -> Any:
    envelopes = matlab.as_arrays(mat["stimulus"].get(f"{kind}Envelopes"))
    return envelopes[position] if position < len(envelopes) else None


def _index_trial(mat: dict[str, Any], position: int, name: str) -> dict[str, Any]:
    sfreq, metadata = matlab.number_field(mat, "fs"), matlab.as_list(mat["metadata"])[position]
    headers = matlab.as_list(matlab.field(metadata, "FileHeader.Channels"))
    names = [matlab.text_field(header, "Label") for header in headers]
    signal = matlab.samples_by_channels(matlab.as_arrays(mat["data"])[position], "data", len(names))
    row = _presentation(mat, name)
    side = _side(matlab.as_list(mat["initAttention"])[position], "initAttention")
    if _side(matlab.field(row, "first_attended_side"), "first_attended_side") != side:
        raise LayoutError("initAttention and randomization.first_attended_side name different sides")
    for kind in ("attended", "unattended"):
        envelope = _envelope(mat, kind, position)
        if not (isinstance(envelope, np.ndarray) and envelope.ndim == 1 and len(envelope) >= len(signal)):
            raise LayoutError(f"stimulus.{kind}Envelopes is not a vector as long as the EEG")
    notes = release.unit_doubt(signal)
    if np.array_equal(_envelope(mat, OTHER_SIDE[side], position), _envelope(mat, "attended", position)):
        notes.append("the attended envelope is that of the side which initAttention calls ignored")
    with np.errstate(all="ignore"):
        spreads = signal.std(axis=0)
    return {
        "sfreq": sfreq,
        "n_times": len(signal),
        "names": names,
        "side": side,
        "switch_s": matlab.number_field(row, "switch_times"),
        "podcasts": [
            unicodedata.normalize("NFC", release.stimulus_name(matlab.text_field(row, start)))
            for start in (side, OTHER_SIDE[side])
        ],
        "recorded": str(metadata["FileHeader"].get("DateTime")),
        "nearly_flat": [names[column] for column in np.flatnonzero(spreads < _NEARLY_FLAT * np.median(spreads))],
        "notes": notes,
    }


def _trial(subject: str, path: Path, content: str, entry: dict[str, Any]) -> Trial:
    channels, columns = release.biosemi_channels(path, tuple(entry["names"]), _EOG)
    duration_s, first = entry["n_times"] / entry["sfreq"], entry["side"]
    switch_s = min(entry["switch_s"], duration_s)
    stretches = tuple(
        Stretch(start_s, stop_s, side, _AZIMUTH_DEG[side])
        for start_s, stop_s, side in ((0.0, switch_s, first), (switch_s, duration_s, OTHER_SIDE[first]))
        if start_s < stop_s
    )
    fingerprint = digest("avgc", release.READER_VERSION, content, entry["position"])
    return Trial(
        subject=subject,
        name=entry["name"],
        sfreq=entry["sfreq"],
        n_times=entry["n_times"],
        channels=channels,
        stretches=stretches,
        fingerprint=fingerprint,
        load_signal=partial(_load_signal, path, content, entry["position"], columns),
        load_speech=partial(_load_speech, path, content, entry["position"], entry["n_times"], stretches),
        speech_labels=("left", "right"),
        speech_fingerprint=digest(fingerprint, "speech"),
        story=entry["podcasts"][0] or None,
        speaker=entry["podcasts"][0] or None,
        audio=tuple(sorted(filter(None, entry["podcasts"]))),
        condition=entry["name"].rstrip("12"),
        talkers_deg=(-90.0, 90.0),
        dataset=RECORD.name,
        origin=str(path),
    )


def _load_signal(path: Path, content: str, position: int, columns: tuple[int, ...]) -> np.ndarray:
    mat = release.held_mat(path, content, _VARIABLES)
    return release.to_volts(matlab.as_arrays(mat["data"])[position], columns)


def _load_speech(path: Path, content: str, position: int, n_times: int, stretches: tuple[Stretch, ...]) -> list[Speech]:
    mat = release.held_mat(path, content, _VARIABLES)
    attended, ignored = (
        np.array(_envelope(mat, kind, position)[:n_times], dtype=np.float64) for kind in ("attended", "unattended")
    )
    return [
        Speech(label, envelope, mat["fs"], stretch.start_s, stretch.stop_s, offset_s=stretch.start_s)
        for stretch in stretches
        for label, envelope in ((stretch.label, attended), (OTHER_SIDE[stretch.label], ignored))
    ]
