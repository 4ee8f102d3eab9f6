"""Fit or restore a cleaner by the name of its method."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from typing import Any

import numpy as np

from saad_dl.data.trial import Channel
from saad_dl.errors import UserError, check_choice, suggestion
from saad_dl.preprocessing.artifacts.cleaner import Cleaner, FixedCleaner, Training
from saad_dl.preprocessing.artifacts.components import fit_cca, fit_ica
from saad_dl.preprocessing.artifacts.mwf import fit_mwf
from saad_dl.preprocessing.artifacts.regression import AdaptiveCleaner, fit_eog_regression

_FITS: dict[str, Callable[..., Cleaner]] = {
    "mwf": fit_mwf,
    "ica": fit_ica,
    "eog_regression": fit_eog_regression,
    "cca": fit_cca,
}
METHODS = tuple(_FITS)


def fit_cleaner(
    method: str,
    eeg: Sequence[np.ndarray],
    eog: Sequence[np.ndarray],
    sfreq: float,
    channels: Sequence[Channel],
    **options: Any,
) -> Cleaner:
    """Fit artifact removal on one subject's training data. The same data give the same cleaner.

    Parameters
    ----------
    method
        "mwf" (`fit_mwf`), "ica" (`fit_ica`) or "eog_regression" (`fit_eog_regression`) for the eyes; "cca"
        (`fit_cca`) for muscle. Those functions describe the methods and their `options`.
    eeg
        Filtered stretches, each `(n_chans, n_times)`, of any rank. They may be memory-mapped.
    eog
        For each stretch `(n_eog, n_times)`. Where `n_eog` is 0, frontal channels stand in, with a warning.
    channels
        The electrodes of the rows of `eeg`.
    """
    check_choice("artifacts", method, METHODS)
    known = list(inspect.signature(_FITS[method]).parameters)[1:]
    if unknown := [key for key in options if key not in known]:
        raise UserError(
            f"Artifact removal by {method} has no option '{unknown[0]}'.{suggestion(unknown[0], known)} "
            f"Options: {', '.join(known)}."
        )
    return _FITS[method](Training(method, eeg, eog, sfreq, channels), **options)


def cleaner_from_state(method: str, state: Mapping[str, np.ndarray]) -> Cleaner:
    """Restore a cleaner from its `get_state()`."""
    check_choice("artifacts", method, METHODS)
    kind = AdaptiveCleaner if method == "eog_regression" else FixedCleaner
    names = [field.name for field in fields(kind)]
    if missing := [name for name in names if name not in state]:
        raise UserError(f"The saved {method} artifact filter lacks {', '.join(missing)}. Train it again.")
    return kind(**{name: np.array(state[name], order="C") for name in names})
