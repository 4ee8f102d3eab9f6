"""Tangent-space classification of covariance matrices, on pyRiemann."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np
from pyriemann.geometry.base import expm, invsqrtm, logm
from scipy.optimize import minimize_scalar
from sklearn.svm import LinearSVC

from saad_dl.decoding import Decoder, FitContext, Prediction
from saad_dl.errors import UserError, check_number
from saad_dl.features.covariances import Sums, ledoit_wolf
from saad_dl.features.csp import one_versus_all_proba
from saad_dl.preprocessing.windows import InputSpec, Windows


@dataclass(eq=False)
class RiemannDecoder(Decoder):
    """Ledoit-Wolf per window, the tangent space at the log-Euclidean mean, and a linear SVM with penalty `C`.

    The SVM's margins become probabilities by one positive factor, fitted on the validation windows, which
    changes no decision.
    """

    C: float = 0.01

    uses_validation = True

    def check(self, spec: InputSpec, context: FitContext) -> None:
        check_number("model.C", self.C, 1e-12)
        if spec.n_times < 2 or len(spec.channels) < 2:
            raise UserError(f"model=riemann needs two channels, and window_s of at least {2 / spec.sfreq:g}.")

    def fit(self, train: Windows, val: Windows, seed: int = 0, context: FitContext | None = None) -> Self:
        self.spec = train.spec
        self.mean_ = expm(sum(logm(chunk).sum(axis=0) for chunk in _covariances(train)) / len(train))
        self._whitener = invsqrtm(self.mean_)
        svm = LinearSVC(C=self.C, class_weight="balanced", dual=False).fit(self.features(train), train.y)
        self.coef_, self.intercept_ = svm.coef_, svm.intercept_
        if len(val):
            margins = self._margins(val)

            def loss(factor: float) -> float:
                return -np.log(one_versus_all_proba(factor * margins)[np.arange(len(val)), val.y] + 1e-12).mean()

            factor = minimize_scalar(loss, bounds=(0.05, 10), method="bounded").x
            self.coef_, self.intercept_ = factor * self.coef_, factor * self.intercept_
        return self

    def features(self, windows: Windows) -> np.ndarray:
        """Tangent vectors (n_windows, n_chans * (n_chans + 1) / 2)."""
        whitened = (self._whitener @ chunk @ self._whitener for chunk in _covariances(windows))
        return np.concatenate([_tangent_vectors(chunk) for chunk in whitened])

    def predict(self, windows: Windows) -> Prediction:
        return Prediction(one_versus_all_proba(self._margins(windows)))

    def get_state(self) -> dict[str, np.ndarray]:
        return {"mean": self.mean_, "coef": self.coef_, "intercept": self.intercept_}

    def set_state(self, spec: InputSpec, state: Mapping[str, np.ndarray]) -> None:
        self.spec, self.mean_, self._whitener = spec, state["mean"], invsqrtm(state["mean"])
        self.coef_, self.intercept_ = state["coef"], state["intercept"]

    def _margins(self, windows: Windows) -> np.ndarray:
        return self.features(windows) @ self.coef_.T + self.intercept_


def _tangent_vectors(covariances: np.ndarray) -> np.ndarray:
    """pyRiemann's `upper(logm(covariances))`, whose preparations take as long as one window's logarithm."""
    values, vectors = np.linalg.eigh(covariances)
    places, weights = _upper_triangle(covariances.shape[-1])
    return ((vectors * np.log(values)[:, None]) @ vectors.mT).reshape(len(values), -1)[:, places] * weights


@cache
def _upper_triangle(size: int) -> tuple[np.ndarray, np.ndarray]:
    rows, columns = np.triu_indices(size)
    return rows * size + columns, np.where(rows == columns, 1, np.sqrt(2))


def _covariances(windows: Windows) -> Iterator[np.ndarray]:
    for chunk in windows.chunks():
        x = chunk.astype(float)
        shrunk = ledoit_wolf(Sums(x.shape[-1], x @ x.mT, (np.square(x).sum(axis=1) ** 2).sum(axis=1)))
        # A window of zeros, as at the start of a causal filter, has no logarithm.
        floor = 1e-10 * np.trace(shrunk, axis1=1, axis2=2) + 1e-30
        yield shrunk + floor[:, None, None] * np.eye(shrunk.shape[1])
