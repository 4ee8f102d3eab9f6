"""Electrode positions: montages in head coordinates, and one frame for a set that is only partly placed."""

import warnings
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from saad_dl.errors import UserError, suggestion

Position = tuple[float, float, float]
_HEAD_RADIUS_M = 0.095
_MIN_ANCHORS = 4


def _as_position(point: Any) -> Position:
    x, y, z = map(float, point)
    return x, y, z


def _in_head_frame(montage: Any) -> dict[str, Position]:
    import mne

    with warnings.catch_warnings(action="ignore"):
        to_head = mne.channels.compute_native_head_t(montage, verbose="error")
    return {
        name: _as_position(mne.transforms.apply_trans(to_head, point))
        for name, point in montage.get_positions()["ch_pos"].items()
    }


@cache
def montage_positions(name: str) -> Mapping[str, Position]:
    """The positions of one of MNE's built-in montages, in metres in head coordinates."""
    import mne

    with warnings.catch_warnings(action="ignore"), mne.use_log_level("error"):
        return _in_head_frame(mne.channels.make_standard_montage(name))


@cache
def ten_five_positions() -> Mapping[str, Position]:
    """The 10-05 system's positions, in metres in head coordinates."""
    import mne

    # Newer MNE releases list the same montage under another name.
    renamed = "colin27_1005" in mne.channels.get_builtin_montages()
    return montage_positions("colin27_1005" if renamed else "standard_1005")


def read_montage(montage: str | Path) -> Mapping[str, Position]:
    """The positions of a built-in montage, or of a file that `mne.channels.read_custom_montage` opens."""
    import mne

    built_in = [*mne.channels.get_builtin_montages(), "standard_1005", "standard_1020"]
    for name in built_in:
        if name.lower() == str(montage).lower():
            return montage_positions(name)
    path = Path(montage).expanduser()
    if not path.is_file():
        raise UserError(
            f"data.montage={montage} is neither a file nor a montage of MNE's."
            f"{suggestion(str(montage), built_in)} Montages: {', '.join(built_in)}."
        )
    try:
        with warnings.catch_warnings(action="ignore"), mne.use_log_level("error"):
            return _in_head_frame(mne.channels.read_custom_montage(path))
    except Exception as error:
        raise UserError(f"data.montage: cannot read {path} ({error}). Save it as .bvef, .elc, .sfp or .loc.") from error


def is_position(point: Any) -> bool:
    """Files mark an unknown position with NaN or zeros."""
    return point is not None and bool(np.isfinite(point).all() and np.any(point))


def _in_metres(points: np.ndarray) -> np.ndarray:
    radius = float(np.median(np.linalg.norm(points, axis=1)))
    for scale in (1, 1e-2, 1e-3):
        if 0.04 < radius * scale < 0.2:
            return points * scale
    return points * _HEAD_RADIUS_M / radius


def _move_into_frame(points: np.ndarray, source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Apply to `points` the rotation, scale and shift that best take `source` to `target` (Umeyama, 1991)."""
    source_centred, target_centred = source - source.mean(0), target - target.mean(0)
    left, singular, right = np.linalg.svd(source_centred.T @ target_centred)
    signs = np.array([1, 1, np.sign(np.linalg.det(left @ right))])
    scale = singular @ signs / np.sum(source_centred**2)
    return scale * (points - source.mean(0)) @ (left * signs) @ right + target.mean(0)


def merge_positions(given: Sequence[Any], standard: Sequence[Position | None]) -> list[Position | None]:
    """Positions in one frame and in metres: the given ones, with standard ones fitted to them in the gaps.

    With too few electrodes in both sets to relate the frames, the set that places more is used alone.
    """
    placed = [row for row, point in enumerate(given) if is_position(point)]
    known = [row for row, point in enumerate(standard) if point is not None]
    anchors = sorted(set(placed) & set(known))
    if not placed or (len(anchors) < _MIN_ANCHORS and len(known) > 2 * len(placed)):
        return list(standard)
    merged = dict(zip(placed, _in_metres(np.array([given[row] for row in placed], float)), strict=True))
    if len(anchors) >= _MIN_ANCHORS and (gaps := sorted(set(known) - set(placed))):
        moved = _move_into_frame(
            np.array([standard[row] for row in gaps]),
            np.array([standard[row] for row in anchors]),
            np.array([merged[row] for row in anchors]),
        )
        merged.update(zip(gaps, moved, strict=True))
    return [_as_position(merged[row]) if row in merged else None for row in range(len(given))]
