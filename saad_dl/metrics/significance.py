"""Is an accuracy above chance? A permutation test whose unit is the trial, and the papers' binomial level.

Windows of one trial share its fingerprint, so they are right or wrong together. The test keeps the decisions
and deals the labels anew among the units: trials, or blocks of one label where a trial holds several.
"""

import itertools
import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from saad_dl.errors import UserError, check_number

#: In cross-validation a unit's label also trains the decoders of the other folds: if two units look alike,
#: each votes for the other, and the coincidence counts twice. That doubles the variance of a linear score. A
#: decision keeps only its sign, which shares 2 / pi of its variance with the score.
CROSS_VALIDATION_VARIANCE = 1 + 2 / math.pi
_N_DEALS = 10_000
# With more units the statistic is normal, and a table of deals would be large.
_MOST_UNITS_DEALT = 200
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Significance:
    """The outcome of `permutation_test`.

    Attributes
    ----------
    p_value
        One-sided. It is at most `alpha` exactly if the accuracy exceeds `level`.
    level
        The accuracy to exceed, as a fraction.
    enough_units
        False if not even a perfect decoder could be significant; `level` is then 1.
    """

    p_value: float
    level: float
    enough_units: bool


def significance_level(n: int, n_classes: int = 2, alpha: float = 0.05, *, chance: float | None = None) -> float:
    """The accuracy on `n` independent windows that guessing exceeds with probability `alpha` at most.

    This is the papers' threshold, `binomial_level` in scores.csv. Windows of one trial are not independent, so
    guessing exceeds it far more often on real EEG; `permutation_test` allows for that.

    Parameters
    ----------
    n
        The number of windows.
    n_classes
        Guessing is right with probability 1 / `n_classes`.
    alpha
        The one-sided error rate.
    chance
        Replaces 1 / `n_classes`, as by the share of the commonest class.

    Returns
    -------
    float
        The binomial quantile, as a fraction of `n`; 1 without windows.

    References
    ----------
    Combrisson and Jerbi (2015), Exceeding chance level by chance, J. Neurosci. Methods 250.
    """
    from scipy.stats import binom

    check_number("n", float(n))
    check_number("n_classes", float(n_classes), 1)
    check_number("alpha", float(alpha), 0, 1)
    n, chance = int(n), 1 / n_classes if chance is None else float(chance)
    check_number("chance", chance, 0, 1)
    return max(float(binom.isf(alpha, n, chance)), 0) / n if n else 1.0


def permutation_test(
    decisions: ArrayLike,
    labels: ArrayLike,
    alpha: float = 0.05,
    *,
    cross_validated: bool = True,
    talkers: ArrayLike | None = None,
) -> Significance:
    """Test one subject's accuracy by dealing the labels anew among trials. Nothing is refitted.

    Each class keeps its number of units, and a preference for one class earns nothing. All deals are counted
    if there are at most 10,000, and otherwise that many are drawn with a fixed seed. The result is never more
    hopeful than a binomial test of the windows.

    Parameters
    ----------
    decisions : (n_units, n_classes)
        How many of each unit's windows went to each class. Count a window once: average over seeds, repeats
        and overlap. No part of a unit may have trained the decoder that scored it.
    labels : (n_units,) int
        The true class of each unit, as a column of `decisions`.
    alpha
        The one-sided error rate.
    cross_validated
        Whether tested units trained the decoders of other units. The null distribution is then widened, on
        the scale of z-scores, to 1 + 2 / pi times its variance.
    talkers : (n_units, n_classes) bool
        For a stimulus decoder, which treats all talkers alike: those present in each unit. Every unit then
        draws its attended talker on its own, so all may have the same label.

    Returns
    -------
    Significance
        The p-value, the accuracy that must be exceeded, and whether there are enough units for any to be.

    References
    ----------
    Winkler et al. (2015), Multi-level block permutation, NeuroImage 123. Bengio and Grandvalet (2004), No
    unbiased estimator of the variance of k-fold cross-validation, JMLR 5.
    """
    from scipy.special import bdtrc, ndtr, ndtri

    check_number("alpha", float(alpha), 0, 1)
    counts, labels, present = _checked(decisions, labels, talkers)
    shares, n_windows = counts / counts.sum(), max(round(counts.sum()), 1)
    # What each unit would score with each label by the decoder's preferences alone, and what it gains over that.
    preference = shares.sum(axis=0) if present is None else present / present.sum(axis=1, keepdims=True)
    expected = shares.sum(axis=1, keepdims=True) * preference
    own = np.arange(len(labels)), labels
    accuracy, chance = float(shares[own].sum()), min(float(expected[own].sum()), 1.0)

    widening = math.sqrt(CROSS_VALIDATION_VARIANCE) if cross_validated else 1.0
    strict = float(ndtr(ndtri(alpha) * widening)) * (1 + _ROUNDING)
    p, gain = _tail(shares - expected, labels, present, strict)
    p = max(ndtr(ndtri(p) / widening), bdtrc(math.ceil(accuracy * n_windows - _ROUNDING) - 1, n_windows, chance))
    p = float(f"{p:.9g}")
    binomial = significance_level(n_windows, alpha=alpha, chance=chance)
    enough = _log_n_deals(labels, present) >= -math.log(max(strict, 1e-300)) and binomial < 1
    level = min(max(round(chance + gain, 12), binomial), 1.0) if enough else 1.0
    return Significance(p, level if p <= alpha else max(level, accuracy), enough)


def accuracy_interval(decisions: np.ndarray, labels: np.ndarray, *, cross_validated: bool) -> tuple[float, float]:
    """One subject's 95% interval, from a cluster-robust error over the units of `permutation_test`.

    It is never narrower than for independent windows, and NaN with under three units.
    """
    from scipy.special import stdtrit

    right, size = decisions[np.arange(len(labels)), labels], decisions.sum(axis=1)
    n_units, n_windows = len(labels), size.sum()
    if n_units < 3:
        return np.nan, np.nan
    accuracy = right.sum() / n_windows
    # Two more windows right and two more wrong keep a perfect score from looking certain.
    tempered = (right.sum() + 2) / (n_windows + 4)
    by_unit = ((right - accuracy * size) ** 2).sum() / n_windows**2 * n_units / (n_units - 1)
    variance = max(by_unit, tempered * (1 - tempered) / n_windows)
    reach = stdtrit(n_units - 1, 0.975) * math.sqrt(variance * (CROSS_VALIDATION_VARIANCE if cross_validated else 1))
    return max(accuracy - reach, 0.0), min(accuracy + reach, 1.0)


def _checked(
    decisions: ArrayLike, labels: ArrayLike, talkers: ArrayLike | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """The arrays, in an order that does not depend on the order of the units."""
    counts, labels = np.asarray(decisions, dtype=float), np.asarray(labels)
    present = None if talkers is None else np.asarray(talkers, dtype=bool)
    if counts.ndim != 2 or labels.shape != counts.shape[:1] or (present is not None and present.shape != counts.shape):
        raise UserError(
            f"decisions {counts.shape} and any talkers must be (n_units, n_classes), "
            f"and labels {labels.shape} must be (n_units,)."
        )
    if not (np.isfinite(counts).all() and (counts >= 0).all() and counts.sum() > 0):
        raise UserError("decisions must be numbers of windows: finite, not negative, and not all zero.")
    if labels.dtype.kind not in "iub" or labels.min() < 0 or labels.max() >= counts.shape[1]:
        raise UserError(f"labels must be whole numbers from 0 to {counts.shape[1] - 1}, the columns of decisions.")
    order = np.lexsort((*counts.round(9).T, labels))
    counts, labels = counts[order], labels[order].astype(int)
    if present is None:
        return counts, labels, None
    return counts, labels, present[order] | (labels[:, None] == np.arange(counts.shape[1]))


def _log_n_deals(labels: np.ndarray, present: np.ndarray | None) -> float:
    if present is not None:
        return float(np.log(present.sum(axis=1)).sum())
    return math.lgamma(len(labels) + 1) - sum(math.lgamma(n + 1) for n in np.bincount(labels))


def _tail(gains: np.ndarray, labels: np.ndarray, present: np.ndarray | None, alpha: float) -> tuple[float, float]:
    """The share of deals that gain as much as the true labels, and the gain that `alpha` of them exceed at most."""
    from scipy.special import ndtr, ndtri

    observed = gains[np.arange(len(labels)), labels].sum()
    mean, deviation = _moments(gains, labels, present)
    if deviation < _ROUNDING:
        return 1.0, float(observed)
    normal = float(ndtr((mean - observed) / deviation))
    if len(labels) > _MOST_UNITS_DEALT:
        return normal, float(mean - deviation * ndtri(alpha))

    exact = _log_n_deals(labels, present) <= math.log(_N_DEALS)
    if present is None:
        deals = _shuffles(tuple(np.bincount(labels)), exact)
    else:
        deals = _draws(tuple(tuple(np.flatnonzero(row)) for row in present), exact)
    null = sum((deals == label) @ column for label, column in enumerate(gains.T))
    null = np.sort(null if exact else np.append(null, observed))
    n_as_high = np.count_nonzero(null >= observed - _ROUNDING)
    # Beyond the last drawn deal, only the normal tail can tell how far.
    p = n_as_high / len(null) if exact or n_as_high > 1 else min(1 / len(null), normal)
    return p, float(null[max(len(null) - 1 - int(alpha * len(null)), 0)])


def _moments(gains: np.ndarray, labels: np.ndarray, present: np.ndarray | None) -> tuple[float, float]:
    """The mean and standard deviation of the summed gain over all deals (Hoeffding, 1951)."""
    n_units, n_classes = gains.shape
    if present is None:
        # Each class's gains sum to zero over the units.
        weights, correction = np.bincount(labels, minlength=n_classes) / n_units, n_units / max(n_units - 1, 1)
    else:
        weights, correction = present / present.sum(axis=1, keepdims=True), 1.0
    means = (weights * gains).sum(axis=1, keepdims=True)
    return float(means.sum()), math.sqrt(correction * (weights * (gains - means) ** 2).sum())


@lru_cache(maxsize=16)
def _shuffles(n_per_class: tuple[int, ...], exact: bool) -> np.ndarray:
    """`(n_deals, n_units)` labels with the given number of each class."""
    n_units = sum(n_per_class)
    if not exact:
        labels = np.repeat(np.arange(len(n_per_class), dtype=np.int16), n_per_class)
        return np.random.default_rng(0).permuted(np.tile(labels, (_N_DEALS - 1, 1)), axis=1)
    deals = np.zeros((1, n_units), np.int16)
    for label, n in list(enumerate(n_per_class))[1:]:
        free = np.nonzero(deals == 0)[1].reshape(len(deals), -1)
        picks = np.array(list(itertools.combinations(range(free.shape[1]), n)), dtype=int)
        deals = np.repeat(deals, len(picks), axis=0)
        np.put_along_axis(deals, free[:, picks].reshape(len(deals), n), label, axis=1)
    return deals


@lru_cache(maxsize=16)
def _draws(choices: tuple[tuple[int, ...], ...], exact: bool) -> np.ndarray:
    """`(n_deals, n_units)` labels, each unit's from its own choices."""
    if exact:
        return np.array(list(itertools.product(*choices)), np.int16)
    rng = np.random.default_rng(0)
    return np.column_stack([rng.choice(own, _N_DEALS - 1) for own in choices]).astype(np.int16)
