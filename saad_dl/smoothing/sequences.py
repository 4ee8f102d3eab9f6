"""Windows as sequences without overlap or gaps, and "what if" changes to them: more switches, another accuracy."""

from collections.abc import Callable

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
    """Mark the windows, ordered by group and time, that begin a group or come after a gap."""
    first = np.ones(len(start_s), dtype=bool)
    first[1:] = (np.diff(group) != 0) | (np.diff(start_s) / window_s > 1 + TIME_TOLERANCE)
    return first


def positions(first: np.ndarray) -> np.ndarray:
    """Each window's place in its sequence, given the marks of `sequence_starts`."""
    index = np.arange(len(first))
    return index - np.maximum.accumulate(np.where(first, index, 0))


def smooth_sequences(
    smoother: Callable[[np.ndarray], np.ndarray], log_emission: np.ndarray, first: np.ndarray
) -> np.ndarray:
    """Apply a batched smoother to sequences of any lengths, laid end to end in `(n_windows, n_states)`."""
    sequence = np.cumsum(first) - 1
    lengths, position = np.bincount(sequence), positions(first)
    # Sequences of like length share a batch. Padding carries no evidence, so it changes nothing before it.
    batch_of = np.ceil(np.log2(lengths))
    result = np.empty_like(log_emission, dtype=float)
    for batch in np.unique(batch_of):
        member = batch_of == batch
        rows = np.flatnonzero(member[sequence])
        place = (np.cumsum(member) - 1)[sequence[rows]], position[rows]
        padded = np.zeros((member.sum(), lengths[member].max(), log_emission.shape[1]))
        padded[place] = log_emission[rows]
        result[rows] = smoother(padded)[place]
    return result


def permuted_labels(labels: np.ndarray, first: np.ndarray, n_states: int, every: int) -> np.ndarray:
    """Labels `(n_windows,)` that move on to the next state each `every` windows, and at no other time."""
    position = positions(first)
    return (labels[np.arange(len(labels)) - position] + position // every) % n_states


def rotate_states(scores: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Move each row of `scores (n_windows, n_states)` on by its `steps`, as if the talkers changed places."""
    n_states = scores.shape[1]
    return np.take_along_axis(scores, (np.arange(n_states) - steps[:, None]) % n_states, axis=1)


def spliced_order(labels: np.ndarray, every: int) -> np.ndarray:
    """Indices that take `every` windows of each class in turn, each class in its own order, while all last.

    Talkers cannot change places for a spatial decoder, so its switches are joins of separate stretches.
    """
    by_class = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    if len(by_class) < 2:
        return np.zeros(0, dtype=int)
    n_turns = min(map(len, by_class)) // every
    return np.stack([rows[: n_turns * every].reshape(n_turns, every) for rows in by_class], axis=1).ravel()


def shift_attended(scores: np.ndarray, labels: np.ndarray, factor: float) -> np.ndarray:
    """Add `factor` times the mean lead of the attended talker to its scores (Heintz et al., section IV-I).

    `scores` is `(n_windows, n_states)`. A factor of -1 takes the lead away and 1 doubles it.
    """
    attended = labels[:, None] == np.arange(scores.shape[1])
    return scores + attended * factor * (scores[attended].mean() - scores[~attended].mean())
