"""Two-class linear discriminant analysis with a uniform prior."""

import numpy as np

from saad_dl.features.covariances import ledoit_wolf, sums_of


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
