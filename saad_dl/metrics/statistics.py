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
    """The outcome of `paired_test`.

    Attributes
    ----------
    n_subjects
        The pairs without a NaN.
    difference, ci_low, ci_high
        The mean of first minus second and its 95% interval, in their unit.
    p_wilcoxon, p_t
        Two-sided and uncorrected.
    note
        Says if there are too few subjects.
    """

    n_subjects: int
    difference: float
    ci_low: float
    ci_high: float
    p_wilcoxon: float
    p_t: float
    note: str | None


def mean_interval(values: ArrayLike) -> tuple[float, float, float]:
    """The mean and its 95% Student-t interval.

    Parameters
    ----------
    values : (n_subjects,)
        Independent values, in any unit.

    Returns
    -------
    mean, low, high : float
        In that unit. The ends are NaN for a single value, or if one is infinite.
    """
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
    """The exact Wilcoxon signed-rank test and the paired t-test, both two-sided.

    Parameters
    ----------
    first, second : (n_subjects,)
        One value per subject, in one unit. Pairs with a NaN are left out. An infinite value ranks last, two
        are a tie, and there is then no t-test.

    Returns
    -------
    PairedTest
        The mean of `first - second` with its 95% interval, and both p-values: NaN with under three pairs.

    References
    ----------
    Wilcoxon (1945), Individual comparisons by ranking methods, Biometrics Bulletin 1.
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
    """Holm's correction for several tests, which holds under any dependence between them.

    Parameters
    ----------
    p_values : (n_tests,)
        One family. NaN stays NaN and is not counted.

    Returns
    -------
    (n_tests,)
        The corrected p-values, in the same order.

    References
    ----------
    Holm (1979), A simple sequentially rejective multiple test procedure, Scand. J. Statist. 6.
    """
    # statsmodels collects garbage at every call, which takes 0.1 s: benchmarks/group_tests.py.
    corrected = np.array(p_values, dtype=float)
    order = np.argsort(corrected)[: np.count_nonzero(~np.isnan(corrected))]
    corrected[order] = np.minimum(np.maximum.accumulate(corrected[order] * np.arange(len(order), 0, -1)), 1)
    return corrected


def mixed_model(values: ArrayLike, subjects: ArrayLike, terms: dict[str, np.ndarray]) -> list[dict]:
    """Fit `values ~ terms + (1 | subject)` by REML, with the subject as the unit of evidence.

    A subject's rows come from the same trials, so they share more than an intercept. The error of an effect is
    therefore at least its jackknife error over subjects, and Student's t has `n_subjects - 1` degrees of freedom.

    Parameters
    ----------
    values, subjects : (n_rows,)
        The outcome, such as an accuracy, and whose it is.
    terms
        Each fixed effect's name and its `(n_rows,)` values. An intercept is added.

    Returns
    -------
    list of dict
        Per term: `term, n_subjects, estimate, ci_low, ci_high` (95%, in units of `values` per unit of the term),
        a two-sided `p` and a `note`. Empty with under three subjects, or if the model cannot be fitted.

    References
    ----------
    Bell and McCaffrey (2002), Bias reduction in standard errors for linear regression with multi-stage samples,
    Survey Methodology 28.
    """
    values = np.asarray(values, dtype=float)
    names, groups = np.unique(subjects, return_inverse=True)
    design = np.column_stack([np.ones(len(values)), *terms.values()])
    freedom = min(len(names) - 1, len(values) - len(names) - len(terms))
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
    errors = np.fmax(errors, _jackknife_errors(values, design, groups, fit.cov_re_unscaled[0, 0])[1:])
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


def _jackknife_errors(values: np.ndarray, design: np.ndarray, groups: np.ndarray, ratio: float) -> np.ndarray:
    """Standard errors from leaving out each group. `ratio` is the intercepts' variance over the residuals'."""
    both, sizes = np.column_stack([design, values]), np.bincount(groups)
    means = np.stack([both[groups == group].mean(axis=0) for group in range(len(sizes))])
    # Taking this share of each group's mean away turns the mixed model into least squares.
    both -= ((1 - (1 + sizes * ratio) ** -0.5)[:, None] * means)[groups]
    fits = [np.linalg.pinv(rest[:, :-1]) @ rest[:, -1] for rest in (both[groups != g] for g in range(len(sizes)))]
    return np.std(fits, axis=0) * np.sqrt(len(sizes) - 1)
