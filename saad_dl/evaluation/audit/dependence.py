"""Are neighbouring scores alike, and what does that do to methods that take them as independent?"""

import itertools
from typing import Any

import numpy as np
import pandas as pd

from saad_dl.analysis.score_sequences import ScoreSequences, classes_in
from saad_dl.evaluation.audit.estimates import ALPHA, units_of
from saad_dl.evaluation.audit.refits import audited_window
from saad_dl.metrics import mesd, score_table
from saad_dl.metrics.accuracy import distinct_windows
from saad_dl.smoothing import forward, independent_share, lag1_autocorrelation, probability_emission
from saad_dl.smoothing.sequences import smooth_sequences

#: From here on a third of the evidence is repetition. Heintz et al. take 0.1 as independent, and 0.88 as not.
LEAST_AUTOCORRELATION = 0.2
_N_DRAWS = 20_000
_ROUNDING = 1e-9
# Fewer trials can never reach p = 0.05 with two classes.
_LEAST_TRIALS = 5
_SWITCHES_PER_S = 0.001


def level_by_trial(agreement: np.ndarray, alpha: float = 0.05) -> float:
    """The accuracy that is exceeded with probability `alpha` at most when labels are permuted by trial.

    Parameters
    ----------
    agreement : (n_trials, n_classes)
        How many of a trial's decisions are right when its labels move 0, 1, ... places along the classes.
    """
    n_trials, n_classes = agreement.shape
    if n_classes**n_trials <= _N_DRAWS:
        shifts = np.array(list(itertools.product(range(n_classes), repeat=n_trials)))
        right = agreement[np.arange(n_trials), shifts].sum(axis=1)
    else:
        rng = np.random.default_rng(0)
        right = sum(counts[rng.integers(n_classes, size=_N_DRAWS)] for counts in agreement)
    return float(np.quantile(right, 1 - alpha, method="inverted_cdf") / agreement.sum())


def check_dependence(predictions: pd.DataFrame, alpha: float = 0.05) -> dict[str, Any] | None:
    """The entry of audit.json for one model's predictions. `alpha` is that of its significance level."""
    from scipy.special import ndtr

    window_s = audited_window(predictions["window_s"].unique())
    rows = predictions[predictions["window_s"] == window_s].reset_index(drop=True)
    sequences = ScoreSequences.from_table(rows)
    alike = sequences.autocorrelations()
    known = [value for value in alike.values() if np.isfinite(value)]
    if len(sequences.classes) < 2 or not known:
        return None
    autocorrelation = float(np.mean(known))
    # Between independent windows r has a variance of one over the number of pairs; repeats add none.
    n_pairs = len(distinct_windows(rows)) * (~sequences.first).mean()
    p = float(ndtr(-autocorrelation * np.sqrt(n_pairs)))
    flagged = p < ALPHA and autocorrelation >= LEAST_AUTOCORRELATION

    subjects = _levels(rows, alpha)
    subjects["autocorrelation"] = subjects["subject"].map(alike)
    outcome = {
        "window_s": window_s,
        "autocorrelation": autocorrelation,
        "p": p,
        "saturated_share": _saturated_share(sequences),
        "independent_share": independent_share(autocorrelation),
        **{name: float(subjects[name].mean()) for name in ("significance_level", "significance_level_by_trial")},
        "n_subjects": len(subjects),
        "n_significant": int((subjects["accuracy"] > subjects["significance_level"]).sum()),
        "n_significant_by_trial": int(
            (subjects["accuracy"] > subjects["significance_level_by_trial"] + _ROUNDING).sum()
        ),
        **_switch_durations(sequences, subjects),
        **_hmm_accuracies(sequences, has_probabilities=rows.filter(regex="^p_").notna().to_numpy().any()),
        "subjects": subjects.astype(object).where(subjects.notna(), None).to_dict("records"),
    }
    return {"flagged": flagged, "summary": _summary(flagged, outcome), **outcome}


def _saturated_share(sequences: ScoreSequences) -> float:
    """The share of scores that are cut off at a probability of 0 or 1, as bare decisions all are."""
    widest = np.ptp(probability_emission([0, 1]))
    return float(np.mean(np.ptp(sequences.scores, axis=1) >= widest - _ROUNDING))


def _levels(rows: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """Each subject's accuracy and both significance levels."""
    scores = score_table(rows, alpha)[["subject", "accuracy", "significance_level"]]
    by_subject, found = dict(list(rows.groupby(rows["subject"].astype(str)))), []
    for subject, binomial in zip(scores["subject"], scores["significance_level"], strict=True):
        own = by_subject[subject]
        classes = pd.Index(classes_in(own))
        shift = (classes.get_indexer(own["predicted"]) - classes.get_indexer(own["label"])) % len(classes)
        names, unit = units_of(own, _LEAST_TRIALS)
        number, distinct = pd.factorize(names.loc[own.index])
        agreement = np.zeros((len(distinct), len(classes)))
        np.add.at(agreement, (number, shift), 1)
        # The binomial level also covers unbalanced classes, which permuting would even out.
        found.append((max(level_by_trial(agreement, alpha), binomial), unit, len(distinct)))
    return scores.join(pd.DataFrame(found, columns=["significance_level_by_trial", "unit", "n_units"]))


def _switch_durations(sequences: ScoreSequences, subjects: pd.DataFrame) -> dict[str, float | None]:
    """Median MESD at this window length, and the same if only independent decisions moved the gain."""
    durations = np.full((len(subjects), 2), np.inf)
    right, accuracy = sequences.label == sequences.predicted, subjects.set_index("subject")["accuracy"]
    for number, ((subject,), own) in enumerate(sequences.groups("subject").items()):
        if len(sequences.classes) == 2:
            share = independent_share(lag1_autocorrelation(right[own], sequences.label[own], sequences.first[own]))
            duration_s = mesd([sequences.window_s], [accuracy[str(subject)]], warn=False).mesd_s
            durations[number] = duration_s, duration_s / share
    medians = (float(value) if np.isfinite(value) else None for value in np.median(durations, axis=0))
    return dict(zip(("mesd_s", "mesd_dependent_s"), medians, strict=True))


def _hmm_accuracies(sequences: ScoreSequences, *, has_probabilities: bool) -> dict[str, float | None]:
    """The causal HMM on the scores as they are, and made independent by shuffling within each class."""
    names = ("hmm_accuracy", "hmm_accuracy_if_independent")
    if not has_probabilities:
        return dict.fromkeys(names)
    rng, shuffled = np.random.default_rng(0), sequences.log_proba.copy()
    subjects = list(sequences.groups("subject").values())
    for own, label in itertools.product(subjects, range(len(sequences.classes))):
        same = own[sequences.label[own] == label]
        shuffled[same] = shuffled[rng.permutation(same)]
    p_switch = min(_SWITCHES_PER_S * sequences.window_s, 1 / len(sequences.classes))

    def accuracy(log_emission: np.ndarray) -> float:
        smoothed = smooth_sequences(lambda batch: forward(batch, p_switch), log_emission, sequences.first)
        right = smoothed.argmax(axis=1) == sequences.label
        return float(np.mean([right[own].mean() for own in subjects]))

    return dict(zip(names, map(accuracy, (sequences.log_proba, shuffled)), strict=True))


def _summary(flagged: bool, found: dict[str, Any]) -> str:
    r = f"r = {found['autocorrelation']:.2f} at {found['window_s']:g} s"
    if flagged:
        text = (
            f"Neighbouring scores are correlated ({r}). That does not bias the accuracy, but makes it less "
            "certain than its number of windows suggests."
        )
    elif found["autocorrelation"] >= LEAST_AUTOCORRELATION:
        text = f"There are too few windows to tell whether neighbouring scores are correlated ({r})."
    elif found["saturated_share"] > 0.5:
        text = (
            f"Neighbouring scores were not shown to be correlated ({r}), but {found['saturated_share']:.0%} "
            "of the probabilities are 0 or 1, which can hide that."
        )
    else:
        text = f"Neighbouring scores are close to independent ({r})."
    n = found["n_subjects"]
    text += (
        f" Subjects above the significance level: {found['n_significant']} of {n} by window "
        f"({found['significance_level']:.1%}) and {found['n_significant_by_trial']} of {n} by trial "
        f"({found['significance_level_by_trial']:.1%})."
    )
    few = [each for each in found["subjects"] if each["n_units"] < _LEAST_TRIALS]
    if n_few := sum(each["accuracy"] <= each["significance_level_by_trial"] + _ROUNDING for each in few):
        text += f" With under {_LEAST_TRIALS} trials, {n_few} of {n} had too few for the test by trial."
    if flagged and found["mesd_s"] is not None:
        text += f" An MESD of {found['mesd_s']:.1f} s is nearer {found['mesd_dependent_s']:.1f} s."
    if flagged and found["hmm_accuracy"] is not None:
        text += (
            f" On the raw probabilities the causal HMM scores {found['hmm_accuracy']:.1%}, against "
            f"{found['hmm_accuracy_if_independent']:.1%} if the same scores were independent."
        )
    return text
