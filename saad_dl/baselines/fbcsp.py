"""Filterbank common spatial patterns (Geirnaert, Francart and Bertrand, 2021), fitted from per-segment sums."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from saad_dl.decoding import Decoder, FitContext, Prediction
from saad_dl.decoding.memo import ACROSS_FOLDS, WITHIN_FOLD, content_key
from saad_dl.errors import UserError, check_choice, check_number, check_switch
from saad_dl.features.covariances import Sums, add_sums, data_subspace, ledoit_wolf, sums_of
from saad_dl.features.csp import csp_filters, fit_lda, from_both_ends, one_versus_all_proba, window_means
from saad_dl.features.filterbank import GEIRNAERT_BANDS_HZ, Filterbank
from saad_dl.preprocessing.settings import check_band
from saad_dl.preprocessing.windows import UNLABELLED, InputSpec, Piece, Windows
from saad_dl.processes import map_in_threads, threads_taken_from_blas
from saad_dl.storage import array_digest

DEFAULT_N_FILTERS = 6
# Below this share of a band's total power, sums in single precision hold only rounding.
_ROUNDING = 1e-9
# Outputs have unit power on the training data, so this floor has no unit.
_LEAST_ENERGY = 1e-10


class CSPBank(NamedTuple):
    """Two classes are one problem, class 1 against class 0; more are one problem per class against the rest.

    Attributes
    ----------
    filters, patterns
        (n_bands, n_problems * n_filters, n_chans). Filters give unit power on the training data; patterns are
        what belongs on a scalp map. Within a problem, those with most power for its class come first.
    covariances
        (n_classes, n_bands, n_chans, n_chans), not shrunk.
    whitener
        (n_bands, n_chans, n_chans): all filters of the first problem, then zero rows up to `n_chans`.
    """

    filters: np.ndarray
    patterns: np.ndarray
    covariances: np.ndarray
    whitener: np.ndarray


def spectrum_of(piece: Piece, bank: Filterbank) -> np.ndarray:
    """The spectrum of a piece with the filters' context, kept for later folds."""
    return ACROSS_FOLDS.get(piece.key, ("spectrum", bank.context), lambda: bank.spectrum(piece.excerpt(*bank.context)))


def _segment_sums(segment: Piece, bank: Filterbank) -> tuple[Sums, np.ndarray]:
    """Sums per band, and the broadband Σ x xᵀ in double precision, from which the rank can be told."""
    n_times = segment.stop - segment.start
    spectrum = bank.spectrum(segment.excerpt(*bank.context))
    bands = [sums_of(bank.band(spectrum, band, n_times)) for band in range(len(bank.key[0]))]
    samples = segment.excerpt().astype(float)
    sums = Sums(n_times, np.array([band.outer for band in bands]), np.array([band.fourth for band in bands]))
    return sums, samples @ samples.T


def _block_energies(piece: Piece, bank: Filterbank, filters: np.ndarray, block: int) -> np.ndarray:
    """Each filter's squared output, summed over blocks of samples: (n_bands * n_filters, n_blocks)."""
    n_times = piece.stop - piece.start
    outputs = bank.project(spectrum_of(piece, bank), filters, n_times)[..., : n_times // block * block]
    blocks = outputs.reshape(*filters.shape[:2], -1, block)
    energies = np.square(outputs) if block == 1 else np.einsum("bfkt,bfkt->bfk", blocks, blocks)
    return energies.reshape(-1, n_times // block)


def fit_csp_bank(
    segments: Sequence[Piece],
    bank: Filterbank,
    n_classes: int,
    n_filters: int | None,
    selection: str,
    equalise_segments: bool,
) -> CSPBank:
    """Solve CSP per band within the data's rank, and keep `n_filters` from both ends."""
    stats = map_in_threads(
        lambda s: ACROSS_FOLDS.get(s.key, ("sums", bank.key), partial(_segment_sums, s, bank)), segments
    )
    labels = np.array([segment.label for segment in segments])
    weights = np.array([segment.signal.gain**2 for segment in segments])
    if equalise_segments:
        power = np.array([np.trace(broadband) / sums.n_samples for sums, broadband in stats]) * weights
        weights *= np.median(power) / np.where(power > 0, power, np.inf)
    basis = data_subspace(np.tensordot(weights, [broadband for _, broadband in stats], 1))
    n_chans, rank = basis.shape
    n_filters = min(DEFAULT_N_FILTERS, max(rank, 1)) if n_filters is None else n_filters
    if n_filters > rank:
        raise UserError(
            f"{n_filters} filters per band are more than the data's rank, which is {rank} for {n_chans} channels "
            "(a reference, artifact removal and interpolated channels each lower it). Lower model.n_filters."
        )

    by_class = [add_sums((stats[i][0], weights[i]) for i in np.flatnonzero(labels == c)) for c in range(n_classes)]
    total = add_sums((sums, 1.0) for sums in by_class)
    covariance = total.outer / total.n_samples
    shrunk = np.array([ledoit_wolf(sums._replace(outer=basis.T @ sums.outer @ basis)) for sums in by_class])
    shrunk /= np.trace(shrunk, axis1=-2, axis2=-1)[..., None, None]

    kept: list[np.ndarray] = []
    whitener = np.zeros_like(covariance)
    for target in [1] if n_classes == 2 else range(n_classes):
        scores, filters = csp_filters(shrunk[target], shrunk.sum(axis=0) - shrunk[target])
        filters = filters @ basis.T
        # A narrow band of a short recording has fewer dimensions than channels, and no power in the others.
        rounding = _ROUNDING * np.trace(covariance, axis1=1, axis2=2)[:, None] * (filters**2).sum(axis=-1)
        variance = np.maximum(((filters @ covariance) * filters).sum(axis=-1), rounding)
        filters /= np.sqrt(variance)[..., None]
        if selection == "median_energy":
            single = filters.astype(np.float32)
            energy = np.array([((single @ sums.outer) * single).sum(-1) / sums.n_samples for sums, _ in stats])
            energy = np.maximum(energy * weights[:, None, None], rounding / variance)
            own, other = (np.median(energy[side], axis=0) for side in (labels == target, labels != target))
            scores = own / (own + other)
        if not kept:
            whitener[:, :rank] = filters
        kept.append(np.take_along_axis(filters, from_both_ends(scores, n_filters)[..., None], axis=1))
    filters = np.concatenate(kept, axis=1)
    covariances = np.array([sums.outer / sums.n_samples for sums in by_class])
    return CSPBank(filters, filters @ covariance, covariances, whitener)


def pattern_maps(
    patterns: np.ndarray, importance: np.ndarray, bands_hz: Sequence[Sequence[float]], classes: Sequence[str]
) -> dict[str, np.ndarray]:
    """Per class, the magnitude of the leading pattern that has most power for it, averaged over the bands.

    A pattern's sign is arbitrary, and `importance` (n_bands, n_filters) weighs the bands.
    """
    per_problem = patterns.shape[1] // (1 if len(classes) == 2 else len(classes))
    leading = [min(-(-per_problem // 2), per_problem - 1), 0] if len(classes) == 2 else None
    span = f"{min(band[0] for band in bands_hz):g}-{max(band[1] for band in bands_hz):g} Hz"
    maps = {}
    for number, name in enumerate(classes):
        column = leading[number] if leading else number * per_problem
        magnitude = np.abs(patterns[:, column]) / np.linalg.norm(patterns[:, column], axis=1, keepdims=True)
        maps[f"CSP pattern, {name}, {span}"] = np.average(magnitude, 0, importance[:, column] ** 2 + 1e-12)
    return maps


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
        options = (len(self.spec.classes), self.n_filters, self.selection, self.equalise_segments)

        def fit() -> CSPBank:
            segments = [segment for piece in train.pieces for segment in piece.segments(longest)]
            return fit_csp_bank(segments, self._filterbank, *options)

        return WITHIN_FOLD.get(content_key(train), ("csp", self._filterbank.key, longest, options), fit)

    @threads_taken_from_blas()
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
        bank, n_times = self._filterbank, windows.spec.n_times
        settings, half_second = (bank.key, array_digest(self.filters_)), max(round(self.spec.sfreq / 2), 1)

        def fill(part: tuple[Piece, slice]) -> None:
            piece, rows = part
            # The usual window lengths are all made of half seconds, and so share those sums.
            starts = windows.start[rows] - piece.start
            block = 1 if n_times % half_second or (starts % half_second).any() else half_second
            compute = partial(_block_energies, piece, bank, self.filters_, block)
            blocks = WITHIN_FOLD.get(piece.key, ("energies", settings, block), compute)
            energy[rows] = piece.signal.gain**2 / block * window_means(blocks, starts // block, n_times // block).T

        to_filter = []
        for part in windows.by_piece():
            # Adding up what is kept is too little work for a thread.
            if WITHIN_FOLD.has(part[0].key, ("energies", settings, half_second)):
                fill(part)
            else:
                to_filter.append(part)
        map_in_threads(fill, to_filter)
        return np.log(np.maximum(energy, _LEAST_ENERGY))

    @threads_taken_from_blas()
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
