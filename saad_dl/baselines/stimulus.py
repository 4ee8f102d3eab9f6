"""Decoders that relate the EEG to each talker's envelope: least squares and CCA."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple, Self

import numpy as np

from saad_dl.decoding import Decoder, FitContext, Prediction
from saad_dl.decoding.memo import ACROSS_FOLDS, WITHIN_FOLD, content_key
from saad_dl.errors import UserError, check_number
from saad_dl.features.csp import window_means
from saad_dl.features.lagged import RidgeCCA, apply_lagged, correlation_from_sums, lag_matrix
from saad_dl.preprocessing.windows import InputSpec, Piece, Windows, padded, to_samples

_RIDGES = (1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1, 1.0, 10.0)
_SEGMENT_S = 60.0
_LEAST_SAMPLES = 3


class _Weights(NamedTuple):
    """(n_lags * n_chans, n_components) and (n_lags, n_components)."""

    eeg: np.ndarray
    speech: np.ndarray


class _Fit(NamedTuple):
    final: _Weights
    #: Per inner fold, the weights fitted without it and its segments as (piece number, start, stop).
    inner: list[tuple[_Weights, list[tuple[int, int, int]]]]


@dataclass(eq=False)
class CCADecoder(Decoder):
    """Canonical correlation analysis, then LDA on the differences between the talkers' correlations.

    The ridge, the number of components and the LDA all come from inner folds of the training spans. A talker's
    `r` is the LDA-weighted mean of their correlations. With causal preprocessing a window is scored on the
    stimulus up to the longest EEG lag before its end, so that no later sample is read.

    Parameters
    ----------
    eeg_lags_s, speech_lags_s
        First and last lag in seconds; positive lags lie after the sample that they explain.
    n_components, most_components
        A fixed number, or None to choose up to `most_components`.
    ridge
        Relative to the mean variance of the EEG, or None to choose.
    """

    eeg_lags_s: Sequence[float] = (0.0, 0.25)
    speech_lags_s: Sequence[float] = (-0.25, 0.0)
    n_components: int | None = None
    most_components: int = 10
    ridge: float | None = None
    inner_folds: int = 5

    needs_speech = True

    def check(self, spec: InputSpec, context: FitContext) -> None:
        for key in ("eeg_lags_s", "speech_lags_s"):
            lags = getattr(self, key)
            if not isinstance(lags, list | tuple) or len(lags) != 2:
                raise UserError(f"model.{key}={lags} must be [first, last] in seconds.")
            check_number(f"model.{key}", lags[0], -5, 5)
            check_number(f"model.{key}", lags[1], lags[0], 5)
        check_number("model.inner_folds", self.inner_folds, 2, whole=True)
        check_number("model.most_components", self.most_components, 1, whole=True)
        if self.n_components is not None:
            check_number("model.n_components", self.n_components, 1, whole=True)
        if self.ridge is not None:
            check_number("model.ridge", self.ridge, 1e-12)
        if spec.n_times < _LEAST_SAMPLES:
            raise UserError(
                f"window_s={spec.window_s:g} is too short for a correlation at {spec.sfreq:g} Hz. "
                f"Use at least {_LEAST_SAMPLES / spec.sfreq:g} s, or raise preprocess.sfreq."
            )

    def fit(self, train: Windows, val: Windows, seed: int = 0, context: FitContext | None = None) -> Self:
        self.spec = train.spec
        settings = (
            "cca",
            self._lags,
            self.n_components or self.most_components,
            self.ridge,
            self.inner_folds,
        )
        fit = WITHIN_FOLD.get(content_key(train), settings, partial(self._fit_weights, train.pieces))
        differences = [self._held_out_differences(train, *inner) for inner in fit.inner]
        n_found = fit.final.eeg.shape[1]
        n_kept = n_found if self.n_components else _best_count(differences, n_found)
        self.weights_ = _Weights(fit.final.eeg[:, :n_kept], fit.final.speech[:, :n_kept])
        self.coef_ = _symmetric_lda(np.concatenate(differences)[:, :n_kept])
        return self

    def predict(self, windows: Windows) -> Prediction:
        scores = self._all_correlations(windows) @ self.coef_
        proba = np.nan_to_num(np.exp(scores - np.nanmax(scores, axis=1, keepdims=True)))
        return Prediction(proba / proba.sum(axis=1, keepdims=True), scores / np.abs(self.coef_).sum())

    def features(self, windows: Windows) -> np.ndarray:
        """Correlations (n_windows, n_classes * n_components)."""
        return np.nan_to_num(self._all_correlations(windows)).reshape(len(windows), -1)

    def get_state(self) -> dict[str, np.ndarray]:
        return {**self.weights_._asdict(), "coef": self.coef_}

    def set_state(self, spec: InputSpec, state: Mapping[str, np.ndarray]) -> None:
        self.spec, self.weights_, self.coef_ = spec, _Weights(state["eeg"], state["speech"]), state["coef"]

    def context_samples(self) -> tuple[int, int]:
        (eeg_first, eeg_last), (speech_first, speech_last) = self._lags
        return max(-eeg_first, -speech_first, 0), max(eeg_last, speech_last, 0)

    @property
    def _lags(self) -> tuple[tuple[int, int], ...]:
        lags = to_samples(np.array([self.eeg_lags_s, self.speech_lags_s]), self.spec.sfreq)
        return tuple(map(tuple, (lags - max(lags.max(), 0) * self.spec.causal).tolist()))

    def _excerpts(self, piece: Piece) -> tuple[np.ndarray, np.ndarray]:
        assert piece.signal.speech is not None
        eeg, speech = (
            padded(data, piece.start + first, piece.stop + last)
            for data, (first, last) in zip((piece.signal.data, piece.signal.speech), self._lags, strict=True)
        )
        return eeg, speech

    def _outer(self, segment: Piece) -> np.ndarray:
        eeg, speech = self._excerpts(segment)
        n_eeg, n_speech = (last - first + 1 for first, last in self._lags)
        rows = np.hstack([lag_matrix(eeg, n_eeg), lag_matrix(speech[[segment.label]], n_speech)])
        rows -= rows.mean(axis=0)
        return rows.T @ rows

    def _fit_weights(self, pieces: Sequence[Piece]) -> _Fit:
        n_samples = sum(piece.stop - piece.start for piece in pieces)
        longest = max(min(round(_SEGMENT_S * self.spec.sfreq), n_samples // 2), 1)
        segments = [(number, part) for number, piece in enumerate(pieces) for part in piece.segments(longest)]
        groups = np.array_split(np.arange(len(segments)), min(self.inner_folds, len(segments)))
        n_eeg = (self._lags[0][1] - self._lags[0][0] + 1) * len(self.spec.channels)

        def outer_of(segment: Piece) -> np.ndarray:
            outer = ACROSS_FOLDS.get(segment.key, (self._lags, segment.label), partial(self._outer, segment))
            gains = np.where(np.arange(len(outer)) < n_eeg, segment.signal.gain, 1.0)
            return outer * gains * gains[:, None]

        outers = [reduce(np.add, (outer_of(segments[i][1]) for i in group)) for group in groups]
        total = np.sum(outers, axis=0)
        if not np.trace(total[n_eeg:, n_eeg:]) > 0:
            raise UserError("The attended speech is silent in all training spans. Check the audio files.")
        solvers = [RidgeCCA(total - outer, n_eeg) for outer in outers]

        def held_out_correlation(ridge: float) -> float:
            pairs = zip(solvers, outers, strict=True)
            return sum(correlation_from_sums(outer, *solver.solve(ridge, 1))[0] for solver, outer in pairs)

        choice = (
            self.ridge or max(_RIDGES, key=held_out_correlation),
            self.n_components or self.most_components,
        )
        inner = [
            (
                _Weights(*solver.solve(*choice)),
                [(n, s.start, s.stop) for n, s in (segments[i] for i in group)],
            )
            for solver, group in zip(solvers, groups, strict=True)
        ]
        return _Fit(_Weights(*RidgeCCA(total, n_eeg).solve(*choice)), inner)

    def _correlations(self, piece: Piece, starts: np.ndarray, weights: _Weights) -> np.ndarray:
        """Pearson correlations (n_windows, n_classes, n_components); NaN for a talker who is absent."""
        eeg, speech = self._excerpts(piece)
        decoded = apply_lagged(eeg, weights.eeg)
        encoded = np.array([apply_lagged(envelope[None], weights.speech) for envelope in speech])
        mean = partial(window_means, starts=starts - piece.start, n_times=self.spec.n_times)
        mean_eeg, mean_speech = mean(decoded), mean(encoded)
        variances = (mean(decoded**2) - mean_eeg**2) * (mean(encoded**2) - mean_speech**2)
        covariance = mean(decoded * encoded) - mean_eeg * mean_speech
        correlations = np.clip(covariance / np.sqrt(np.where(variances > 0, variances, np.inf)), -1, 1)
        correlations[~np.array(piece.signal.has_speech)] = np.nan
        return correlations.transpose(2, 0, 1)

    def _all_correlations(self, windows: Windows) -> np.ndarray:
        parts = [self._correlations(p, windows.start[rows], self.weights_) for p, rows in windows.by_piece()]
        return np.concatenate(parts)

    def _held_out_differences(
        self, train: Windows, weights: _Weights, segments: Sequence[tuple[int, int, int]]
    ) -> np.ndarray:
        """Attended minus ignored correlations (n_pairs, n_components) of the windows centred in the segments."""
        differences = [np.empty((0, weights.eeg.shape[1]))]
        centres = train.start + self.spec.n_times // 2
        for number, start, stop in segments:
            starts = train.start[(train.piece == number) & (centres >= start) & (centres < stop)]
            if len(starts):
                whole = train.pieces[number]
                piece = Piece(whole.signal, int(starts[0]), int(starts[-1]) + self.spec.n_times, whole.label)
                correlations = self._correlations(piece, starts, weights)
                pairs = correlations[:, [piece.label]] - np.delete(correlations, piece.label, axis=1)
                differences.append(pairs[~np.isnan(pairs).any(axis=-1)])
        return np.concatenate(differences)


class LeastSquaresDecoder(CCADecoder):
    """Reconstructs the attended envelope by ridge regression and picks the talker who correlates best.

    That is CCA with one lag on the envelope (O'Sullivan et al., 2015; Biesmans et al., 2017).
    """

    def __init__(
        self, eeg_lags_s: Sequence[float] = (0.0, 0.25), ridge: float | None = None, inner_folds: int = 5
    ) -> None:
        super().__init__(eeg_lags_s, (0.0, 0.0), 1, 1, ridge, inner_folds)


def _symmetric_lda(differences: np.ndarray) -> np.ndarray:
    """LDA between the differences and their negatives; it has no bias, and gives log-odds."""
    n_pairs, n_components = differences.shape
    if n_pairs < 2:
        return np.eye(n_components)[0]
    covariance = np.atleast_2d(np.cov(differences.T))
    loading = (np.trace(covariance) / n_pairs + 1e-12) * np.eye(n_components)
    weights = 2 * np.linalg.solve(covariance + loading, differences.mean(axis=0))
    # One component: the higher correlation wins, even where the inner folds show no effect.
    return np.maximum(weights, 1e-3) if n_components == 1 else weights


def _best_count(differences: Sequence[np.ndarray], most: int) -> int:
    """The number of components whose LDA decides most held-out pairs rightly; the smallest, if tied."""

    def n_right(count: int) -> int:
        right = 0
        for held_out, own in enumerate(differences):
            others = np.concatenate([own[:0], *differences[:held_out], *differences[held_out + 1 :]])
            right += int((own[:, :count] @ _symmetric_lda(others[:, :count]) > 0).sum())
        return right

    return max(range(1, most + 1), key=n_right)
