"""Numbers and times as people type them: `12,5`, `1 234.5`, `2:05`, `90°`."""

import math
import re
import unicodedata
from collections.abc import Iterable

_UNIT = re.compile(r"(?i)(?<=\d)\s*(?:s|secs?|seconds?|°|deg|degrees?)$")
_CLOCK = re.compile(r"(?:(\d+):(?=[0-5]?\d:))?(\d+):([0-5]?\d(?:[.,]\d+)?)")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,' ’])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
_PLAIN = re.compile(r"[-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?")


def _bare(text: str) -> str:
    return _UNIT.sub("", re.sub("[−–]", "-", unicodedata.normalize("NFKC", text)))


def decimal_marks(cells: Iterable[str], delimiter: str | None) -> set[str]:
    """The decimal marks of a table, judged from the numbers that can be read one way only."""
    numbers = [text for text in map(_bare, cells) if not _EITHER.fullmatch(text)]
    marks = {found[1] for text in numbers if (found := re.search(r"([.,])\d+$", text))}
    if delimiter is None:
        return marks | {"."}  # A workbook's numeric cells arrive with a point.
    return marks or ({".", ","} if delimiter == ";" else {"."})


def parse_number(text: str, marks: set[str], *, clock: bool = False) -> float:
    """Read a finite number; with `clock`, also `mm:ss` or `hh:mm:ss` as seconds. Raises ValueError."""
    text = _bare(text)
    if clock and (time := _CLOCK.fullmatch(text)):
        return round(3600 * int(time[1] or 0) + 60 * int(time[2]) + float(time[3].replace(",", ".")), 9)
    if either := _EITHER.fullmatch(text):
        if either[1] not in marks:
            raise ValueError(
                f"may mean {text.replace(either[1], '')} or a decimal. "
                "Use one decimal mark throughout, and no thousands separators"
            )
    elif grouped := _GROUPED.fullmatch(text):
        text = text.replace(grouped[1], "")
    if not _PLAIN.fullmatch(text) or not math.isfinite(value := float(text.replace(",", "."))):
        raise ValueError("is not a time. Write seconds or mm:ss" if clock else "is not a number. Write degrees")
    return value
