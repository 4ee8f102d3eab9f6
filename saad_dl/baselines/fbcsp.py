"""Filterbank common spatial patterns (Geirnaert, Francart and Bertrand, 2021)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from saad_dl.baselines.csp_bank import CSPBank, fit_csp_bank, pattern_maps, spectrum_of
from saad_dl.decoding import Decoder, FitContext, Prediction
from saad_dl.decoding.memo import WITHIN_FOLD, content_key
from saad_dl.errors import UserError, check_choice, check_number, check_switch
from saad_dl.features.csp import window_means
from saad_dl.features.filterbank import GEIRNAERT_BANDS_HZ, Filterbank
from saad_dl.features.lda import fit_lda, one_versus_all_proba
from saad_dl.preprocessing.settings import check_band
from saad_dl.preprocessing.windows import UNLABELLED, InputSpec, Piece, Windows
from saad_dl.storage import array_digest

# Outputs have unit power on the training data, so this floor has no unit.
_LEAST_ENERGY = 1e-10


def as_bands(bands_hz: Sequence | None) -> tuple[tuple[float, ...], ...]:
    """A list of bands from None (the paper's 14), one `[low, high]`, or a list of them."""
    if bands_hz is None:
        return GEIRNAERT_BANDS_HZ
    if isinstance(bands_hz, np.ndarray):
        bands_hz = bands_hz.tolist()
    if not isinstance(bands_hz, list | tuple) or not bands_hz:
        raise UserError(f"model.bands_hz={bands_hz} must be a list of bands, such as [[8,13],[13,30]].")
    nested = all(isinstance(band, list | tuple) for band in bands_hz)
    return tuple(map(tuple, bands_hz)) if nested else (tuple(bands_hz),)


@dataclass(eq=False)
class FBCSPDecoder(Decoder):
    """CSP per band, log-energies, and shrinkage LDA; one class against the rest where there are over two.

    The spatial filters come from segments of the training spans, so all window lengths share them.

    Parameters
    ----------
    bands_hz
        None for the paper's 14 bands from 1 to 30 Hz.
    n_filters
        Per band, half from each end. None: 6, or the data's rank if that is lower.
    selection
        `median_energy`, the ratio of the segments' median output energies, or `eigenvalue`.
    segment_s
        The longest segment; a shorter labelled stretch is a segment by itself.
    equalise_segments
        Give each training segment the same power, so that none dominates the covariances.
    classifier
        `lda`, or `kmeans` on each subject's test windows, with clusters named by the test labels (Rotaru et al.).
    bias_update
        Centre LDA on the mean of each subject's unlabelled test features, for an unseen subject.
    """

    bands_hz: Sequence | None = None
    n_filters: int | None = None
    selection: str = "median_energy"
    segment_s: float = 60.0
    equalise_segments: bool = False
    classifier: str = "lda"
    bias_update: bool = False

    def __post_init__(self) -> None:
        self.uses_test_labels = self.is_random = self.classifier == "kmeans"
        self.adapts_to_test_set = self.uses_test_labels or self.bias_update

    def check(self, spec: InputSpec, context: FitContext) -> None:
        check_choice("model.selection", self.selection, ["median_energy", "eigenvalue"])
        check_choice("model.classifier", self.classifier, ["lda", "kmeans"])
        check_switch("model.bias_update", self.bias_update)
        check_switch("model.equalise_segments", self.equalise_segments)
        check_number("model.segment_s", self.segment_s, 1 / spec.sfreq)
        if self.n_filters is not None:
            check_number("model.n_filters", self.n_filters, 1, whole=True)
        for band in as_bands(self.bands_hz):
            check_band("model.bands_hz", band, spec.sfreq)

    def fit_bank(self, train: Windows) -> CSPBank:
        """The spatial filters of these training spans, fitted once for all window lengths."""
        self.check(train.spec, FitContext())
        self.spec = train.spec
        longest = round(self.segment_s * self.spec.sfreq)
        segments = [segment for piece in train.pieces for segment in piece.segments(longest)]
        options = (len(self.spec.classes), self.n_filters, self.selection, self.equalise_segments)
        fit = partial(fit_csp_bank, segments, self._filterbank, *options)
        return WITHIN_FOLD.get(content_key(train), ("csp", self._filterbank.key, longest, options), fit)

    def fit(self, train: Windows, val: Windows, seed: int = 0, context: FitContext | None = None) -> Self:
        bank = self.fit_bank(train)
        self.filters_, self.patterns_, self.seed_ = bank.filters, bank.patterns, seed
        n_classes = len(train.spec.classes)
        self.coef_, self.intercept_ = fit_head(self.features(train), train.y, n_classes, len(bank.filters))
        return self

    def features(self, windows: Windows) -> np.ndarray:
        """Log-energies (n_windows, n_bands * n_filters)."""
        n_bands, n_filters, _ = self.filters_.shape
        energy = np.empty((len(windows), n_bands * n_filters))
        settings = ("squares", self._filterbank.key, array_digest(self.filters_))
        for piece, rows in windows.by_piece():
            squares = WITHIN_FOLD.get(piece.key, settings, partial(self._squared_outputs, piece))
            means = window_means(squares, windows.start[rows] - piece.start, windows.spec.n_times)
            energy[rows] = piece.signal.gain**2 * means.reshape(n_bands * n_filters, -1).T
        return np.log(np.maximum(energy, _LEAST_ENERGY))

    def predict(self, windows: Windows) -> Prediction:
        features = self.features(windows)
        log_odds = features @ self.coef_.T + self.intercept_
        subjects = windows.subjects if self.adapts_to_test_set else np.empty(0)
        groups = [subjects == subject for subject in dict.fromkeys(subjects)]
        for rows in groups if self.bias_update else ():
            log_odds[rows] -= log_odds[rows].mean(axis=0)
        proba = one_versus_all_proba(log_odds)
        for rows in groups if self.classifier == "kmeans" else ():
            labels = windows.y[rows]
            names = proba[rows].argmax(axis=1) if (labels == UNLABELLED).any() else labels
            proba[rows] = _cluster(features[rows], names, proba.shape[1], self.seed_)
        return Prediction(proba)

    def get_state(self) -> dict[str, np.ndarray]:
        state = {"filters": self.filters_, "patterns": self.patterns_, "seed": np.array([self.seed_])}
        return state | {"coef": self.coef_, "intercept": self.intercept_}

    def set_state(self, spec: InputSpec, state: Mapping[str, np.ndarray]) -> None:
        self.spec, self.filters_, self.patterns_ = spec, state["filters"], state["patterns"]
        self.coef_, self.intercept_, self.seed_ = state["coef"], state["intercept"], int(state["seed"][0])

    def context_samples(self) -> tuple[int, int]:
        return self._filterbank.context

    def scalp_maps(self, train: Windows) -> dict[str, np.ndarray]:
        importance = np.abs(self.coef_).sum(axis=0).reshape(len(self.filters_), -1)
        return pattern_maps(self.patterns_, importance, as_bands(self.bands_hz), self.spec.classes)

    def caveats(self) -> list[str]:
        if self.classifier == "kmeans":
            return ["k-means clusters the test windows and names the clusters by their test labels."]
        return ["The bias is updated on each subject's unlabelled test windows."] if self.bias_update else []

    @property
    def _filterbank(self) -> Filterbank:
        return Filterbank(as_bands(self.bands_hz), self.spec.sfreq, self.spec.causal)

    def _squared_outputs(self, piece: Piece) -> np.ndarray:
        bank = self._filterbank
        return np.square(bank.project(spectrum_of(piece, bank), self.filters_, piece.stop - piece.start))


def fit_head(features: np.ndarray, y: np.ndarray, n_classes: int, n_bands: int) -> tuple[np.ndarray, np.ndarray]:
    """One LDA per problem on that problem's log-energies: weights (n_problems, n_features) and biases."""
    targets = [1] if n_classes == 2 else range(n_classes)
    columns = np.arange(features.shape[1]).reshape(n_bands, len(targets), -1)
    coef, intercept = np.zeros((len(targets), features.shape[1])), np.zeros(len(targets))
    for problem, target in enumerate(targets):
        own = columns[:, problem].ravel()
        coef[problem, own], intercept[problem] = fit_lda(features[:, own], y == target)
    return coef, intercept


def _cluster(features: np.ndarray, labels: np.ndarray, n_classes: int, seed: int) -> np.ndarray:
    """Probabilities from k-means, with clusters named so that they agree best with `labels`."""
    from scipy.optimize import linear_sum_assignment
    from scipy.special import softmax
    from sklearn.cluster import KMeans

    if len(features) < n_classes:
        raise UserError("model.classifier=kmeans needs a test window per class; use shorter windows.")
    kmeans = KMeans(n_classes, n_init=10, max_iter=1000, random_state=seed % 2**32).fit(features)
    agreement = np.zeros((n_classes, n_classes))
    np.add.at(agreement, (labels, kmeans.labels_), 1)
    distance = kmeans.transform(features)[:, linear_sum_assignment(agreement, maximize=True)[1]]
    return softmax(-0.5 * distance**2 / max(kmeans.inertia_ / len(features), 1e-12), axis=1)
