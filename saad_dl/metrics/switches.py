"""Steady-state accuracy and switch detection time (Heintz, Francart and Bertrand, section IV-B)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from saad_dl.errors import UserError


@dataclass(frozen=True)
class SwitchMetrics:
    """`accuracy` is in steady state. `switch_time_s` is the mean absolute delay, and NaN without a switch."""

    accuracy: float
    switch_time_s: float
    all_windows_accuracy: float
    n_switches: int
    n_missed: int


def switch_metrics(
    label: ArrayLike,
    predicted: ArrayLike,
    window_s: float,
    first: ArrayLike | None = None,
    *,
    causal: bool = False,
) -> SwitchMetrics:
    """Score decisions against the truth around and between switches.

    A switch is detected at the start of the first window that names the new talker, and windows from there to
    the next true switch are in steady state. So are all before a sequence's first switch. A missed switch
    takes as long as its whole block, and all of that block counts towards the accuracy.

    Parameters
    ----------
    label, predicted : (n_windows,)
        Adjacent windows in time order.
    first : (n_windows,) bool
        True where a new sequence begins. By default there is one sequence.
    causal
        If the new talker is already named at the switch, a causal smoother has no delay. Any other is early,
        by the time since it began to name that talker, back to the previous switch at most.
    """
    label, predicted = np.asarray(label), np.asarray(predicted)
    if label.ndim != 1 or label.shape != predicted.shape or not len(label):
        raise UserError(f"label {label.shape} and predicted {predicted.shape} must both be (n_windows,).")
    index = np.arange(len(label))
    begins = (index == 0) if first is None else np.asarray(first, dtype=bool) | (index == 0)
    new_block = begins | np.append(False, label[1:] != label[:-1])
    starts = np.flatnonzero(new_block)
    lengths = np.diff(starts, append=len(label))
    is_switch = ~begins[starts]

    right = label == predicted
    delay = np.minimum(np.minimum.reduceat(np.where(right, index, len(label)), starts) - starts, lengths)
    missed = is_switch & (delay == lengths)
    n_steady = len(label) - delay[is_switch & ~missed].sum()

    if not causal:
        new_run = new_block | np.append(False, predicted[1:] != predicted[:-1])
        run_start = np.maximum.accumulate(np.where(new_run, index, 0))
        early = is_switch & (delay == 0) & (predicted[starts - 1] == label[starts])
        delay = np.where(early, starts - run_start[starts - 1], delay)
    return SwitchMetrics(
        accuracy=float(right.sum() / n_steady),
        switch_time_s=float(delay[is_switch].mean() * window_s) if is_switch.any() else np.nan,
        all_windows_accuracy=float(right.mean()),
        n_switches=int(is_switch.sum()),
        n_missed=int(missed.sum()),
    )
