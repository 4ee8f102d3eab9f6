"""How quickly a decoder follows a switch of attention.

The minimal expected switch duration is from Geirnaert, Francart and Bertrand (IEEE TNSRE 2020); steady-state
accuracy and switch detection time are from Heintz, Francart and Bertrand, section IV-B.
"""

import logging
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from saad_dl.errors import UserError

logger = logging.getLogger(__name__)

_CONFIDENCE = 0.8
_COMFORT = 0.65
_FEWEST_STATES = 5
_N_POINTS = 1000
# Averaging can leave chance a rounding error above one half.
_CHANCE = 0.5 + 1e-12


@dataclass(frozen=True)
class Mesd:
    """The outcome of `mesd`.

    Attributes
    ----------
    mesd_s
        The least expected switch duration, in seconds; infinite at chance.
    n_states
        The length of the gain chain that reaches it; 0 at chance.
    window_s, accuracy
        The working point, in seconds and as a fraction; NaN at chance.
    note
        What limits the result, or empty.
    """

    mesd_s: float
    n_states: int
    window_s: float
    accuracy: float
    note: str = ""


def mesd(window_s: ArrayLike, accuracy: ArrayLike, *, warn: bool = True) -> Mesd:
    """How fast a hearing aid steered by a two-talker decoder could follow a switch while staying stable.

    Parameters
    ----------
    window_s, accuracy : (n_lengths,)
        One subject's accuracy, as a fraction, at each window length in seconds. Points at or below 0.5 are
        dropped.
    warn
        Log the result's `note`, if it has one.

    Returns
    -------
    Mesd
        The duration in seconds, and the chain and working point that reach it.

    References
    ----------
    Geirnaert, Francart and Bertrand (2020), An interpretable performance metric for auditory attention decoding
    algorithms in a context of neuro-steered gain control, IEEE Trans. Neural Syst. Rehabil. Eng. 28.
    """
    lengths, accuracies = _checked_curve(window_s, accuracy)
    useful = accuracies > _CHANCE
    if not useful.any():
        result = Mesd(np.inf, 0, np.nan, np.nan, "no accuracy is above 50%")
    else:
        lengths, accuracies = lengths[useful], accuracies[useful]
        tau = np.linspace(lengths[0], lengths[-1], _N_POINTS if len(lengths) > 1 else 1)
        p = np.interp(tau, lengths, accuracies)
        n_states = _chain_length(p)
        durations = tau * _expected_steps(p, n_states)
        best = int(durations.argmin())
        notes = [] if useful.all() else ["accuracies at or below 50% were dropped"]
        if len(tau) == 1:
            notes.append("it rests on one window length")
        elif best in (0, len(tau) - 1):
            notes.append(f"the best window is the {'longest' if best else 'shortest'} one")
        result = Mesd(float(durations[best]), int(n_states[best]), float(tau[best]), float(p[best]), "; ".join(notes))
    if warn and result.note:
        logger.warning("MESD: %s.", result.note)
    return result


def _checked_curve(window_s: ArrayLike, accuracy: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    lengths, accuracies = np.asarray(window_s, float).ravel(), np.asarray(accuracy, float).ravel()
    if not 0 < len(lengths) == len(accuracies):
        raise UserError(f"mesd got {len(lengths)} window lengths and {len(accuracies)} accuracies. Give pairs.")
    if not (np.isfinite(lengths) & (lengths > 0)).all() or len(np.unique(lengths)) < len(lengths):
        raise UserError(f"window_s={lengths.tolist()} must be distinct positive numbers of seconds.")
    if not ((accuracies >= 0) & (accuracies <= 1)).all():
        raise UserError(f"accuracy={accuracies.tolist()} must be fractions from 0 to 1, not percentages or NaN.")
    order = lengths.argsort()
    return lengths[order], accuracies[order]


def _chain_length(p: np.ndarray) -> np.ndarray:
    """The fewest states for which the gain stays above the comfort level with the set confidence."""
    with np.errstate(divide="ignore"):
        log_r = np.log(p / (1 - p))

    def lower_state(n: np.ndarray) -> np.ndarray:
        # log(P0 + (1 - P0) r^n) / log r, written so that r^n cannot overflow.
        return n + np.log(1 - _CONFIDENCE + _CONFIDENCE * np.exp(-n * log_r)) / log_r

    def could_fit(n: np.ndarray) -> np.ndarray:
        return lower_state(n) >= _COMFORT * (n - 1)

    # Near chance the chain is very long. Bisect without the rounding down, which can only ask for more.
    low = np.full(len(p), float(_FEWEST_STATES))
    high = np.where(could_fit(low), low, low - np.log(1 - _CONFIDENCE) / (1 - _COMFORT) / log_r)
    while (high - low > 1).any():
        middle = (low + high) / 2
        fits = could_fit(middle)
        low, high = np.where(fits, low, middle), np.where(fits, middle, high)
    n = np.floor(low)
    while (short := np.floor(lower_state(n)) / (n - 1) < _COMFORT).any():
        n += short
    return n


def _expected_steps(p: np.ndarray, n_states: np.ndarray) -> np.ndarray:
    """The paper's sum over starting states, as geometric series in q = 1 / r, which holds at p = 1 too."""
    q, drift = (1 - p) / p, 2 * p - 1
    target = np.ceil(_COMFORT * (n_states - 1) + 1)
    weight = (1 - q ** (target - 1)) / (1 - q)
    distance = (target - 1 - q * weight) / (1 - q)
    squares = q * (1 - q ** (2 * target - 2)) / (1 - q**2)
    return (distance / drift + p * (q**target * weight - squares) / drift**2) / weight


@dataclass(frozen=True)
class SwitchMetrics:
    """The outcome of `switch_metrics`.

    Attributes
    ----------
    accuracy, all_windows_accuracy
        The share of windows right: in steady state, and of all.
    switch_time_s
        The mean absolute delay in seconds; NaN without a switch.
    n_switches, n_missed
        True switches, and those after which the new talker was never named.
    """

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
    window_s
        The time from one window to the next, in seconds.
    first : (n_windows,) bool
        True where a new sequence begins. By default there is one sequence.
    causal
        If the new talker is already named at the switch, a causal smoother has no delay. Any other is early,
        by the time since it began to name that talker, back to the previous switch at most.

    Returns
    -------
    SwitchMetrics
        Accuracies as fractions, the mean delay in seconds, and the numbers of switches and of missed ones.

    References
    ----------
    Heintz, Francart and Bertrand, Post-processing of EEG-based auditory attention decoding decisions via hidden
    Markov models, section IV-B.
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
