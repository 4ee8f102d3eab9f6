"""Cai et al.'s spectro-spatial maps: band power per electrode, interpolated over a flattened scalp."""

from collections.abc import Sequence

import numpy as np

from saad_dl.errors import UserError

# Where the centre of an adult head lies in head coordinates, in metres.
_TYPICAL_CENTRE = np.array([0.0, 0.015, 0.045])


def placed_rows(positions: Sequence[Sequence[float] | None], model: str) -> list[int]:
    """The channels that have a position. Refuses, in the name of `model`, if that is under half of them."""
    placed = [row for row, position in enumerate(positions) if position is not None]
    if len(placed) < len(positions) / 2:
        raise UserError(
            f"model={model} draws scalp maps, and only {len(placed)} of {len(positions)} channels have a "
            "position. Give data.montage, use 10-05 channel names, or choose model=cnn or model=fbcsp."
        )
    return placed


def project(positions: np.ndarray) -> np.ndarray:
    """Azimuthal equidistant projection from the vertex: (n_chans, 3) to (n_chans, 2), x right, y to the nose.

    The distance from the origin is the angle from the vertex in radians, on the sphere that fits best.
    """
    x, y, z = (positions - _centre(positions)).T
    polar, azimuth = np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)
    return polar[:, None] * np.column_stack([np.cos(azimuth), np.sin(azimuth)])


def _centre(positions: np.ndarray) -> np.ndarray:
    spread = np.linalg.svd(positions - positions.mean(axis=0), compute_uv=False)
    # A few electrodes, or ones near a plane, do not determine a sphere.
    if len(positions) < 16 or spread[-1] < 0.3 * spread[0]:
        return _TYPICAL_CENTRE
    design = np.column_stack([2 * positions, np.ones(len(positions))])
    return np.linalg.lstsq(design, (positions**2).sum(axis=1))[0][:3]


def pixel_grid(points: np.ndarray, size: int = 32) -> np.ndarray:
    """(size, size, 2) pixel centres over the points' extent. Row 0 is at the nose and column 0 at the left."""
    low, high = points.min(axis=0), points.max(axis=0)
    return np.stack(np.meshgrid(np.linspace(low[0], high[0], size), np.linspace(high[1], low[1], size)), -1)


def interpolation_matrix(positions: np.ndarray, size: int = 32) -> np.ndarray:
    """(n_chans, size * size) weights that turn electrode values into a map, zero outside their hull.

    Clough-Tocher interpolation is linear in the values, so interpolating the identity once serves every map.
    Electrodes that span no area give each pixel the value of the nearest one.
    """
    from scipy.interpolate import CloughTocher2DInterpolator

    points = project(positions)
    pixels = pixel_grid(points, size).reshape(-1, 2)
    identity = np.eye(len(points))
    if len(points) > 2 and np.linalg.matrix_rank(points - points[0], tol=1e-3) == 2:
        weights = CloughTocher2DInterpolator(points, identity, fill_value=0, tol=1e-9)(pixels).T
        # A thin hull can slip between the pixels.
        if np.abs(weights).max(axis=0).astype(bool).mean() > 0.1:
            return weights
    return identity[:, np.linalg.norm(pixels[:, None] - points, axis=-1).argmin(axis=1)]


def topomaps(values: np.ndarray, positions: np.ndarray, size: int = 32) -> np.ndarray:
    """(..., n_chans) values to (..., size, size) maps, as seen from above with the nose up."""
    matrix = interpolation_matrix(positions, size).astype(np.result_type(values, np.float32))
    return (values @ matrix).reshape(*values.shape[:-1], size, size)


def band_basis(n_times: int, sfreq: float, band_hz: Sequence[float]) -> np.ndarray:
    """(n_times, 2 * n_bins): the cosines and sines of the untapered FFT's bins in the band, edges included.

    The sum of squares of a window's product with it is the mean of `abs(fft) ** 2 / n_times` over the band.
    Where no bin lies in the band, the window is zero-padded until one does.
    """
    n_fft = n_times
    while True:
        hz = np.fft.rfftfreq(n_fft, 1 / sfreq)
        bins = np.flatnonzero((hz >= band_hz[0] - 1e-9) & (hz <= band_hz[1] + 1e-9))
        if len(bins):
            break
        n_fft *= 2
    phase = 2 * np.pi * np.outer(np.arange(n_times), bins) / n_fft
    return np.hstack([np.cos(phase), np.sin(phase)]) / np.sqrt(len(bins) * n_times)


def band_power(windows: np.ndarray, sfreq: float, band_hz: Sequence[float] = (8, 13)) -> np.ndarray:
    """(..., n_times) to (...): mean squared FFT magnitude over the band, per sample."""
    return ((windows @ band_basis(windows.shape[-1], sfreq, band_hz)) ** 2).sum(axis=-1)
