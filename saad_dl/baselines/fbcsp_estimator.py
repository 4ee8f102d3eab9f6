"""FB-CSP as a scikit-learn estimator on arrays of windows."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from saad_dl.baselines.fbcsp import FBCSPDecoder
from saad_dl.data.trial import Channel
from saad_dl.errors import UserError
from saad_dl.preprocessing.windows import UNLABELLED, InputSpec, Piece, Signal, Windows


class FBCSP(ClassifierMixin, TransformerMixin, BaseEstimator):
    """Filterbank CSP and shrinkage LDA for `X` of shape (n_windows, n_chans, n_times) at `sfreq`.

    Each window is centred and filtered by itself, with zero phase. See `FBCSPDecoder` for the settings.

    Attributes
    ----------
    filters_, patterns_
        (n_bands, n_filters, n_chans). Filters extract features; patterns go on scalp maps.
    """

    def __init__(
        self,
        sfreq: float,
        bands_hz: Sequence | None = None,
        n_filters: int | None = None,
        selection: str = "median_energy",
        equalise_segments: bool = False,
        bias_update: bool = False,
    ) -> None:
        self.sfreq = sfreq
        self.bands_hz = bands_hz
        self.n_filters = n_filters
        self.selection = selection
        self.equalise_segments = equalise_segments
        self.bias_update = bias_update

    def fit(self, X: np.ndarray, y: Any) -> Self:
        """Fit the spatial filters and LDA."""
        self.classes_, numbers = np.unique(y, return_inverse=True)
        if len(self.classes_) < 2 or np.shape(y) != (len(X),):
            raise UserError(f"y must hold one label per window ({len(X)}), and at least two classes.")
        settings = {name: value for name, value in self.get_params().items() if name != "sfreq"}
        windows = self._windows(X, numbers)
        self.decoder_ = FBCSPDecoder(**settings).fit(windows, windows)
        self.filters_, self.patterns_ = self.decoder_.filters_, self.decoder_.patterns_
        return self

    def transform(self, X: np.ndarray) -> np.ndarray:
        """Log-energies (n_windows, n_bands * n_filters)."""
        check_is_fitted(self)
        return self.decoder_.features(self._windows(X))

    def predict_proba(self, X: np.ndarray) -> np.ndarray:
        """(n_windows, n_classes), columns ordered as `classes_`."""
        check_is_fitted(self)
        return self.decoder_.predict(self._windows(X)).proba

    def predict(self, X: np.ndarray) -> np.ndarray:
        """(n_windows,) labels."""
        proba = self.predict_proba(X)
        return self.classes_[proba.argmax(axis=1)]

    def _windows(self, X: np.ndarray, numbers: np.ndarray | None = None) -> Windows:
        X = np.asarray(X, float)
        if X.ndim != 3 or not X.size or not np.isfinite(X).all():
            raise UserError(f"X must be finite and (n_windows, n_chans, n_times); its shape is {X.shape}.")
        n_windows, n_chans, n_times = X.shape
        if numbers is None:
            numbers = np.full(n_windows, UNLABELLED)
            if n_chans != self.filters_.shape[-1]:
                raise UserError(f"X has {n_chans} channels; the filters were fitted on {self.filters_.shape[-1]}.")
        channels = tuple(Channel(str(number)) for number in range(n_chans))
        spec = InputSpec(channels, tuple(map(str, self.classes_)), self.sfreq, n_times / self.sfreq)
        centred = X - X.mean(axis=-1, keepdims=True)
        pieces = [Piece(Signal("", "", x), 0, n_times, int(c)) for x, c in zip(centred, numbers, strict=True)]
        return Windows(spec, pieces, np.arange(n_windows), np.zeros(n_windows, int), np.zeros(n_windows))
