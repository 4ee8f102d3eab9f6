"""Smoothing of window-by-window decisions over time. NumPy only."""

from saad_dl.smoothing.comparison import gain_chain, scaled_gain, state_space
from saad_dl.smoothing.emissions import (
    FisherEmission,
    calibration_scale,
    independent_share,
    lag1_autocorrelation,
    probability_emission,
)
from saad_dl.smoothing.hmm import ForwardFilter, forward, forward_backward, viterbi

__all__ = [
    "FisherEmission",
    "ForwardFilter",
    "calibration_scale",
    "forward",
    "forward_backward",
    "gain_chain",
    "independent_share",
    "lag1_autocorrelation",
    "probability_emission",
    "scaled_gain",
    "state_space",
    "viterbi",
]
