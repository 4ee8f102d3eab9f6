"""Fitting a filterbank of common spatial patterns from per-segment sums."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from saad_dl.decoding.memo import ACROSS_FOLDS
from saad_dl.errors import UserError
from saad_dl.features.covariances import Sums, add_sums, data_subspace, ledoit_wolf, sums_of
from saad_dl.features.csp import csp_filters, from_both_ends
from saad_dl.features.filterbank import Filterbank
from saad_dl.preprocessing.windows import Piece

DEFAULT_N_FILTERS = 6
# Below this share of a band's total power, sums in single precision hold only rounding.
_ROUNDING = 1e-9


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


def fit_csp_bank(
    segments: Sequence[Piece],
    bank: Filterbank,
    n_classes: int,
    n_filters: int | None,
    selection: str,
    equalise_segments: bool,
) -> CSPBank:
    """Solve CSP per band within the data's rank, and keep `n_filters` from both ends."""
    stats = [ACROSS_FOLDS.get(s.key, ("sums", bank.key), partial(_segment_sums, s, bank)) for s in segments]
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
