"""The predictions table: one row per window."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from saad_dl.data.trial import Trial
from saad_dl.decoding import Prediction
from saad_dl.errors import UserError
from saad_dl.preprocessing.windows import Windows


def decision_columns(prediction: Prediction, own: Sequence[str], classes: Sequence[str]) -> dict[str, Any]:
    """`predicted`, `p_<class>` and any `r_<class>`, from columns ordered as the decoder's `own` classes."""
    proba = np.asarray(prediction.proba, float)
    if proba.ndim != 2 or proba.shape[1] != len(own) or not np.isfinite(proba).all():
        raise UserError(
            f"The model must give finite probabilities of shape (n_windows, {len(own)}); "
            f"it gave shape {proba.shape} with {np.count_nonzero(~np.isfinite(proba))} values not finite."
        )
    columns: dict[str, Any] = {"predicted": np.array(own, object)[proba.argmax(axis=1)]}
    for prefix, values, absent in (("p", proba, 0.0), ("r", prediction.correlations, np.nan)):
        for name in classes if values is not None else ():
            columns[f"{prefix}_{name}"] = values[:, own.index(name)] if name in own else absent  # type: ignore[index]
    return columns


def prediction_rows(
    windows: Windows, decisions: Mapping[str, Any], trials: Mapping[tuple[str, str], Trial], **identity: Any
) -> pd.DataFrame:
    """Rows for labelled windows. `identity` gives `model`, `fold` and `seed`."""
    conditions = [trials[piece.signal.subject, piece.signal.trial].condition for piece in windows.pieces]
    table = pd.DataFrame(
        {
            "model": identity["model"],
            "subject": windows.subjects,
            "trial": windows.trials,
            "fold": identity["fold"],
            "seed": identity["seed"],
            "window_s": windows.spec.window_s,
            "start_s": windows.start_s,
            "label": np.array(windows.spec.classes, object)[windows.y],
            **decisions,
        }
    )
    if any(trial.condition is not None for trial in trials.values()):
        table["condition"] = pd.array(np.array(conditions, object)[windows.piece], dtype="string")
    return table
