"""Smooth a model's predictions in every variant that the settings ask for, and score the result."""

from dataclasses import asdict, dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from saad_dl.experiment.analysis.emission_fit import fit_emissions
from saad_dl.experiment.analysis.score_sequences import DECODER_KEYS, ScoreSequences
from saad_dl.experiment.analysis.smoothing_settings import HMM_SMOOTHERS, NON_CAUSAL, SmoothingSettings, Variant
from saad_dl.metrics import switch_metrics
from saad_dl.smoothing.artificial import permuted_labels, rotate_states, spliced_order
from saad_dl.smoothing.emissions import softmax
from saad_dl.smoothing.sequences import smooth_sequences

SMOOTHING_COLUMNS = [
    *("model", "smoother", "subject", "window_s", "accuracy", "switch_time_s", "all_windows_accuracy"),
    *(
        "n_switches",
        "n_missed",
        "varied",
        "p_switch",
        "switch_every_s",
        "accuracy_shift",
        "switches",
        "emissions",
    ),
]
_TRACE_WINDOWS = 600


@dataclass(frozen=True)
class _Experiment:
    """Windows ready to smooth. `switches` is "recorded", "permuted" or "spliced"."""

    keys: pd.DataFrame
    first: np.ndarray
    label: np.ndarray
    raw: np.ndarray
    log_emission: np.ndarray
    switches: str = "recorded"


def smoothing_rows(
    test: ScoreSequences, validation: ScoreSequences | None, settings: SmoothingSettings
) -> pd.DataFrame:
    """Rows of smoothing.csv, less `model`, for one model and window length: folds pooled, seeds averaged."""
    rows, step_s = [], test.step_s
    fitted_shift = None
    for variant in settings.variants(test.window_s, len(test.classes)):
        if (shift := variant.accuracy_shift) != fitted_shift:
            shifted, fitted_shift = test.shifted(shift), shift
            log_emission, sources = fit_emissions(shifted, validation and validation.shifted(shift), settings.emissions)
        experiment = _experiment(shifted, log_emission, variant)
        if not len(experiment.label):
            continue
        runs = experiment.keys.groupby(["subject", "seed"], observed=True).indices
        for name in dict.fromkeys(["raw", *settings.smoothers]):
            if variant.varied == "p_switch" and name not in HMM_SMOOTHERS:
                continue
            decided = experiment.raw if name == "raw" else _weights(experiment, name, variant, settings).argmax(axis=1)
            for (subject, _), run in runs.items():
                scored = switch_metrics(
                    experiment.label[run],
                    decided[run],
                    step_s,
                    experiment.first[run],
                    causal=name not in NON_CAUSAL,
                )
                rows.append(
                    {"smoother": name, "subject": subject, "window_s": test.window_s}
                    | asdict(scored)
                    | asdict(variant)
                    | {
                        "p_switch": variant.p_switch if name in HMM_SMOOTHERS else None,
                        "switches": experiment.switches,
                        "emissions": None if name == "raw" else " and ".join(sorted(sources[subject])),
                    }
                )
    columns = SMOOTHING_COLUMNS[1:]
    measures = ["accuracy", "switch_time_s", "all_windows_accuracy", "n_switches", "n_missed"]
    table = pd.DataFrame(rows, columns=columns).astype(
        dict.fromkeys([*measures, "p_switch", "switch_every_s", "accuracy_shift"], float)
    )
    keys = [column for column in columns if column not in measures]
    return table.groupby(keys, sort=False, dropna=False, as_index=False)[measures].mean()[columns]


def trace_rows(
    test: ScoreSequences, validation: ScoreSequences | None, settings: SmoothingSettings, subject: str
) -> pd.DataFrame:
    """Raw and smoothed weights over one of a subject's trials, one row per smoother, window and class.

    The trial is the first longest one whose label changes, or the first longest: it is not chosen by result.
    """
    variant = settings.variants(test.window_s, len(test.classes))[0]
    log_emission = fit_emissions(test, validation, settings.emissions)[0] if settings.smoothers else test.log_proba
    whole = _experiment(test, log_emission, variant)
    is_spliced = whole.switches == "spliced"
    keys = ["subject", "seed"] if is_spliced else [*DECODER_KEYS, "trial"]
    trial = whole.keys.groupby(keys, observed=True).ngroup().to_numpy()
    own = (whole.keys["subject"] == subject).to_numpy()
    if not own.any():
        return pd.DataFrame()
    switch = np.append(False, (np.diff(whole.label) != 0) & (np.diff(trial) == 0))
    lengths, has_switch = np.bincount(trial, own), np.bincount(trial, own & switch) > 0
    rows = np.flatnonzero(trial == np.argmax(lengths + has_switch * len(trial)))
    if len(rows) < 2:
        return pd.DataFrame()
    one = _take(whole, rows)
    start = int(np.clip(switch[rows].argmax() - _TRACE_WINDOWS // 2, 0, max(len(rows) - _TRACE_WINDOWS, 0)))
    shown = slice(start, start + _TRACE_WINDOWS)
    time_s = np.arange(len(rows)) * test.step_s if is_spliced else one.keys["start_s"].to_numpy()
    shared = {
        "subject": subject,
        "trial": None if is_spliced else one.keys["trial"].iloc[0],
        "switches": one.switches,
        "window_s": test.window_s,
        "start_s": time_s[shown],
        "after_gap": one.first[shown],
        "label": np.array(test.classes)[one.label[shown]],
    }
    # A classifier's raw trace is its own output, before any calibration.
    raw = whole if test.correlations is not None else _experiment(test, test.log_proba, variant)
    tables = []
    for name in dict.fromkeys(["raw", *settings.smoothers]):
        weights = softmax(raw.log_emission[rows]) if name == "raw" else _weights(one, name, variant, settings)
        tables += [
            pd.DataFrame({"smoother": name, **shared, "class": talker, "weight": weights[shown, index]})
            for index, talker in enumerate(test.classes)
        ]
    return pd.concat(tables, ignore_index=True)


def _weights(experiment: _Experiment, name: str, variant: Variant, settings: SmoothingSettings) -> np.ndarray:
    smoother = partial(settings.smooth, name, variant.p_switch)
    return smooth_sequences(smoother, experiment.log_emission, experiment.first)


def _take(whole: _Experiment, rows: np.ndarray) -> _Experiment:
    arrays = (whole.first, whole.label, whole.raw, whole.log_emission)
    first, label, raw, log_emission = (array[rows] for array in arrays)
    return _Experiment(whole.keys.iloc[rows], first, label, raw, log_emission, whole.switches)


def _experiment(test: ScoreSequences, log_emission: np.ndarray, variant: Variant) -> _Experiment:
    recorded = _Experiment(test.keys, test.first, test.label, test.predicted, log_emission)
    if variant.switch_every_s is None:
        return recorded
    every, n_classes = max(round(variant.switch_every_s / test.step_s), 1), len(test.classes)
    if test.correlations is not None:
        label = permuted_labels(test.label, test.first, n_classes, every)
        steps = label - test.label
        raw = (test.predicted + steps) % n_classes
        return _Experiment(test.keys, test.first, label, raw, rotate_states(log_emission, steps), "permuted")
    parts = [rows[spliced_order(test.label[rows], every)] for rows in test.groups("subject", "seed").values()]
    first = np.concatenate([np.arange(len(part)) == 0 for part in parts])
    return replace(_take(recorded, np.concatenate(parts)), first=first, switches="spliced")
