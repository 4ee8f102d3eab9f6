"""Statistics over subjects. Each takes one value per subject: average folds and seeds first."""

import warnings
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

# With fewer, no p-value is given.
FEWEST_SUBJECTS = 3
# With fewer, a two-sided signed-rank test cannot fall below 0.05.
ENOUGH_SUBJECTS = 6


@dataclass(frozen=True)
class PairedTest:
    """The mean of first minus second with its 95% interval, and two-sided p-values."""

    n_subjects: int
    difference: float
    ci_low: float
    ci_high: float
    p_wilcoxon: float
    p_t: float
    note: str | None


def mean_interval(values: ArrayLike) -> tuple[float, float, float]:
    """The mean and the ends of its 95% Student-t interval, which one value or an infinite one lacks."""
    from scipy.special import stdtrit

    values = np.asarray(values, dtype=float)
    with np.errstate(invalid="ignore"):
        mean = float(values.mean()) if len(values) else np.nan
    if len(values) < 2 or not np.isfinite(mean):
        return mean, np.nan, np.nan
    half = float(stdtrit(len(values) - 1, 0.975) * values.std(ddof=1) / np.sqrt(len(values)))
    return mean, mean - half, mean + half


def too_few_subjects(n_subjects: int) -> str | None:
    """A note for a test on few subjects, or None."""
    if n_subjects >= ENOUGH_SUBJECTS:
        return None
    return f"too few subjects {'to test' if n_subjects < FEWEST_SUBJECTS else 'for a sound test'}"


def paired_test(first: ArrayLike, second: ArrayLike) -> PairedTest:
    """The exact Wilcoxon signed-rank test and the paired t-test on `(n_subjects,)` values.

    Pairs with a NaN are left out. An infinite value ranks last, two are a tie, and there is then no t-test.
    """
    from scipy.stats import ttest_1samp

    first, second = np.asarray(first, dtype=float), np.asarray(second, dtype=float)
    known = ~(np.isnan(first) | np.isnan(second))
    first, second = first[known], second[known]
    with np.errstate(invalid="ignore"):
        # Rounding lets equal differences of fractions tie.
        differences = np.where(first == second, 0, first - second).round(12)
    n = len(differences)
    mean, low, high = mean_interval(differences)
    p_wilcoxon = p_t = np.nan
    if n >= FEWEST_SUBJECTS:
        p_wilcoxon = _signed_rank_p(differences[differences != 0])
        if np.isfinite(mean) and np.ptp(differences) > 0:
            p_t = float(ttest_1samp(differences, 0).pvalue)
    return PairedTest(n, mean, low, high, p_wilcoxon, p_t, too_few_subjects(n))


def _signed_rank_p(differences: np.ndarray) -> float:
    # SciPy is exact under ties only by enumerating signs, too slowly for many pairs: benchmarks/group_tests.py.
    _, place, ties = np.unique(np.abs(differences), return_inverse=True, return_counts=True)
    doubled_ranks = (2 * np.cumsum(ties) - ties + 1)[place]
    smaller_sum = min(doubled_ranks[differences > 0].sum(), doubled_ranks[differences < 0].sum())
    chance_of_sum = np.zeros(smaller_sum + 1)
    chance_of_sum[0] = 1
    for rank in doubled_ranks:
        chance_of_sum[rank:] += chance_of_sum[:-rank].copy()
        chance_of_sum /= 2
    return min(1.0, float(2 * chance_of_sum.sum()))


def holm(p_values: ArrayLike) -> np.ndarray:
    """Holm's correction of one family of p-values. NaN stays NaN and is not counted."""
    # statsmodels collects garbage at every call, which takes 0.1 s: benchmarks/group_tests.py.
    corrected = np.array(p_values, dtype=float)
    order = np.argsort(corrected)[: np.count_nonzero(~np.isnan(corrected))]
    corrected[order] = np.minimum(np.maximum.accumulate(corrected[order] * np.arange(len(order), 0, -1)), 1)
    return corrected


def mixed_model(values: ArrayLike, subjects: ArrayLike, terms: dict[str, np.ndarray]) -> list[dict]:
    """Fit `values ~ terms + (1 | subject)` by REML; one row per term, or none if it cannot be fitted.

    Intervals and p-values use Student's t with the within-subject degrees of freedom, since the usual normal
    approximation is too hopeful for a study's few subjects.
    """
    values = np.asarray(values, dtype=float)
    names, groups = np.unique(subjects, return_inverse=True)
    design = np.column_stack([np.ones(len(values)), *terms.values()])
    freedom = len(values) - len(names) - len(terms)
    if len(names) < FEWEST_SUBJECTS or freedom < 1 or np.ptp(values) == 0:
        return []
    if np.linalg.matrix_rank(design) < design.shape[1]:
        return []

    from scipy.special import stdtr, stdtrit
    from statsmodels.regression.mixed_linear_model import MixedLM

    unit = values.std()
    with warnings.catch_warnings():
        # Subjects who do not differ put the variance on its boundary, which is a valid fit.
        warnings.simplefilter("ignore")
        try:
            fit = MixedLM(values / unit, design, groups).fit(method=["bfgs", "powell"])
        except np.linalg.LinAlgError:
            return []
        estimates, errors = fit.fe_params[1:] * unit, fit.bse_fe[1:] * unit
    reach = stdtrit(freedom, 0.975)
    return [
        {
            "term": term,
            "n_subjects": len(names),
            "estimate": estimate,
            "ci_low": estimate - reach * error,
            "ci_high": estimate + reach * error,
            "p": 2 * stdtr(freedom, -abs(estimate / error)),
            "note": too_few_subjects(len(names)) if fit.converged else "the fit did not converge",
        }
        for term, estimate, error in zip(terms, estimates, errors, strict=True)
    ]
