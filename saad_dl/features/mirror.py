"""Left and right exchanged: which channel and which class each one becomes."""

import re
from collections.abc import Sequence

import numpy as np

from saad_dl.errors import UserError

_NUMBERED_SITE = re.compile(r"((?:Fp|AF|F|FT|FC|T|C|TP|CP|P|PO|O|I|A|M)+p?)(\d+)(h?)")
_SIDE = re.compile("left|right", re.IGNORECASE)


def mirror_channels(ch_names: Sequence[str], positions: Sequence[Sequence[float] | None]) -> np.ndarray:
    """The channel across the midline from each channel.

    Parameters
    ----------
    ch_names
        They decide for 10-05 sites without a position: C3 and C4 are a pair, and Cz is its own.
    positions
        Per channel (x, y, z) with x to the right, or None. A channel's partner is the one nearest to its mirror
        image, which must lie closer than half the way to that partner's own neighbour.

    Returns
    -------
    (n_chans,) indices, so that `windows[:, indices]` is the mirrored EEG.

    Raises
    ------
    UserError
        If the montage is not symmetric.
    """
    names = list(ch_names)
    partners = np.array([names.index(name) if (name := _across(own)) in names else -1 for own in names])
    placed = np.array([row for row, position in enumerate(positions) if position is not None], int)
    if len(placed):
        points = np.array([positions[row] for row in placed], float)
        distances = np.linalg.norm(points[:, None] * [-1, 1, 1] - points, axis=-1)
        spacing = np.linalg.norm(points[:, None] - points, axis=-1) + np.diag(np.full(len(points), np.inf))
        nearest = distances.argmin(axis=1)
        # On a sparse cap, half the spacing would reach sites that are no mirror image at all.
        reach = np.minimum(spacing.min(axis=1)[nearest] / 2, 0.15 * np.linalg.norm(points, axis=1).max())
        by_position = np.where(distances.min(axis=1) <= reach, placed[nearest], -1)
        # Names also pair measured positions that are a little off, unless both lie on one side, as on a lettered cap.
        side = np.zeros(len(names))
        side[placed] = np.sign(points[:, 0])
        named = (partners[placed] >= 0) & ((partners[placed] == placed) | (side[placed] * side[partners[placed]] <= 0))
        partners[placed] = np.where(by_position >= 0, by_position, np.where(named, partners[placed], -1))
    alone = [name for row, name in enumerate(names) if partners[row] < 0 or partners[partners[row]] != row]
    if alone:
        shown = ", ".join(alone[:8]) + ", ..." * (len(alone) > 8)
        raise UserError(
            f"mirror needs a symmetric montage, but no channel lies across the midline from {shown}. "
            "Choose symmetric ones with channels.names, or give their positions with data.montage."
        )
    return partners


def mirror_classes(classes: Sequence[str]) -> np.ndarray:
    """The class that each class becomes: `left` and `right` change places in its name, and `front` stays.

    Returns
    -------
    (n_classes,) indices, so that `indices[labels]` are the mirrored labels.

    Raises
    ------
    UserError
        If the classes are no sides, or one lacks its counterpart.
    """
    names = [name.lower() for name in classes]
    mirrored = [_SIDE.sub(lambda side: "right" if side[0] == "left" else "left", name) for name in names]
    if mirrored == names or not set(mirrored) <= set(names) or len(set(names)) < len(names):
        raise UserError(
            f"mirror swaps left and right, but the classes are {', '.join(classes)}. "
            "Name them by their sides, or set labels=side."
        )
    return np.array([names.index(name) for name in mirrored])


def _across(name: str) -> str | None:
    """The 10-05 name across the midline: odd numbers lie on the left."""
    if site := _NUMBERED_SITE.fullmatch(name):
        number = int(site[2])
        return f"{site[1]}{number + 1 if number % 2 else number - 1}{site[3]}"
    return name if name.endswith("z") else None
