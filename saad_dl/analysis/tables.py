"""Tables on disk, as CSV or Parquet. Text stays text, and never runs as a spreadsheet formula."""

import csv
import re
from pathlib import Path

import pandas as pd
import pyarrow as pa

from saad_dl.errors import UserError
from saad_dl.storage import atomic_path

# CSV has no types, so these columns are text by name even when every entry looks like a number.
TEXT_COLUMNS = frozenset(
    {"model", "subject", "trial", "label", "predicted", "condition", "role", "story", "speaker", "file"}
    | {"smoother", "map", "channel", "source", "note", "first", "second", "term", "name", "run", "group"}
)
_FORMULA = re.compile(r"'*(\s*[=+\-@]|[\t\r])")
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_PLAIN_NUMBER = r"-?(inf|(0|[1-9][0-9]*)(\.[0-9]+)?([eE][+-]?[0-9]+)?)"
_ROWS_PER_WRITE = 100_000


def write_table(table: pd.DataFrame, path: Path | str) -> None:
    """Write CSV or Parquet, by suffix, atomically and without the index.

    In CSV, text that a spreadsheet would run gets a leading apostrophe, which `read_table` takes off.
    """
    path = Path(path)
    is_csv = _is_csv(path)
    with atomic_path(path) as temporary:
        if not is_csv:
            table.to_parquet(temporary, index=False)
            return
        with temporary.open("w", encoding="utf-8", newline="") as file:
            file.write(",".join(_text_cell(str(name)) for name in table.columns) + "\n")
            for first in range(0, len(table), _ROWS_PER_WRITE):
                columns = [_cells(column) for _, column in table.iloc[first : first + _ROWS_PER_WRITE].items()]
                file.writelines(",".join(row) + "\n" for row in zip(*columns, strict=True))


def read_table(path: Path | str) -> pd.DataFrame:
    """Read what `write_table` wrote."""
    path = Path(path)
    is_csv = _is_csv(path)
    try:
        return _read_csv(path) if is_csv else pd.read_parquet(path)
    except FileNotFoundError as error:
        raise UserError(f"{path} does not exist. Check the path, or repeat the run that writes it.") from error
    except (OSError, ValueError, csv.Error, pa.ArrowException) as error:
        raise UserError(f"{path} is not a readable table ({error}). Repeat the run that wrote it.") from error


def _is_csv(path: Path) -> bool:
    if path.suffix.lower() not in (".csv", ".parquet"):
        raise UserError(f"{path}: the name of a table must end in .csv or .parquet.")
    return path.suffix.lower() == ".csv"


def _text_cell(text: str) -> str:
    if _FORMULA.match(text) and not _NUMBER.fullmatch(text):
        text = "'" + text
    # Quotes also tell empty text from a missing value.
    return '"' + text.replace('"', '""') + '"' if not text or re.search(r'[,;"\t\r\n]', text) else text


def original_text(text: str) -> str:
    """Take off the apostrophe that keeps a spreadsheet from running `text`."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def _cells(column: pd.Series) -> list[str]:
    codes, values = pd.factorize(column)
    cells = [_text_cell(str(value)) if not pd.api.types.is_number(value) else str(value) for value in values]
    cells.append("")  # Missing values have the code -1.
    return [cells[code] for code in codes.tolist()]


def _read_csv(path: Path) -> pd.DataFrame:
    from pyarrow import csv as arrow_csv

    with path.open(encoding="utf-8-sig", newline="") as file:
        names = next(csv.reader(file), [])
    table = arrow_csv.read_csv(
        path,
        parse_options=arrow_csv.ParseOptions(newlines_in_values=True, ignore_empty_lines=len(names) > 1),
        convert_options=arrow_csv.ConvertOptions(
            column_types=dict.fromkeys(names, pa.string()),
            null_values=[""],
            strings_can_be_null=True,
            quoted_strings_can_be_null=False,
        ),
    ).to_pandas()
    return pd.DataFrame({original_text(name): _typed(name, column) for name, column in table.items()})


def _typed(name: str, column: pd.Series) -> pd.Series:
    present = column.dropna()
    complete = len(present) == len(column)
    if name not in TEXT_COLUMNS:
        if complete and len(column) and present.str.fullmatch(r"-?(0|[1-9][0-9]{0,17})").all():
            return column.astype("int64")
        if present.str.fullmatch(_PLAIN_NUMBER).all():
            return column.astype(float)
        if present.isin(["True", "False"]).all():
            return column.map({"True": True, "False": False})
    return column.map(original_text, na_action="ignore") if present.str.startswith("'").any() else column
