"""The recursion that all HMM inference shares, run on blocks of a sequence side by side.

Python pays for each step of a loop, not for its width. So a long sequence is cut into blocks: one pass finds
what each block does to any belief, a short loop carries the belief from block to block, and a last pass
fills in the windows. That is a few times sqrt(n) steps in place of n, and exact.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

# With this many sequences a step is wide enough that blocks would only add arithmetic.
_WIDE_ENOUGH = 64
# Plain probabilities cannot underflow while no transition is rarer than this.
SMALLEST_LINEAR = 1e-60

Propagate = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Arithmetic:
    """How alternatives are added and steps multiplied."""

    add: np.ufunc
    multiply: np.ufunc
    divide: np.ufunc
    zero: float
    one: float

    def propagator(self, transition: np.ndarray) -> Propagate:
        """A function that takes `belief (..., n_states, n_sequences)` through a symmetric transition."""
        if self.add is np.add:
            return partial(np.matmul, transition)
        return lambda belief: self.add.reduce(self.multiply(transition[:, :, None], belief[..., None, :, :]), axis=-2)


LINEAR = Arithmetic(np.add, np.multiply, np.divide, 0.0, 1.0)
LOGARITHMIC = Arithmetic(np.logaddexp, np.add, np.subtract, -np.inf, 0.0)
BEST_PATH = Arithmetic(np.maximum, np.add, np.subtract, -np.inf, 0.0)


def to_blocks(log_emission: np.ndarray) -> np.ndarray:
    """Copy `(n_sequences, n_windows, n_states)` to `(length, n_states, n_sequences, n_blocks)`.

    The last block is padded with windows that carry no evidence.
    """
    n_sequences, n_windows, n_states = log_emission.shape
    is_plain = n_sequences >= _WIDE_ENOUGH or n_windows < 64
    # An odd length keeps the transposes off the cache's worst strides.
    length = n_windows if is_plain else math.isqrt(n_windows) | 1
    n_whole, rest = divmod(n_windows, length)
    blocks = np.empty((length, n_states, n_sequences, n_whole + bool(rest)))
    whole = log_emission[:, : n_whole * length].reshape(n_sequences, n_whole, length, n_states)
    blocks[..., :n_whole] = whole.transpose(2, 3, 0, 1)
    if rest:
        blocks[:rest, ..., -1] = log_emission[:, -rest:].transpose(1, 2, 0)
        blocks[rest:, ..., -1] = 0
    return blocks


def from_blocks(blocks: np.ndarray, n_windows: int) -> np.ndarray:
    """Undo `to_blocks`."""
    _, n_states, n_sequences, _ = blocks.shape
    return blocks.transpose(2, 3, 0, 1).reshape(n_sequences, -1, n_states)[:, :n_windows]


def beliefs(blocks: np.ndarray, transition: np.ndarray, arithmetic: Arithmetic, use_future: bool) -> np.ndarray:
    """The belief in each state, up to a factor per window, from a uniform start; shaped like `blocks`.

    `blocks` holds emissions of which each window's greatest is `arithmetic.one`.
    """
    length, n_states, _, n_blocks = blocks.shape
    steps = blocks.reshape(length, n_states, -1)
    add, multiply, divide = arithmetic.add, arithmetic.multiply, arithmetic.divide
    propagate = arithmetic.propagator(transition)
    # A step shrinks a belief by the rarest transition at most, so most steps need no rescaling.
    every = int(math.log(SMALLEST_LINEAR) / math.log(min(transition.min(), 0.5))) if arithmetic is LINEAR else 1

    past = future = np.full(steps.shape[1:], arithmetic.one)
    if n_blocks > 1:
        transfer = np.where(np.eye(n_states, dtype=bool)[:, :, None], steps[0], arithmetic.zero)
        for index in range(1, length):
            transfer = multiply(propagate(transfer), steps[index])
            if index % every == 0:
                divide(transfer, add.reduce(transfer, axis=(0, 1)), out=transfer)
        transfer = transfer.reshape(n_states, n_states, -1, n_blocks)
        past = _block_starts(transfer, propagate, arithmetic).reshape(n_states, -1)
        if use_future:
            # The chain is symmetric, so a block does the transpose to a belief that comes from the future.
            backwards = _block_starts(transfer.swapaxes(0, 1)[..., ::-1], propagate, arithmetic)
            future = backwards[..., ::-1].reshape(n_states, -1)

    result = np.empty_like(steps)
    for index, (step, belief) in enumerate(zip(steps, result, strict=True)):
        past = propagate(multiply(past, step, belief))
        if index % every == 0:
            divide(past, add.reduce(past, axis=0), past)
    if use_future:
        for index, (step, belief) in enumerate(zip(steps[::-1], result[::-1], strict=True)):
            multiply(belief, future, belief)
            future = propagate(multiply(future, step))
            if index % every == 0:
                divide(future, add.reduce(future, axis=0), future)
    return result.reshape(blocks.shape)


def _block_starts(transfer: np.ndarray, propagate: Propagate, arithmetic: Arithmetic) -> np.ndarray:
    """The belief `(n_states, n_sequences, n_blocks)` with which each block begins."""
    add, multiply, divide = arithmetic.add, arithmetic.multiply, arithmetic.divide
    starts = np.full(transfer.shape[1:], arithmetic.one)
    for block in range(transfer.shape[-1] - 1):
        belief = add.reduce(multiply(starts[:, None, :, block], transfer[..., block]), axis=0)
        starts[..., block + 1] = propagate(divide(belief, add.reduce(belief, axis=0)))
    return starts
