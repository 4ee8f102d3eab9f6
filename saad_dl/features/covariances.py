"""Covariances from sums over segments, which every fold can add up without touching the samples again."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

# An eigenvalue this far below the largest is rounding, not signal.
_RANK_TOLERANCE = 1e-11


class Sums(NamedTuple):
    """For zero-mean samples x: their number, Σ x xᵀ (..., n_chans, n_chans) and Σ ‖x‖⁴ (...)."""

    n_samples: int
    outer: np.ndarray
    fourth: np.ndarray


def sums_of(samples: np.ndarray) -> Sums:
    """The sums of (n_chans, n_times) samples."""
    squared_norms = np.einsum("ct,ct->t", samples, samples).astype(float)
    return Sums(samples.shape[1], samples @ samples.T, squared_norms @ squared_norms)


def add_sums(weighted: Iterable[tuple[Sums, float]]) -> Sums:
    """The sums of several segments, each with its power multiplied by a weight."""
    n_samples, outer, fourth = 0, np.zeros(()), np.zeros(())
    for sums, weight in weighted:
        n_samples += sums.n_samples
        outer = outer + np.float64(weight) * sums.outer
        fourth = fourth + weight**2 * sums.fourth
    return Sums(n_samples, outer, fourth)


def ledoit_wolf(sums: Sums) -> np.ndarray:
    """The covariance shrunk towards a multiple of the identity (Ledoit and Wolf, 2004)."""
    covariance = sums.outer / sums.n_samples
    n_chans = covariance.shape[-1]
    mean_variance = np.trace(covariance, axis1=-2, axis2=-1) / n_chans
    squared_norm = (covariance**2).sum(axis=(-2, -1))
    distance = squared_norm - n_chans * mean_variance**2
    noise = (sums.fourth / sums.n_samples - squared_norm) / sums.n_samples
    ratio = np.divide(noise, distance, out=np.ones_like(np.asarray(noise)), where=distance > 0)
    shrinkage = np.clip(ratio, 1e-8, 1)[..., None, None]
    return (1 - shrinkage) * covariance + shrinkage * mean_variance[..., None, None] * np.eye(n_chans)


def data_subspace(covariance: np.ndarray) -> np.ndarray:
    """An orthonormal basis (n_chans, rank) of the directions in which the data vary."""
    values, vectors = np.linalg.eigh(covariance)
    return vectors[:, values > _RANK_TOLERANCE * values[-1]]
