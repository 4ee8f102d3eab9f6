"""From a recording's annotations and trigger codes to labelled stretches."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from saad_dl.data.trial import Stretch, checked_stretches, listed, normalise_label
from saad_dl.errors import UserError

EVENTS_EXAMPLE = "'data.events={T1:left,T2:right}'"


class Marker(NamedTuple):
    """An annotation or a trigger code, timed from the recording's first sample."""

    onset_s: float
    duration_s: float
    text: str


def annotations_of(raw: Any) -> list[Marker]:
    """The annotations of an MNE Raw."""
    found = raw.annotations
    return [
        Marker(round(float(onset - raw.first_time), 9), float(np.nan_to_num(duration)), str(text))
        for onset, duration, text in zip(found.onset, found.duration, found.description, strict=True)
    ]


def triggers_of(raw: Any) -> list[Marker]:
    """A marker for each step of a trigger channel to a code other than zero."""
    markers = []
    for row, kind in enumerate(raw.get_channel_types()):
        if kind == "stim":
            codes = np.nan_to_num(raw.get_data(picks=[row], verbose="error")[0]).round().astype(np.int64)
            if raw.ch_names[row].lower() == "status":
                codes &= 0xFFFF  # BioSemi keeps the amplifier's state in the higher bits.
            steps = np.flatnonzero((np.diff(codes, prepend=0) != 0) & (codes != 0))
            markers += [Marker(float(step / raw.info["sfreq"]), 0.0, str(codes[step])) for step in steps]
    return markers


def bad_spans(markers: Iterable[Marker]) -> list[tuple[float, float]]:
    """The times marked `BAD_...`, and as spans of no length the seams where data were cut or joined."""
    spans = []
    for onset_s, duration_s, text in markers:
        if text.lower().startswith("bad"):
            spans.append((onset_s, round(onset_s + duration_s, 9)))
        elif text.lower() in ("boundary", "edge boundary", "new segment/"):
            spans.append((onset_s, onset_s))
    return spans


def _squeezed(text: str) -> str:
    return re.sub(r"^(\d+)\.0+$", r"\1", "".join(text.split()).lower())


class EventLabels:
    """Which markers start which class.

    Parameters
    ----------
    events
        Maps a marker's text or code to a label, or to None for a marker that only ends a stretch. Letter case
        and spaces do not matter; `1` and `S1` both find BrainVision's `Stimulus/S  1`.
    duration_s
        How long a stretch lasts: seconds, or "next" for up to the next marker in `events`. By default, as
        long as its annotation.
    """

    def __init__(self, events: Mapping[Any, Any], duration_s: float | str | None = None) -> None:
        if not isinstance(events, Mapping) or all(label is None for label in events.values()):
            raise UserError(f"data.events={events} must map markers to labels, as in {EVENTS_EXAMPLE}.")
        for key, label in events.items():
            if isinstance(label, list | tuple | Mapping) or not str(label).strip():
                raise UserError(f"data.events: {key} must map to one label, as in {EVENTS_EXAMPLE}.")
        is_length = isinstance(duration_s, int | float) and not isinstance(duration_s, bool)
        if duration_s not in (None, "next") and not (is_length and float(duration_s) > 0):
            raise UserError(f"data.duration_s={duration_s} must be a positive number of seconds, or next.")
        self.labels = {str(key): None if label is None else normalise_label(label) for key, label in events.items()}
        self.duration_s = duration_s
        self._by_squeezed = {_squeezed(key): key for key in self.labels}

    def key_of(self, text: str) -> str | None:
        """The key of `events` that a marker's text answers to."""
        if text in self.labels:
            return text
        whole = _squeezed(text)
        last = whole.rpartition("/")[2]
        code = re.fullmatch(r"stimulus/s0*(\d+)", whole)
        spellings = (whole, last, code[1] if code else "")
        return next((self._by_squeezed[text] for text in spellings if text in self._by_squeezed), None)

    def match(self, markers: Iterable[Marker]) -> list[Marker]:
        """The markers that `events` names, in order, each with its key as text."""
        keyed = ((marker, self.key_of(marker.text)) for marker in markers)
        return sorted({marker._replace(text=key) for marker, key in keyed if key is not None})

    def stretches(self, matched: Sequence[Marker], n_times: int, sfreq: float, source: str) -> tuple[Stretch, ...]:
        """The stretches that the markers from `match` start."""
        last_s = n_times / sfreq
        onsets = np.array([marker.onset_s for marker in matched] + [np.inf])
        found: list[Stretch] = []
        for onset_s, duration_s, key in matched:
            if (label := self.labels[key]) is None:
                continue
            if self.duration_s is not None:
                length_s = np.inf if self.duration_s == "next" else float(self.duration_s)
                stop_s = min(onset_s + length_s, float(onsets[np.searchsorted(onsets, onset_s, "right")]))
            elif duration_s * sfreq > 1.5:
                stop_s = onset_s + duration_s
            else:
                raise UserError(
                    f"{source}: the marker {key} at {onset_s:g} s has no duration. Set data.duration_s to "
                    "the seconds that each stretch lasts, or to next for up to the next marker."
                )
            stretch = Stretch(max(onset_s, 0.0), min(round(stop_s, 9), last_s), label)
            if found and found[-1].label == label and stretch.start_s < found[-1].stop_s - 1 / sfreq:
                found[-1] = replace(found[-1], stop_s=max(found[-1].stop_s, stretch.stop_s))
            elif stretch.start_s < stretch.stop_s:
                found.append(stretch)
        return checked_stretches(found, 0.0, last_s, sfreq, source)


def markers_found(texts: Iterable[str]) -> str:
    """A sentence that lists the markers a user can choose from."""
    names = listed(texts, 20)
    return f"Markers found: {names}." if names else "There are no markers at all; use data.table instead."
