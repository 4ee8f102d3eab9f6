"""Check labelled stretches, and cut unusable times out of them."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

from saad_dl.data.trial import Stretch
from saad_dl.errors import UserError


def _describe(stretch: Stretch) -> str:
    return f"'{stretch.label}' from {stretch.start_s:g} to {stretch.stop_s:g} s"


def checked_stretches(
    stretches: Iterable[Stretch], first_s: float, last_s: float, sfreq: float, source: str
) -> tuple[Stretch, ...]:
    """The stretches in order, refusing any that overlap or lie outside `first_s` to `last_s`.

    An excess of up to one sample is rounding, and is trimmed. `source` names the recording in messages.
    """
    slack_s = 1.001 / sfreq
    checked: list[Stretch] = []
    for stretch in sorted(stretches, key=lambda stretch: (stretch.start_s, stretch.stop_s)):
        start_s, stop_s = max(stretch.start_s, first_s), min(stretch.stop_s, last_s)
        if not -math.inf < stretch.start_s < stretch.stop_s:
            raise UserError(f"{source}: the stretch {_describe(stretch)} must stop after it starts.")
        if start_s - stretch.start_s > slack_s or stretch.stop_s - stop_s > slack_s:
            side = "passes the end" if stretch.stop_s > last_s else "begins before the start"
            raise UserError(
                f"{source}: the stretch {_describe(stretch)} {side} of the recording, which runs from "
                f"{first_s:g} to {last_s:g} s. Give times in seconds within it."
            )
        if checked and checked[-1].stop_s - start_s > slack_s:
            raise UserError(
                f"{source}: the stretches {_describe(checked[-1])} and {_describe(stretch)} overlap. "
                "Give each moment one label."
            )
        start_s = max(start_s, checked[-1].stop_s) if checked else start_s
        if start_s < stop_s:
            checked.append(replace(stretch, start_s=start_s, stop_s=stop_s))
    return tuple(checked)


def cut_out(stretches: Iterable[Stretch], spans: Iterable[Sequence[float]]) -> tuple[Stretch, ...]:
    """What is left of the stretches outside the (start_s, stop_s) spans. A span of no length splits one."""
    ordered = sorted(map(tuple, spans))
    pieces = []
    for stretch in stretches:
        start_s = stretch.start_s
        for cut_start_s, cut_stop_s in ordered:
            if cut_start_s >= stretch.stop_s:
                break
            if cut_start_s > start_s:
                pieces.append(replace(stretch, start_s=start_s, stop_s=cut_start_s))
            start_s = max(start_s, cut_stop_s)
        if start_s < stretch.stop_s:
            pieces.append(replace(stretch, start_s=start_s))
    return tuple(pieces)


def labelled_s(stretches: Iterable[Stretch]) -> float:
    """The stretches' total length."""
    return sum(stretch.stop_s - stretch.start_s for stretch in stretches)


def sample_range(stretches: Sequence[Stretch], sfreq: float, n_times: int) -> tuple[int, int]:
    """The first sample and the one past the last that ordered stretches touch."""
    start = math.floor(round(stretches[0].start_s * sfreq, 6))
    return start, min(n_times, math.ceil(round(stretches[-1].stop_s * sfreq, 6)))
