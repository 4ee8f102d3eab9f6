"""Changes to held-out scores that ask "what if": more switches, or a better or worse decoder."""

import numpy as np

from saad_dl.smoothing.sequences import positions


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
