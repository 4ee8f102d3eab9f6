"""Turn scattered windows into sequences: no overlap, and a new sequence after each gap."""

import numpy as np

# Start times may have been rounded to samples or to a few decimals. This share of a window is forgiven.
TIME_TOLERANCE = 0.05


def non_overlapping(group: np.ndarray, start_s: np.ndarray, window_s: np.ndarray | float) -> np.ndarray:
    """Pick the largest set of windows that do not overlap, earliest first.

    Parameters
    ----------
    group : (n_windows,) int
        Windows of different groups (trials, say) never overlap. A group has one window length.
    start_s, window_s : (n_windows,)
        In any order. Of several copies of a window, the first is kept.

    Returns
    -------
    (n_kept,) int
        Indices, ordered by group and then by time.
    """
    order = np.lexsort((start_s, group))
    if len(order) < 2:
        return order
    steps = np.diff(start_s[order]) / np.broadcast_to(window_s, order.shape)[order][1:]
    steps[np.diff(group[order]) != 0] = 1
    if (steps >= 1 - TIME_TOLERANCE).all():
        return order
    clock = np.concatenate([[0], np.cumsum(np.minimum(steps, 1))])
    jump = np.append(np.searchsorted(clock, clock + 1 - TIME_TOLERANCE), len(order))
    # Follow "next free window" from the first one, doubling the stride in place of a loop over windows.
    chain = np.zeros(1, dtype=int)
    while chain[-1] < len(order):
        chain = np.concatenate([chain, jump[chain]])
        jump = jump[jump]
    return order[chain[chain < len(order)]]


def sequence_starts(group: np.ndarray, start_s: np.ndarray, window_s: float) -> np.ndarray:
    """Mark the windows, ordered by group and time, that do not follow on from the one before."""
    first = np.ones(len(start_s), dtype=bool)
    first[1:] = (np.diff(group) != 0) | (np.abs(np.diff(start_s) / window_s - 1) > TIME_TOLERANCE)
    return first
