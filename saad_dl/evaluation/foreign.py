"""Read the predictions of a decoder that was run elsewhere, in MATLAB say."""

import codecs
import csv
import io
import logging
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from saad_dl.analysis.tables import original_text
from saad_dl.data.trial import natural_key, normalise_label
from saad_dl.errors import UserError, suggestion
from saad_dl.smoothing.emissions import fisher_z, softmax

logger = logging.getLogger(__name__)

MAX_BYTES = 500_000_000
MAX_ROWS = 10_000_000
MAX_CLASSES = 32
_WINDOW_KEYS = ["model", "subject", "trial", "fold", "seed", "window_s", "start_s"]
_KNOWN = [*_WINDOW_KEYS, "label", "predicted", "condition"]
_NO_VALUE = ["", "nan", "na", "n/a", "<missing>", "<undefined>"]
_LAYOUT = "It needs subject, window_s, label, and p_<class>, r_<class> or predicted, with one row per window."


def read_predictions(path: Path | str, name: str | None = None) -> pd.DataFrame:
    """Read a CSV or Parquet file as a predictions table, filling in what it may leave out.

    The file has `subject`, `window_s` and `label`, and probabilities `p_<class>`, correlations `r_<class>` or
    only `predicted`. Without `start_s`, each trial's rows are taken as adjacent windows in time order.
    `name` names the model, or prefixes the names if the file has several; the default is the file's name.
    """
    path = Path(path).expanduser()
    cells, unknown = _named_columns(_read_cells(path), path)
    if "label" not in cells and "r_attended" in cells:
        cells["label"] = "attended"
    for column in ("subject", "window_s", "label"):
        if column not in cells:
            raise UserError(f"{path} has no column {column}.{suggestion(column, unknown)} {_LAYOUT}")
    if cells.empty:
        raise UserError(f"{path} has no rows. {_LAYOUT}")

    table = pd.DataFrame(index=cells.index)
    for column, default in (("model", name or path.stem), ("subject", ""), ("trial", "1")):
        table[column] = _text(cells[column], path) if column in cells else default
    if name and "model" in cells:
        table["model"] = name if table["model"].nunique() == 1 else f"{name}/" + table["model"]
    for column in ("fold", "seed"):
        table[column] = _codes(_text(cells[column], path)) if column in cells else 0
    table["window_s"] = _numbers(cells["window_s"], path, 1e-6, 1e6)
    if "start_s" in cells:
        table["start_s"] = _numbers(cells["start_s"], path, -1e12, 1e12)
    else:
        logger.warning("%s has no start_s, so each trial's rows are taken as adjacent windows.", path.name)
        place = table.groupby(["model", "subject", "trial", "seed", "window_s"]).cumcount()
        table["start_s"] = place * table["window_s"]
    _refuse(
        table.duplicated(_WINDOW_KEYS),
        path,
        "repeats an earlier window. Tell them apart by trial, fold or seed",
    )

    table["label"] = _labels(cells["label"], path)
    if "predicted" in cells:
        table["predicted"] = _labels(cells["predicted"], path)
    table = pd.concat(_with_scores(rows, cells.loc[rows.index], path) for _, rows in table.groupby("model", sort=False))
    if "condition" in cells:
        table["condition"] = _text(cells["condition"], path, required=False)
    return table.sort_index().reset_index(drop=True)


def _read_cells(path: Path) -> pd.DataFrame:
    import pyarrow.parquet as parquet

    too_large = UserError(
        f"{path} is too large: the limit is {MAX_ROWS:,} rows and {MAX_BYTES // 10**6} MB. Split it by model."
    )
    if not path.is_file():
        raise UserError(f"{path} is not a file. Name a CSV or Parquet table of predictions.")
    try:
        if path.stat().st_size > MAX_BYTES:
            raise too_large
        content = path.read_bytes()
        if content.startswith(b"PAR1"):
            if parquet.read_metadata(path).num_rows > MAX_ROWS:
                raise too_large
            return parquet.read_table(path).to_pandas(ignore_metadata=True)
        if content.startswith((b"MATLAB", b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            raise UserError(f"{path} is not CSV or Parquet. In MATLAB, save it with writetable(T, 'name.csv').")
        if content.count(b"\n") > MAX_ROWS + 1:
            raise too_large
        text = _decode(content).lstrip()
        delimiter = max(",;\t", key=text[:10_000].partition("\n")[0].count)
        # Without a header pandas neither renames repeated columns nor takes a surplus one as the index.
        cells = pd.read_csv(io.StringIO(text), sep=delimiter, header=None, dtype=str, keep_default_na=False)
    except UserError:
        raise
    except (OSError, ValueError, csv.Error, pa.ArrowException) as error:
        raise UserError(f"{path} is not a readable table ({str(error).strip()}). {_LAYOUT}") from error
    cells = cells.iloc[1:].set_axis(cells.iloc[0].tolist(), axis=1).reset_index(drop=True)
    return cells[(cells.fillna("") != "").any(axis=1)]


def _decode(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")


def _named_columns(cells: pd.DataFrame, path: Path) -> tuple[pd.DataFrame, list[str]]:
    """The columns that we know, under their one spelling, and the names of the others."""
    spellings = {column.replace("_", ""): column for column in _KNOWN}
    found: dict[str, pd.Series] = {}
    unknown = []
    for heading, column in cells.items():
        text = str(heading).strip().lower()
        is_score = text[:2] in ("p_", "r_")
        name = text[:2] + normalise_label(text[2:]) if is_score else spellings.get(re.sub(r"[\W_]", "", text))
        if name in found:
            raise UserError(f"{path} has two columns for {name}. Remove one.")
        if name:
            found[name] = column
        else:
            unknown.append(str(heading))
    return pd.DataFrame(found), unknown


def _refuse(bad: pd.Series, path: Path, problem: str) -> None:
    if bad.any():
        others = f" (and {bad.sum() - 1} more)" if bad.sum() > 1 else ""
        raise UserError(f"{path}: data row {int(bad.idxmax()) + 1}{others} {problem}.")


def _text(column: pd.Series, path: Path, required: bool = True) -> pd.Series:
    def spelled(value: object) -> str | None:
        # MATLAB stores subject 7 as the double 7.0.
        if isinstance(value, float | np.floating) and float(value).is_integer():
            return str(int(value))
        text = original_text(str(value).strip())
        return None if text in ("", "NaN", "<missing>", "<undefined>") else text

    text = column.map({value: spelled(value) for value in column.dropna().unique()}).astype(object)
    if required:
        _refuse(text.isna(), path, f"has no {column.name}. Fill it in, or remove the row")
    return text.infer_objects()


def _labels(column: pd.Series, path: Path) -> pd.Series:
    text = _text(column, path)
    return text.map({value: normalise_label(re.sub(r"^(-?\d+)[.,]0+$", r"\1", value)) for value in text.unique()})


def _codes(text: pd.Series) -> pd.Series:
    """Whole numbers as they are, and any other names numbered in order."""
    names = sorted(text.unique(), key=natural_key)
    whole = all(re.fullmatch(r"[0-9]{1,18}", name) for name in names)
    return text.map({name: int(name) if whole else place for place, name in enumerate(names)})


def _is_blank(column: pd.Series) -> bool:
    if pd.api.types.is_numeric_dtype(column):
        return bool(column.isna().all())
    return bool((column.isna() | column.astype(str).str.strip().str.lower().isin(_NO_VALUE)).all())


def _numbers(column: pd.Series, path: Path, low: float, high: float) -> pd.Series:
    numbers = column
    if pd.api.types.is_timedelta64_dtype(column):
        numbers = column.dt.total_seconds()
    elif column.dtype == np.float32 and column.name == "window_s":
        numbers = column.astype(str).astype(float)  # So that single(0.1) is the same length as 0.1.
    elif not pd.api.types.is_numeric_dtype(column):
        text = column.astype(str).str.strip().str.replace(",", ".")
        numbers = text.where(pd.to_numeric(text, errors="coerce").notna())
    numbers = numbers.astype(float)
    bad = ~numbers.between(low - 1e-9, high + 1e-9)
    if bad.any():
        problem = f"has {column.name}='{column[bad].iloc[0]}'. It must be a number from {low:g} to {high:g}"
        _refuse(bad, path, problem)
    return numbers.clip(low, high)


def _with_scores(rows: pd.DataFrame, cells: pd.DataFrame, path: Path) -> pd.DataFrame:
    """One model's rows with `predicted`, `p_<class>` and, if it has them, `r_<class>`."""
    proba, correlations = (
        pd.DataFrame(
            {
                column[2:]: _numbers(cells[column], path, low, 1)
                for column in cells.columns
                if column.startswith(prefix) and not _is_blank(cells[column])
            }
        )
        for prefix, low in (("p_", 0), ("r_", -1))
    )
    named = set(rows["label"].unique()) | set(rows["predicted"].unique() if "predicted" in rows else ())
    if proba.shape[1] == 1 and len(other := named - set(proba)) == 1:
        proba[other.pop()] = 1 - proba.iloc[:, 0]
    classes = sorted(set(proba) | set(correlations) or named, key=natural_key)
    if not 2 <= len(classes) <= MAX_CLASSES:
        raise UserError(f"{path} has {len(classes)} classes; 2 to {MAX_CLASSES} are possible. {_LAYOUT}")
    for prefix, scores in (("p_", proba), ("r_", correlations)):
        if len(scores) and (missing := sorted((named | set(classes)) - set(scores), key=natural_key)):
            raise UserError(
                f"{path} has the class {missing[0]} but no column {prefix}{missing[0]}. "
                f"Its score columns are for {', '.join(scores)}: spell label and predicted as they do."
            )

    if len(proba):
        total = proba.sum(axis=1)
        _refuse(
            (total - 1).abs() > 0.02,
            path,
            "has probabilities that do not sum to 1. Correlations go in r_<class>",
        )
        values = proba[classes].div(total, axis=0).to_numpy()
    elif len(correlations):
        values = softmax(fisher_z(correlations[classes]))
    elif "predicted" in rows:
        values = np.eye(len(classes))[pd.Index(classes).get_indexer(rows["predicted"])]
    else:
        raise UserError(f"{path} holds no decisions. {_LAYOUT}")
    added = {} if "predicted" in rows else {"predicted": np.array(classes)[values.argmax(axis=1)]}
    added |= {f"p_{name}": values[:, index] for index, name in enumerate(classes)}
    return rows.assign(**added, **{f"r_{name}": correlations[name] for name in classes if len(correlations)})
