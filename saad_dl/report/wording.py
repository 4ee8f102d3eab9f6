"""How numbers and names are written, in tables and figures alike."""

import math

MISSING = "–"
SMOOTHER_NAMES = {
    "raw": "Raw",
    "forward": "Forward",
    "forward_backward": "Forward-backward",
    "viterbi": "Viterbi",
    "gain_chain": "Gain chain",
    "scaled_gain": "Scaled gain",
    "state_space": "State space",
}


def percent(fraction: float) -> str:
    """A fraction as a percentage with one decimal and no sign."""
    return MISSING if math.isnan(fraction) else f"{100 * fraction:.1f}"


def seconds(value: float) -> str:
    """A duration to about three figures."""
    if not math.isfinite(value):
        return MISSING if math.isnan(value) else "∞" if value > 0 else "-∞"
    return f"{value:.{0 if abs(value) >= 100 else 1 if abs(value) >= 10 else 2}f}"


def p_value(p: float) -> str:
    """A p-value to three decimals."""
    return MISSING if math.isnan(p) else "< 0.001" if p < 0.001 else f"{p:.3f}"


def with_interval(value: str, low: str, high: str) -> str:
    """`value [low, high]`, or the value alone when it has no interval."""
    return value if MISSING in (low, high) else f"{value} [{low}, {high}]"


def short(name: str, limit: int = 28) -> str:
    """A name on one line and cut in the middle, so that it cannot crowd a figure."""
    name = " ".join(name.split())
    return name if len(name) <= limit else f"{name[: limit // 2]}…{name[-(limit // 2 - 1) :]}"
