"""The cells of a CSV, TSV or xlsx file however it was saved, and numbers and times as people type them."""

import codecs
import csv
import datetime
import io
import logging
import math
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

from saad_dl.errors import UserError

MAX_BYTES = 20_000_000
MAX_ROWS = 50_000
_MAX_COLUMNS = 500
_MAX_TITLE_ROWS = 100
_INVISIBLE = re.compile(r"\x1b\[[0-9;]*m|[\x00-\x08\x0e-\x1f\xad\u200b\u200e\u200f\u202a-\u202e\u2060\ufeff]")
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
Line = tuple[int, list[str]]
HeaderScore = Callable[[list[str]], int]
_UNIT = re.compile(r"(?i)(?<=\d)\s*(?:s|secs?|seconds?|°|deg|degrees?)$")
_CLOCK = re.compile(r"(?:(\d+):(?=[0-5]?\d:))?(\d+):([0-5]?\d(?:[.,]\d+)?)")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,' ’])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
_PLAIN = re.compile(r"[-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?")


@dataclass(frozen=True)
class Cells:
    """A header and the non-empty rows below it, each with its line number. A workbook has no delimiter."""

    header: list[str]
    rows: list[Line]
    delimiter: str | None


def _too_large(path: Path) -> UserError:
    return UserError(
        f"{path} is too large for a trial table: the limit is {MAX_ROWS:,} rows and {MAX_BYTES // 10**6} MB. "
        "It needs one row per labelled stretch, not per window or sample."
    )


def _clean(cell: str) -> str:
    text = _INVISIBLE.sub("", unicodedata.normalize("NFC", cell)).strip()
    # Spreadsheets protect leading zeros as ="007" or '007.
    protected = re.fullmatch(r"=\"(.*)\"|'(\d+)", text)
    return (protected[1] or protected[2] or "") if protected else text


def _decode(content: bytes, path: Path, encoding: str | None) -> str:
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark)), None)
    if not (marked or encoding) and content.count(0) > len(content) // 4:
        marked = "utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"
    try:
        return content.decode(marked or encoding or "utf-8")
    except LookupError as error:
        raise UserError(f"data.encoding={encoding} is unknown. Examples: utf-8, cp1250, gbk.") from error
    except UnicodeError as error:
        if marked or encoding:
            raise UserError(
                f"{path} is not valid {marked or encoding} text. Save it as UTF-8, or mend data.encoding."
            ) from error
        if isinstance(error, UnicodeDecodeError) and not content.decode("utf-8", "ignore").isascii():
            line = content.count(b"\n", 0, error.start) + 1
            raise UserError(
                f"{path}, line {line}: a character is not UTF-8, though others are. Retype it, or set data.encoding."
            ) from error
    logging.getLogger(__name__).warning(
        f"{path.name} is not UTF-8 and was read as Windows-1252; set data.encoding if names look wrong."
    )
    return content.decode("cp1252", errors="replace")


def _text_lines(text: str, delimiter: str, path: Path) -> Iterator[Line]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    number, quote_is_open = 1, text.count('"') % 2 == 1
    try:
        for cells in reader:
            if quote_is_open and any("\n" in cell and cell.count(delimiter) > 1 for cell in cells):
                raise csv.Error("a quotation mark is never closed")
            yield number, [_clean(cell) for cell in cells]
            number = reader.line_num + 1
    except csv.Error as error:
        raise UserError(f"{path}, line {number}: not valid CSV ({error}). Mend it or save it anew.") from error


def _cell_text(value: Any, number_format: str) -> str:
    if value is None:
        return ""
    if isinstance(value, datetime.time):
        value = datetime.datetime.combine(datetime.date.min, value) - datetime.datetime.min
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        # Excel stores a typed 1:30 as an hour and a half. Take what the cell shows.
        if "s" not in number_format.lower() and not seconds:
            minutes, seconds = divmod(minutes, 60)
        return f"{minutes:.0f}:{seconds:09.6f}".rstrip("0").rstrip(".")
    if isinstance(value, int | float) and not isinstance(value, bool) and float(value).is_integer():
        return str(int(value)).zfill(len(number_format) if set(number_format) == {"0"} else 0)
    return _clean(str(value))


def _sheet_lines(sheet: Any, formulas: Any, path: Path) -> list[Line]:
    if sheet.max_row > MAX_ROWS + _MAX_TITLE_ROWS:
        raise _too_large(path)
    grid = []
    for cells in sheet.iter_rows(max_col=min(sheet.max_column, _MAX_COLUMNS)):
        grid.append([_cell_text(cell.value, cell.number_format or "") for cell in cells])
        for column, cell in enumerate(cells if formulas else ()):
            # Keep the text of a formula that was never calculated, lest it pass for an empty cell.
            if cell.value is None and cell.data_type == "n" and formulas[cell.coordinate].data_type == "f":
                grid[-1][column] = f"={str(formulas[cell.coordinate].value).lstrip('=')}"
    for merged in sheet.merged_cells.ranges:
        if merged.min_col <= _MAX_COLUMNS:
            for row in grid[merged.min_row : merged.max_row]:
                row[merged.min_col - 1] = grid[merged.min_row - 1][merged.min_col - 1]
    return list(enumerate(grid, 1))


def _workbook_sheets(content: bytes, path: Path, wanted: str | int | None) -> dict[str, list[Line]]:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(member.file_size for member in archive.infolist()) > 3 * MAX_BYTES:
                raise _too_large(path)
            parts = [archive.read(name) for name in archive.namelist() if name.startswith("xl/worksheets/")]
        if any(part.count(b"</row>") > MAX_ROWS + _MAX_TITLE_ROWS for part in parts):
            raise _too_large(path)
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(content), data_only=True)
            has_formulas = any(re.search(rb"<f[ >]", part) for part in parts)
            formulas = openpyxl.load_workbook(io.BytesIO(content)) if has_formulas else None
    except UserError:
        raise
    except Exception as error:
        raise UserError(f"Cannot read {path} as an xlsx workbook ({error}). Save it as xlsx or CSV.") from error
    sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    if wanted is not None:
        sheets = [sheet for sheet in book.worksheets if sheet.title.lower() == str(wanted).lower()]
        sheets = sheets or [sheet for number, sheet in enumerate(book.worksheets, 1) if number == wanted]
        if not sheets:
            raise UserError(f"data.sheet={wanted} is not in {path}. Sheets: {', '.join(book.sheetnames)}.")
    return {sheet.title: _sheet_lines(sheet, formulas and formulas[sheet.title], path) for sheet in sheets}


def _find_header(lines: Iterable[Line], score: HeaderScore) -> tuple[int, Line]:
    """The first of the opening lines that scores best as a header, and its score."""
    opening = islice((line for line in lines if any(line[1])), _MAX_TITLE_ROWS)
    return max(((score(line[1]), line) for line in opening), key=lambda pair: pair[0], default=(0, (0, [])))


def _read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise UserError(f"Cannot read data.table={path} ({error.strerror}). Name a CSV, TSV or xlsx file.") from error
    if len(content) > MAX_BYTES:
        raise _too_large(path)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise UserError(f"{path} is an old or password-protected Excel file. Save it as xlsx or CSV.")
    return content


def read_cells(path: Path, score: HeaderScore, *, sheet: str | int | None = None, encoding: str | None = None) -> Cells:
    """Read a table, finding its encoding, delimiter, sheet and header.

    `score` tells how many of the required columns a row names; the best row is the header.
    """
    content = _read_bytes(path)
    lines: Iterable[Line]
    if content.startswith(b"PK\x03\x04"):
        sheets = _workbook_sheets(content, path, sheet)
        scores = {title: _find_header(lines, score)[0] for title, lines in sheets.items()}
        best = [title for title in sheets if scores[title] == max(scores.values())]
        if len(best) > 1 and scores[best[0]]:
            raise UserError(f"{path} has a table on several sheets: {', '.join(best)}. Set data.sheet.")
        delimiter, lines = None, sheets[best[0]] if best else []
        header = _find_header(lines, score)[1]
    else:
        text = _decode(content, path, encoding)
        opening = text.lstrip()[:100_000].replace('"', "")
        delimiter = max(",;\t|", key=lambda mark: _find_header(_text_lines(opening, mark, path), score)[0])
        header = _find_header(_text_lines(text, delimiter, path), score)[1]
        lines = _text_lines(text, delimiter, path)
    rows = list(islice((line for line in lines if line[0] > header[0] and any(line[1])), MAX_ROWS + 1))
    if len(rows) > MAX_ROWS:
        raise _too_large(path)
    return Cells(header[1], rows, delimiter)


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
