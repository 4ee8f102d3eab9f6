"""Common spatial patterns from class covariances, and the two-class LDA that follows them."""

import numpy as np

from saad_dl.features.covariances import ledoit_wolf, sums_of


def csp_filters(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Solve `first w = λ (first + second) w` for (..., n, n) covariances, after trace normalisation.

    Returns the eigenvalues (..., n) in ascending order and the filters (..., n_filters, n) as rows.
    """
    first, second = (c / np.trace(c, axis1=-2, axis2=-1)[..., None, None] for c in (first, second))
    whitener = np.linalg.inv(np.linalg.cholesky(first + second))
    values, vectors = np.linalg.eigh(whitener @ first @ whitener.mT)
    return values, vectors.mT @ whitener


def from_both_ends(scores: np.ndarray, n_filters: int) -> np.ndarray:
    """Indices (..., n_filters) of the highest scores, best first, and then of the lowest, best first."""
    order = np.argsort(scores, axis=-1, kind="stable")
    return np.concatenate([order[..., ::-1][..., : -(-n_filters // 2)], order[..., : n_filters // 2]], axis=-1)


def window_means(values: np.ndarray, starts: np.ndarray, n_times: int) -> np.ndarray:
    """Means of (..., n_samples) over windows that start at `starts`: (..., n_windows)."""
    if n_times == 1:
        return values[..., starts].astype(float)
    # Summing once between all window edges makes overlapping windows as cheap as adjacent ones.
    edges = np.union1d(starts, starts + n_times)
    parts = np.add.reduceat(values[..., : edges[-1]], edges[:-1], axis=-1)
    running = np.zeros((*values.shape[:-1], len(edges)))
    np.cumsum(parts, axis=-1, dtype=float, out=running[..., 1:])
    first, last = np.searchsorted(edges, starts), np.searchsorted(edges, starts + n_times)
    return (running[..., last] - running[..., first]) / n_times


def fit_lda(features: np.ndarray, is_target: np.ndarray) -> tuple[np.ndarray, float]:
    """Weights (n_features,) and a bias whose output is the log-odds of the target class.

    Each class's covariance is shrunk as by scikit-learn's `shrinkage="auto"`, with which this agrees; its
    input checks would cost more than the fit, which runs for every fold and window length.
    """
    means, covariance = [], np.zeros((features.shape[1],) * 2)
    for members in (features[~is_target], features[is_target]):
        means.append(members.mean(axis=0))
        scale = members.std(axis=0)
        scale[scale == 0] = 1
        covariance += 0.5 * np.outer(scale, scale) * ledoit_wolf(sums_of(((members - means[-1]) / scale).T))
    # With one window per class there is no covariance, and the nearest mean decides.
    covariance += 1e-12 * (np.trace(covariance) or 1e12) / len(covariance) * np.eye(len(covariance))
    weights = np.linalg.solve(covariance, means[1] - means[0])
    return weights, float(-weights @ (means[0] + means[1]) / 2)


def one_versus_all_proba(log_odds: np.ndarray) -> np.ndarray:
    """(n_windows, n_problems) to (n_windows, n_classes). A single problem is class 1 against class 0."""
    if log_odds.shape[1] == 1:
        log_odds = np.hstack([-log_odds, log_odds])
    log_proba = -np.logaddexp(0, -log_odds)
    proba = np.exp(log_proba - log_proba.max(axis=1, keepdims=True))
    return proba / proba.sum(axis=1, keepdims=True)
