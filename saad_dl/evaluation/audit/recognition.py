"""Can trials be told apart in these recordings? A fixed probe, which needs no good decoder.

A network that is small or briefly trained may not learn a fingerprint that a longer fit would use. The probe
asks the data instead: from the power of each channel and band, it names the trial of a held-out window.
"""

import warnings
from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd

from saad_dl.evaluation.audit.estimates import Estimate, balanced_accuracy
from saad_dl.preprocessing.windows import Windows
from saad_dl.runs.jobs import FoldData
from saad_dl.runs.plan import Plan

_BAND_EDGES_HZ = (4, 8, 10.5, 13, 20, 30)
_MOST_WINDOWS_PER_TRIAL = 200
_LEAST_WINDOWS = 3
# Dependence within a trial is what the probe looks for. Without it, pieces this long are the independent units.
_PIECE_S = 5


def recognition(plan: Plan) -> Estimate | None:
    """The accuracy that recognising trials alone would give, on any labels; None if it would give nothing away.

    `plan` has one fold within trials. A trial competes only with the subject's others of its class, so
    attention cannot help. Trials that hold several classes are left out: to know them is not to know the label.
    """
    labels = {trial.key: {stretch.label for stretch in trial.stretches} for trial in plan.trials}
    label_of = {key: own.pop() for key, own in labels.items() if len(own) == 1}
    tables = []
    for subject in dict.fromkeys(subject for subject, _ in label_of):
        fold = plan.folds[0].of_subject(subject)
        data, spec = FoldData.fit(plan, fold), plan.spec(fold, plan.windows_s[0])
        train, test = (_thinned(data.windows(role, spec)) for role in ("train", "test"))
        if not len(train) or not len(test):
            continue
        known, asked, n_known = _log_power(train), _log_power(test), Counter(train.trials)
        for label in spec.classes:
            names = [name for name, n in n_known.items() if label_of.get((subject, name)) == label]
            names = [name for name in names if n_known[name] >= _LEAST_WINDOWS]
            taught, own = np.isin(train.trials, names), np.isin(test.trials, names)
            if len(names) > 1 and own.any():
                named = _recognise(known[taught], train.trials[taught], asked[own])
                trial, start_s = test.trials[own], test.start_s[own]
                pieces = [f"{name}\t{time_s // _PIECE_S}" for name, time_s in zip(trial, start_s, strict=True)]
                columns = {"trial": pieces, "start_s": start_s, "label": trial, "predicted": named}
                tables.append(pd.DataFrame(columns).assign(subject=subject, true_label=label))
    hits = balanced_accuracy(pd.concat(tables), within=("true_label",)) if tables else None
    if hits is None:
        return None
    # A window whose trial is recognised gets its label, and any other a guess.
    chance = 1 / len(plan.classes)
    scale = (1 - chance) / (1 - hits.null)
    return Estimate(chance + scale * (hits.value - hits.null), chance, scale * hits.residuals, scale * hits.least_error)


def _thinned(windows: Windows) -> Windows:
    step = max(len(windows) // (_MOST_WINDOWS_PER_TRIAL * max(len(set(windows.trials)), 1)), 1)
    return replace(windows, piece=windows.piece[::step], start=windows.start[::step], start_s=windows.start_s[::step])


def _log_power(windows: Windows) -> np.ndarray:
    """`(n_windows, n_chans * n_bands)`."""
    from scipy.signal import periodogram

    parts = []
    for chunk in windows.chunks():
        hz, power = periodogram(chunk, windows.spec.sfreq, "hann", detrend=False)
        band = np.digitize(hz, _BAND_EDGES_HZ)
        parts.append((power @ (band[:, None] == np.unique(band))).reshape(len(chunk), -1))
    power = np.concatenate(parts)
    return np.log(np.maximum(power, np.finfo(power.dtype).tiny))


def _recognise(known: np.ndarray, trials: np.ndarray, asked: np.ndarray) -> np.ndarray:
    """The trial of each row of `asked`, by shrinkage LDA."""
    from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

    n_trials = len(set(trials))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        lda = LinearDiscriminantAnalysis("lsqr", "auto", priors=np.full(n_trials, 1 / n_trials))
        return lda.fit(known, trials.astype(str)).predict(asked)
