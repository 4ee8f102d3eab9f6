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
    trials: ArrayLike | None = None,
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
    trials : (n_units,)
        The trial of each unit, where units are blocks. If every trial holds several classes, and that leaves
        enough deals, labels move only within their trial. What its blocks share then neither helps nor hurts.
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
    counts, labels, trials, present = _checked(decisions, labels, trials, talkers)
    shares, n_windows = counts / counts.sum(), max(round(counts.sum()), 1)
    widening = math.sqrt(CROSS_VALIDATION_VARIANCE) if cross_validated else 1.0
    strict = float(ndtr(ndtri(alpha) * widening)) * (1 + _ROUNDING)

    deals: _Shuffles | _Draws
    if present is not None:
        deals = _Draws(tuple(tuple(np.flatnonzero(row)) for row in present))
    else:
        # Which of the two is used depends on the labels alone, never on the decisions.
        deals = _Shuffles(tuple(tuple(np.bincount(labels[trials == trial])) for trial in np.unique(trials)))
        if min(map(np.count_nonzero, deals.n_per_class)) < 2 or deals.count < 1 / max(strict, 1e-300):
            deals = _Shuffles((tuple(np.bincount(labels)),))
    expected, own = deals.expected(shares), (np.arange(len(labels)), labels)
    accuracy, chance = float(shares[own].sum()), min(float(expected[own].sum()), 1.0)
    p, gain = _tail(shares - expected, labels, deals, strict)
    p = max(ndtr(ndtri(p) / widening), bdtrc(math.ceil(accuracy * n_windows - _ROUNDING) - 1, n_windows, chance))
    p = float(f"{p:.9g}")
    binomial = significance_level(n_windows, alpha=alpha, chance=chance)
    enough = deals.count >= 1 / max(strict, 1e-300) and binomial < 1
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
    decisions: ArrayLike, labels: ArrayLike, trials: ArrayLike | None, talkers: ArrayLike | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray | None]:
    """The arrays, sorted by trial, label and decisions, so that the order of the units makes no difference."""
    counts, labels = np.asarray(decisions, dtype=float), np.asarray(labels)
    present = None if talkers is None else np.asarray(talkers, dtype=bool)
    trials = np.zeros(labels.shape) if trials is None else np.asarray(trials)
    is_matrix = counts.ndim == 2 and (present is None or present.shape == counts.shape)
    if not (is_matrix and labels.shape == trials.shape == counts.shape[:1]):
        raise UserError(
            f"decisions {counts.shape} and any talkers must be (n_units, n_classes), "
            f"and labels {labels.shape} and any trials must be (n_units,)."
        )
    if not (np.isfinite(counts).all() and (counts >= 0).all() and counts.sum() > 0):
        raise UserError("decisions must be numbers of windows: finite, not negative, and not all zero.")
    if labels.dtype.kind not in "iub" or labels.min() < 0 or labels.max() >= counts.shape[1]:
        raise UserError(f"labels must be whole numbers from 0 to {counts.shape[1] - 1}, the columns of decisions.")
    labels, trials = labels.astype(int), np.unique(trials, return_inverse=True)[1]
    if len(np.unique(trials)) == len(labels):
        trials = 0 * trials
    order = np.lexsort((*counts.round(9).T, labels, trials))
    if present is not None:
        present = (present | (labels[:, None] == np.arange(counts.shape[1])))[order]
    return counts[order], labels[order], trials[order], present


@dataclass(frozen=True)
class _Shuffles:
    """Labels change places within groups of neighbouring units, each with its number of every class."""

    n_per_class: tuple[tuple[int, ...], ...]

    @property
    def count(self) -> int:
        """The number of deals, or a lower bound where that is astronomical."""
        logarithm = sum(math.lgamma(sum(own) + 1) - sum(math.lgamma(n + 1) for n in own) for own in self.n_per_class)
        return round(math.exp(min(logarithm, 700)))

    def expected(self, shares: np.ndarray) -> np.ndarray:
        """What each unit would score with each label if it followed its group's preference for the classes."""
        parts = self._split(shares)
        return np.vstack([np.outer(part.sum(axis=1), part.sum(axis=0)) / (part.sum() or 1) for part in parts])

    def moments(self, gains: np.ndarray) -> tuple[float, float]:
        """Mean and variance of the summed gain (Hoeffding, 1951). In a group, each class's gains sum to zero."""
        variance = 0.0
        for own, part in zip(self.n_per_class, self._split(gains), strict=True):
            weights, part = np.divide(own, len(part)), part[:, : len(own)]
            variance += ((part - (part @ weights)[:, None]) ** 2 @ weights).sum() * len(part) / max(len(part) - 1, 1)
        return 0.0, variance

    def table(self) -> np.ndarray:
        """`(n_deals, n_units)` labels."""
        if self.count > _N_DEALS:
            rng = np.random.default_rng(0)
            groups = (np.repeat(np.arange(len(own), dtype=np.int16), own) for own in self.n_per_class)
            return np.hstack([rng.permuted(np.tile(labels, (_N_DEALS - 1, 1)), axis=1) for labels in groups])
        every = [_arrangements(own) for own in self.n_per_class]
        picks = np.array(list(itertools.product(*map(range, map(len, every)))))
        return np.hstack([own[pick] for own, pick in zip(every, picks.T, strict=True)])

    def _split(self, values: np.ndarray) -> list[np.ndarray]:
        return np.split(values, np.cumsum([sum(own) for own in self.n_per_class])[:-1])


@dataclass(frozen=True)
class _Draws:
    """Each unit draws its label from its own choices. The methods are those of `_Shuffles`."""

    choices: tuple[tuple[int, ...], ...]

    @property
    def count(self) -> int:
        return math.prod(map(len, self.choices[:1000]))

    def expected(self, shares: np.ndarray) -> np.ndarray:
        return np.broadcast_to((shares.sum(axis=1) / list(map(len, self.choices)))[:, None], shares.shape)

    def moments(self, gains: np.ndarray) -> tuple[float, float]:
        own = [row[list(choices)] for row, choices in zip(gains, self.choices, strict=True)]
        return sum(map(np.mean, own)), sum(map(np.var, own))

    def table(self) -> np.ndarray:
        if self.count <= _N_DEALS:
            return np.array(list(itertools.product(*self.choices)), np.int16)
        rng = np.random.default_rng(0)
        return np.column_stack([rng.choice(own, _N_DEALS - 1) for own in self.choices]).astype(np.int16)


def _arrangements(n_per_class: tuple[int, ...]) -> np.ndarray:
    """Every order of the labels, `(n_orders, n_units)`."""
    orders = np.zeros((1, sum(n_per_class)), np.int16)
    for label, n in list(enumerate(n_per_class))[1:]:
        free = np.nonzero(orders == 0)[1].reshape(len(orders), -1)
        picks = np.array(list(itertools.combinations(range(free.shape[1]), n)), dtype=int)
        orders = np.repeat(orders, len(picks), axis=0)
        np.put_along_axis(orders, free[:, picks].reshape(len(orders), n), label, axis=1)
    return orders


@lru_cache(maxsize=16)
def _table(deals: _Shuffles | _Draws) -> np.ndarray:
    """Subjects, window lengths and models mostly have the same deals."""
    return deals.table()


def _tail(gains: np.ndarray, labels: np.ndarray, deals: _Shuffles | _Draws, alpha: float) -> tuple[float, float]:
    """The share of deals that gain as much as the true labels, and the gain that `alpha` of them exceed at most."""
    from scipy.special import ndtr, ndtri

    observed = gains[np.arange(len(labels)), labels].sum()
    mean, variance = deals.moments(gains)
    if (deviation := math.sqrt(variance)) < _ROUNDING:
        return 1.0, float(observed)
    normal = float(ndtr((mean - observed) / deviation))
    if len(labels) > _MOST_UNITS_DEALT:
        return normal, float(mean - deviation * ndtri(alpha))

    table, exact = _table(deals), deals.count <= _N_DEALS
    null = np.sum([(table == label) @ column for label, column in enumerate(gains.T) if column.any()], axis=0)
    null = np.sort(null if exact else np.append(null, observed))
    n_as_high = np.count_nonzero(null >= observed - _ROUNDING)
    # Beyond the last drawn deal, only the normal tail can tell how far.
    p = n_as_high / len(null) if exact or n_as_high > 1 else min(1 / len(null), normal)
    return float(p), float(null[max(len(null) - 1 - int(alpha * len(null)), 0)])
