"""Fit each decoder's emissions on windows other than those that they will smooth."""

import numpy as np

from saad_dl.experiment.analysis.score_sequences import DECODER_KEYS, ScoreSequences
from saad_dl.smoothing.emissions import (
    FisherEmission,
    calibration_scale,
    fisher_z,
    independent_share,
    lag1_autocorrelation,
)

UNFITTED = "probabilities"
# Fewer windows than this say too little about a decoder's confidence.
_FEWEST_WINDOWS = 8


def fit_emissions(
    test: ScoreSequences, validation: ScoreSequences | None, kind: str
) -> tuple[np.ndarray, dict[str, set[str]]]:
    """Log-emissions `(n_windows, n_classes)` for `test`, and for each subject what they were fitted on.

    Where nothing fit for the purpose exists, the decoder's own probabilities are used.
    """
    log_emission = test.log_proba.copy()
    if kind == UNFITTED:
        fitted = []
    elif test.correlations is not None and kind in ("auto", "fisher_z"):
        fitted, scores = _fisher_scales(test, validation), fisher_z(test.correlations)
    else:
        fitted, scores = _calibrated_scales(test, validation, borrow=kind == "calibrated"), test.log_proba

    subjects = test.groups("subject")
    names = [UNFITTED, *dict.fromkeys(source for _, _, source in fitted)]
    source_of = np.zeros(len(log_emission), dtype=int)
    for rows, scale, source in fitted:
        log_emission[rows], source_of[rows] = scale * scores[rows], names.index(source)
    return log_emission, {key[0]: {names[i] for i in np.unique(source_of[rows])} for key, rows in subjects.items()}


def _fisher_scales(test: ScoreSequences, validation: ScoreSequences | None) -> list[tuple[np.ndarray, float, str]]:
    assert test.correlations is not None
    terms = FisherEmission.sums(test.correlations, test.label)
    total = terms.sum(axis=0)
    fitted = []

    def fit(rows: np.ndarray, sums: np.ndarray, source: str) -> None:
        if sums[0] >= _FEWEST_WINDOWS:
            fitted.append((rows, FisherEmission.from_sums(sums).scale, f"fisher_z on {source}"))

    # Later entries win: other subjects as in the paper, failing that validation, failing that other trials.
    subjects = test.groups("subject")
    if len(subjects) > 1:
        for rows in subjects.values():
            fit(rows, total - terms[rows].sum(axis=0), "other subjects")
        return fitted
    for rows in test.groups("trial").values():
        fit(rows, total - terms[rows].sum(axis=0), "other trials")
    if validation is not None and validation.correlations is not None:
        held_out = FisherEmission.sums(validation.correlations, validation.label)
        for rows, others, source in _validation_of(test, validation):
            fit(rows, held_out[others].sum(axis=0), source)
    return fitted


def _calibrated_scales(
    test: ScoreSequences, validation: ScoreSequences | None, borrow: bool
) -> list[tuple[np.ndarray, float, str]]:
    fitted = []
    covered = np.zeros(len(test.label), dtype=bool)
    if validation is not None:
        for rows, others, source in _validation_of(test, validation):
            fitted.append((rows, _tempered_scale(validation, others), f"calibrated on {source}"))
            covered[rows] = True
    if borrow:
        for rows in test.groups("subject").values():
            if not covered[rows].all() and len(covered) - len(rows) >= _FEWEST_WINDOWS:
                scale = _tempered_scale(test, np.delete(np.arange(len(covered)), rows))
                fitted.append((rows[~covered[rows]], scale, "calibrated on other subjects"))
    return fitted


def _validation_of(test: ScoreSequences, validation: ScoreSequences) -> list[tuple[np.ndarray, np.ndarray, str]]:
    """For each decoder its test rows and validation rows: the subject's own, or else the whole fold's."""
    own, of_fold = validation.groups(*DECODER_KEYS), validation.groups(*DECODER_KEYS[1:])
    pairs = []
    for key, rows in test.groups(*DECODER_KEYS).items():
        if len(own.get(key, ())) >= _FEWEST_WINDOWS:
            pairs.append((rows, own[key], "validation"))
        elif len(of_fold.get(key[1:], ())) >= _FEWEST_WINDOWS:
            pairs.append((rows, of_fold[key[1:]], "the fold's validation"))
    return pairs


def _tempered_scale(windows: ScoreSequences, rows: np.ndarray) -> float:
    scores, label = windows.log_proba[rows], windows.label[rows]
    autocorrelation = lag1_autocorrelation(scores[np.arange(len(rows)), label], label, windows.first[rows])
    return calibration_scale(scores, label) * independent_share(autocorrelation)
