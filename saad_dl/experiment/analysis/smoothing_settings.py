"""The settings under `smoothing`, checked, and the experiments that their lists ask for."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from saad_dl import smoothing
from saad_dl.errors import UserError, check_choice, check_number

HMM_SMOOTHERS = ("forward", "forward_backward", "viterbi")
SMOOTHERS = ("raw", *HMM_SMOOTHERS, "gain_chain", "scaled_gain", "state_space")
NON_CAUSAL = ("forward_backward", "viterbi")
EMISSIONS = ("auto", "fisher_z", "calibrated", "probabilities")
SWEPT = ("p_switch", "switch_every_s", "accuracy_shift")
_SWITCHES_PER_S = 0.001


@dataclass(frozen=True)
class Variant:
    """One experiment. `varied` names the setting in which it differs from the main one."""

    p_switch: float
    switch_every_s: float | None
    accuracy_shift: float
    varied: str | None = None


@dataclass(frozen=True)
class SmoothingSettings:
    """conf/smoothing/*.yaml, with lists wherever lists are allowed."""

    smoothers: tuple[str, ...] = HMM_SMOOTHERS
    emissions: str = "auto"
    p_switch: tuple[float | None, ...] = (None,)
    switch_every_s: tuple[float | None, ...] = (None,)
    accuracy_shift: tuple[float, ...] = (0.0,)
    gain_levels: int = 12
    gain_step: float = 0.25
    state_memory: float = 0.95
    state_variance: float = 0.2

    def variants(self, window_s: float, n_classes: int) -> list[Variant]:
        """The main experiment, then those that change one setting of it, as in the paper.

        Nothing is chosen by its result: the main one takes the listed value nearest to the default.
        """
        usual = min(_SWITCHES_PER_S * window_s, 1 / n_classes)
        p_switches = [usual if value is None else value for value in self.p_switch]
        main = Variant(
            min(p_switches, key=lambda value: abs(math.log(value / usual))),
            None if None in self.switch_every_s else self.switch_every_s[0],
            0.0,
        )
        variants = [main]
        for key, values in zip(SWEPT, (p_switches, self.switch_every_s, self.accuracy_shift), strict=True):
            changes: list[dict[str, Any]] = [{key: v} for v in dict.fromkeys(values) if v != getattr(main, key)]
            variants += [replace(main, varied=key, **change) for change in changes]
        return variants

    def smooth(self, name: str, p_switch: float, log_emission: np.ndarray) -> np.ndarray:
        """One smoother's weights for `log_emission (..., n_windows, n_states)`, in the same shape."""
        match name:
            case "forward":
                return smoothing.forward(log_emission, p_switch)
            case "forward_backward":
                return smoothing.forward_backward(log_emission, p_switch)
            case "viterbi":
                return np.eye(log_emission.shape[-1])[smoothing.viterbi(log_emission, p_switch)]
            case "gain_chain":
                return smoothing.gain_chain(log_emission, self.gain_levels)
            case "scaled_gain":
                return smoothing.scaled_gain(log_emission, self.gain_step)
        return smoothing.state_space(log_emission, self.state_memory, self.state_variance)


def check_smoothing(settings: Mapping[str, Any] | None, n_classes: int = 2) -> SmoothingSettings:
    """Refuse bad smoothing settings, or return them complete. None or nothing means no smoothing."""
    if not isinstance(settings, Mapping | None):
        raise UserError(f"smoothing={settings} is not a group of settings. Use smoothing=hmm, all or none.")
    if not settings:
        return SmoothingSettings(smoothers=())
    for key in settings:
        check_choice("smoothing key", key, [field.name for field in fields(SmoothingSettings)])
    given = dict(settings)
    for key in {"smoothers", *SWEPT} & set(given):
        value = given[key]
        given[key] = tuple(value) if isinstance(value, Sequence) and not isinstance(value, str) else (value,)
        if key in SWEPT and not given[key]:
            raise UserError(f"smoothing.{key} is an empty list. Give at least one value.")
    checked = SmoothingSettings(**given)
    for name in checked.smoothers:
        check_choice("smoothing.smoothers", name, SMOOTHERS)
    check_choice("smoothing.emissions", checked.emissions, EMISSIONS)
    for p_switch in checked.p_switch:
        if p_switch is not None:
            check_number("smoothing.p_switch", p_switch, 1e-50, 1 / max(n_classes, 2))
    for interval in checked.switch_every_s:
        if interval is not None:
            check_number("smoothing.switch_every_s", interval, 0.001, 1e6)
    for shift in checked.accuracy_shift:
        check_number("smoothing.accuracy_shift", shift, -1, 100)
    check_number("smoothing.gain_levels", checked.gain_levels, 2, whole=True)
    check_number("smoothing.gain_step", checked.gain_step, 1e-6, 1)
    check_number("smoothing.state_memory", checked.state_memory, 0, 1)
    check_number("smoothing.state_variance", checked.state_variance, 1e-9, 1e6)
    return replace(checked, smoothers=tuple(dict.fromkeys(checked.smoothers)))
