"""Folds as the table of `folds.csv`, and back."""

from collections import defaultdict
from collections.abc import Sequence
from typing import TYPE_CHECKING

from saad_dl.errors import UserError
from saad_dl.splits.fold import Fold, Span
from saad_dl.splits.leaks import KNOWN_ROLES

if TYPE_CHECKING:
    import pandas as pd

COLUMNS = ["fold", *Span._fields]


def folds_to_table(folds: Sequence[Fold]) -> "pd.DataFrame":
    """Folds as the table of `folds.csv`.


    Parameters
    ----------
    folds
        Numbered from 0, in this order.

    Returns
    -------
    pandas.DataFrame
        One row per span: fold, subject, trial, role, and start_s and stop_s in seconds.
    """
    import pandas as pd

    rows = [(index, *span) for index, fold in enumerate(folds) for span in fold.spans]
    return pd.DataFrame(rows, columns=COLUMNS).astype({"fold": int, "start_s": float, "stop_s": float})


def folds_from_table(table: "pd.DataFrame") -> list[Fold]:
    """The inverse of `folds_to_table`.


    Parameters
    ----------
    table
        One row per span. Read a CSV file with `dtype=str, keep_default_na=False`, so that subject `007` stays
        `007` and times keep every digit.

    Returns
    -------
    list of Fold
        In the order of their numbers.
    """
    if missing := [column for column in COLUMNS if column not in table.columns]:
        raise UserError(f"The table of folds lacks {', '.join(missing)}. It needs {', '.join(COLUMNS)}.")
    spans = defaultdict(list)
    for row, (fold, subject, trial, role, start_s, stop_s) in enumerate(table[COLUMNS].to_numpy(object), 1):
        if role not in KNOWN_ROLES:
            raise UserError(f"Row {row} of the table of folds has role '{role}'. Roles: {', '.join(KNOWN_ROLES)}.")
        try:
            spans[float(fold)].append(Span(str(subject), str(trial), role, float(start_s), float(stop_s)))
        except (TypeError, ValueError) as error:
            raise UserError(
                f"Row {row} of the table of folds needs numbers for fold, start_s and stop_s ({error})."
            ) from error
    if set(spans) != set(range(len(spans))):
        raise UserError("The table of folds must number its folds 0, 1, 2 and so on, without a gap.")
    return [Fold(tuple(spans[index])) for index in range(len(spans))]
