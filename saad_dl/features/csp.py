"""Common spatial patterns from class covariances."""

import numpy as np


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
