"""Recordings of streamed samples, which MNE does not read: Lab Streaming Layer's XDF and OpenBCI's text.

XDF gives its stream of type EEG, or the one that `data.stream` names, in microvolts unless it declares a unit. The
other streams' markers go to the sample taken at their time, after clock offsets, drift and jitter. In OpenBCI's text,
`EXG Channel n` is EEG and `Marker Channel` the trigger channel; `data.montage` gives positions. A truncated file of
either kind is read as far as it goes.
"""

import io
import logging
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from saad_dl.data.io.pauses import stamped_seams
from saad_dl.data.trial import listed
from saad_dl.errors import UserError, import_extra, suggestion

if TYPE_CHECKING:
    from mne.io import BaseRaw

logger = logging.getLogger(__name__)

_TRIGGER = re.compile(r"(?i)marker|trig|^(?:stim?|trg|status)(?![a-z])")
_VOLTS = {"v": 1.0, "volt": 1.0, "mv": 1e-3, "millivolt": 1e-3, "nv": 1e-9, "nanovolt": 1e-9}
# A program that starts the recording can send its first marker just before the first sample arrives.
_EARLIEST_MARKER_S = -1.0


def _raw(signal: np.ndarray, names: Sequence[str], types: Sequence[str], sfreq: float, notes: list) -> "BaseRaw":
    """`notes` are (sample, text)."""
    import mne

    raw = mne.io.RawArray(signal, mne.create_info(list(names), sfreq, list(types), verbose="error"), verbose="error")
    marks = mne.Annotations([sample / sfreq for sample, _ in notes], 0, [text for _, text in notes])
    return raw.set_annotations(marks, verbose="error")


def _entry(node: Any, *keys: str) -> Any:
    """The first value below some tags of pyxdf's XML, or ""."""
    for key in keys:
        node = (node.get(key) or [""])[0] if isinstance(node, dict) else ""
    return node or ""


def _eeg_stream(streams: Sequence[dict], name: str | None, path: Path) -> dict:
    def info(stream: dict, key: str) -> str:
        return str(_entry(stream["info"], key)).strip()

    regular = [
        stream
        for stream in streams
        if float(info(stream, "nominal_srate")) and info(stream, "channel_format") != "string"
        if len(stream["time_stamps"]) > 1
    ]
    names = [info(stream, "name") for stream in regular]
    if name is None:
        found = [stream for stream in regular if info(stream, "type").lower() in ("eeg", "exg")]
    else:
        found = [stream for stream in regular if name in (info(stream, "name"), info(stream, "source_id"))]
    if len(found) == 1:
        return found[0]
    if not regular:
        raise UserError(f"{path} holds no stream of regular samples. It is damaged, or the EEG was not recorded.")
    problem = f"{len(found) or 'no'} streams {'of type EEG' if name is None else f'named {name}'}."
    choices = names if len(set(names)) == len(names) else [info(stream, "source_id") for stream in regular]
    raise UserError(
        f"{path} has {problem}{suggestion(name or '', choices)} Set data.stream to one of: {listed(choices, 20)}."
    )


def _stream_markers(stream: dict) -> Iterator[tuple[float, str]]:
    """The times and texts of a stream of markers; nothing for a stream of signals."""
    info, stamps_s, values = stream["info"], stream["time_stamps"], stream["time_series"]
    is_marked = _TRIGGER.search(_entry(info, "type")) or "event" in _entry(info, "type").lower()
    if _entry(info, "channel_format") == "string":
        for stamp_s, texts in zip(stamps_s, values, strict=True):
            yield from ((stamp_s, text.strip()) for text in texts if text.strip())
    elif not float(_entry(info, "nominal_srate")):
        if is_marked or values.shape[1] == 1:
            yield from ((stamp_s, f"{code:.15g}") for stamp_s, code in zip(stamps_s, values[:, 0], strict=True))
    elif is_marked:
        for sample in np.flatnonzero((np.diff(values[:, 0], prepend=0) != 0) & (values[:, 0] != 0)):
            yield stamps_s[sample], f"{values[sample, 0]:.15g}"


def read_xdf(path: Path, stream: str | None = None) -> "BaseRaw":
    """The EEG stream of an XDF file, or the one named `stream`, with the other streams' markers as annotations.

    All streams are brought to one clock. A marker goes to the sample that was taken at its time, by a line
    fitted to the samples' time stamps between pauses, so the amplifier's drift does not move it.
    """
    pyxdf = import_extra("pyxdf", "xdf", f"Reading {path.name}")
    # pyxdf's own smoothing of time stamps would spread any pause of under 500 samples over the whole file.
    streams, _ = pyxdf.load_xdf(path, dejitter_timestamps=False)
    eeg = _eeg_stream(streams, stream, path)
    stamps_s, sfreq = eeg["time_stamps"], float(_entry(eeg["info"], "nominal_srate"))
    seams = stamped_seams(stamps_s, sfreq)
    pieces = [np.arange(start, stop) for start, stop in pairwise([0, *seams, len(stamps_s)])]
    lines = [np.polynomial.Polynomial.fit(own, stamps_s[own], min(len(own) - 1, 1)) for own in pieces]
    taken_s = np.maximum.accumulate(np.concatenate([line(own) for line, own in zip(lines, pieces, strict=True)]))
    # Some programs declare a default rate, whatever the amplifier is set to.
    if abs((measured := 1 / np.median(np.diff(taken_s))) / sfreq - 1) > 0.1:
        logger.warning(f"{path.name} declares {sfreq:g} Hz, but is read at the {measured:.0f} Hz that it has.")
        sfreq = float(round(measured))

    markers = [marker for other in streams if other is not eeg for marker in _stream_markers(other)]
    inside = [(time_s, text) for time_s, text in markers if taken_s[0] + _EARLIEST_MARKER_S <= time_s <= taken_s[-1]]
    if outside := len(markers) - len(inside):
        logger.warning(f"{path.name}: {outside} of {len(markers)} markers lie before or after the EEG, and are lost.")
    notes = [(int(np.searchsorted(taken_s, time_s - 0.5 / sfreq)), text) for time_s, text in inside]

    signal = np.array(eeg["time_series"].T, float, order="C")
    described = (_entry(eeg["info"], "desc", "channels") or {}).get("channel", [])
    described = described if len(described) == len(signal) else [{}] * len(signal)
    names = [_entry(channel, "label") or _entry(channel, "name") or f"Ch{n}" for n, channel in enumerate(described, 1)]
    types = []
    for values, name, channel in zip(signal, names, described, strict=True):
        kind = _entry(channel, "type").lower()
        if _TRIGGER.search(kind) or _TRIGGER.search(name):
            types.append("stim")
        else:
            types.append("eog" if "eog" in kind else "eeg" if kind in ("", "eeg", "exg") else "misc")
            values *= _VOLTS.get(_entry(channel, "unit").lower().removesuffix("s"), 1e-6)
    return _raw(signal, names, types, sfreq, notes + [(seam, "boundary") for seam in seams])


def is_openbci(path: Path) -> bool:
    """Whether a file starts as those of OpenBCI's GUI do."""
    if path.suffix.lower() in (".txt", ".csv"):
        with suppress(OSError), path.open("rb") as file:
            return bool(re.match(rb'(?:\xef\xbb\xbf)?"?%(?:OpenBCI|OBCI)', file.read(16)))
    return False


def read_openbci(path: Path) -> "BaseRaw":
    """A text file of OpenBCI's GUI. Its EXG columns are the EEG, and its marker column is a trigger channel."""
    import pandas as pd

    content = path.read_bytes().removeprefix(b"\xef\xbb\xbf")
    head = re.match(rb'(?:\s*"?%.*\n)*\s*', content)[0]  # type: ignore[index]
    if not (rate := re.search(rb"(?i)Sample Rate *= *(\d+\.?\d*)", head)):
        raise UserError(f"{path} does not give its rate. Add a second line such as: %Sample Rate = 250 Hz")
    sfreq, body = float(rate[1]), content[len(head) :]
    if re.search(rb"(?m)^\d+(?:,0)?, -?\d+,\d+, ", body[:4096]):
        body = re.sub(rb"(?<=\d),(?=\d)", b".", body)  # The GUI wrote its computer's decimal commas.
    first = body[: body.find(b"\n")]
    separator = max((b",", b"\t", b";"), key=first.count)
    # A recording that was broken off ends within a line.
    if body.rstrip().rpartition(b"\n")[2].count(separator) < first.count(separator):
        body = body.rstrip().rpartition(b"\n")[0]
    is_named = first.lstrip(b'"')[:1].isalpha()
    options = {"sep": separator.decode(), "skipinitialspace": True, "index_col": False, "encoding": "latin-1"}
    table = pd.read_csv(io.BytesIO(body), header=0 if is_named else None, low_memory=False, **options)
    if not is_named:  # Before version 5: an index, the EEG, three auxiliary columns and the time.
        stated = re.search(rb"(?i)Number of channels *= *(\d+)", head)
        n_eeg = int(stated[1]) if stated else 4 if sfreq == 200 else 16 if table.shape[1] > 16 else 8
        names = ["Sample Index", *(f"EXG Channel {n}" for n in range(n_eeg)), *(f"Other {n}" for n in table)]
        table.columns = names[: table.shape[1]]
        table = table.rename(columns={table.columns[-1]: "Timestamp"} if table.shape[1] > n_eeg + 4 else {})
    is_exg = table.columns.str.match(r"(?i)E[XE]G")
    # Columns that were renamed after their electrodes are told apart by those names.
    types = pd.Series(np.where(is_exg | ~is_exg.any(), "eeg", "misc"), table.columns)
    types[table.columns.str.match("(?i)marker")] = "stim"
    numbers = table.apply(pd.to_numeric, errors="coerce").dropna(axis=1, how="all").astype(float)
    stamps = numbers["Timestamp"].to_numpy() if "Timestamp" in numbers else np.zeros(1)
    # Unix time comes in seconds or in milliseconds.
    seams = stamped_seams(stamps / (1e3 if stamps[0] > 1e11 else 1), sfreq) if stamps.min() > 1e9 else []
    signal, is_eeg = numbers.to_numpy().T.copy(), types[numbers.columns].to_numpy() == "eeg"
    signal[is_eeg] *= 1e-6
    for start in (0, *seams):
        # The board sends zeros first, which would be a step as large as the electrodes' offsets.
        if start + 1 < len(numbers) and not signal[is_eeg, start].any():
            signal[is_eeg, start] = signal[is_eeg, start + 1]
    return _raw(signal, numbers.columns, types[numbers.columns], sfreq, [(seam, "boundary") for seam in seams])
