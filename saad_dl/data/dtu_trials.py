"""DTU's trial table, `expinfo`, and where its trials lie among the events of a recording."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from saad_dl.data import matlab
from saad_dl.data.matlab import LayoutError
from saad_dl.data.release import stimulus_name

TRIAL_S = 50.0
END_CODE = 191
SEXES = ("male", "female")

_CODINGS: dict[str, tuple[Any, ...]] = {
    "attend_lr": ("left", "right"),
    "attend_mf": SEXES,
    "acoustic_condition": ("anechoic", "mild_reverberation", "strong_reverberation"),
    "n_speakers": (1, 2),
}
# By acoustic condition. These are known from one subject, so they only serve as a check.
_TWO_TALKER_CODES = {
    ("male", "left"): (141, 137, 240),
    ("male", "right"): (160, 132, 248),
    ("female", "left"): (192, 133, 224),
    ("female", "right"): (135, 150, 131),
}
_SINGLE_TALKER_CODES = {"left": 252, "right": 254}
# End markers come a few samples early.
_END_TOLERANCE_S = 0.1


class Row(NamedTuple):
    """A row of `expinfo`. `side` and `sex` are the attended talker's; wavs are names without `.wav`."""

    side: str
    sex: str
    condition: str
    n_talkers: int
    attended_wav: str
    ignored_wav: str
    trigger: int

    @property
    def usual_trigger(self) -> int:
        """The onset code that goes with these labels."""
        if self.n_talkers == 1:
            return _SINGLE_TALKER_CODES[self.side]
        return _TWO_TALKER_CODES[self.sex, self.side][_CODINGS["acoustic_condition"].index(self.condition)]


class Cut(NamedTuple):
    """A trial's samples, counted from 0, and what is odd about it."""

    start: int
    stop: int
    flaw: str | None


def read_rows(path: Path) -> list[Row]:
    """Read and check the variable `expinfo`."""
    rows = []
    for number, stored in enumerate(matlab.read_table(path, "expinfo"), start=1):
        try:
            side, sex, condition, n_talkers = (_decode(stored, column) for column in _CODINGS)
            wavs = {talker: stimulus_name(matlab.text_field(stored, f"wavfile_{talker}")) for talker in SEXES}
            attended = wavs.pop(sex)
            ignored = wavs.popitem()[1] if n_talkers == 2 else ""
            trigger = int(matlab.number_field(stored, "trigger"))
        except LayoutError as error:
            raise LayoutError(f"in row {number} of expinfo, {error}") from error
        rows.append(Row(side, sex, condition, n_talkers, attended, ignored, trigger))
    return rows


def _decode(stored: dict[str, Any], column: str) -> Any:
    meanings, code = dict(enumerate(_CODINGS[column], start=1)), matlab.field(stored, column)
    if not isinstance(code, float) or code not in meanings:
        coding = ", ".join(str(n) if n == meaning else f"{n} ({meaning})" for n, meaning in meanings.items())
        found = f"{code:g}" if isinstance(code, float) else repr(code)
        raise LayoutError(f"{column} is {found}; known are {coding}")
    return meanings[int(code)]


def find_cuts(triggers: Sequence[int], events: Sequence[tuple[int, int]], sfreq: float, n_times: int) -> list[Cut]:
    """Match the trials' onset codes, in order, to `events`: (sample counted from 0, code) in time order."""
    length, tolerance = round(TRIAL_S * sfreq), _END_TOLERANCE_S * sfreq
    onsets = _match_onsets(triggers, events, length, tolerance)
    cuts: list[Cut] = []
    for onset, following in zip(onsets, [*onsets[1:], len(events)], strict=True):
        start = events[onset][0]
        if not 0 <= start < n_times:
            raise LayoutError(f"trial {len(cuts) + 1} starts at sample {start + 1}, outside the recording")
        stop = min(start + length, n_times, *(sample for sample, _ in events[following : following + 1]))
        end = next((sample for sample, code in events[onset:following] if code == END_CODE), None)
        if end is not None and end < start + length - tolerance:
            stop = min(stop, end)
        flaw = "were cut short of 50 s, where they end" if stop < start + length else None
        cuts.append(Cut(start, stop, "have no end marker and may have been aborted" if end is None else flaw))
    return cuts


def _match_onsets(
    triggers: Sequence[int], events: Sequence[tuple[int, int]], length: int, tolerance: float
) -> list[int]:
    """The event that starts each trial. A stray event can have any trial's code."""
    onsets: list[int] = []

    def code(event: int) -> int | None:
        return events[event][1] if event < len(events) else None

    def ends(end: int, onset: int) -> bool:
        return code(end) == END_CODE and abs(events[end][0] - events[onset][0] - length) <= tolerance

    def is_stray(event: int) -> bool:
        repeats = triggers[len(onsets) + 1 : len(onsets) + 2] == triggers[len(onsets) : len(onsets) + 1]
        if not repeats and code(event + 1) == code(event) and ends(event + 2, event + 1):
            return events[event + 1][0] - events[event][0] < length
        if not onsets or events[event][0] - events[onsets[-1]][0] >= length - tolerance:
            return False
        if END_CODE in map(code, range(onsets[-1], event)):
            return False
        # The trial before is still running, unless this event has an end marker of its own.
        return code(event + 1) != END_CODE or ends(event + 1, onsets[-1])

    for number, trigger in enumerate(triggers, start=1):
        candidates = range(onsets[-1] + 1 if onsets else 0, len(events))
        onset = next((event for event in candidates if code(event) == trigger and not is_stray(event)), None)
        if onset is None:
            raise LayoutError(f"the events lack the onset of trial {number}, code {trigger} in expinfo")
        onsets.append(onset)
    return onsets
