"""The look that all figures share: two-column width, Okabe-Ito colours, and a marker beside each colour."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FixedLocator, FuncFormatter, LogLocator, NullLocator

from saad_dl.analysis.results import Results
from saad_dl.report.text_tables import short

WIDTH_IN = 7.0
COLOURS = ["#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#333333"]
GREY = "#8a8a8a"
_MARKERS = "osD^vP<X>ph*"
RC: dict[Any, Any] = {
    "font.size": 8,
    "axes.titlesize": 8,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.linewidth": 0.6,
    # A fixed place spares matplotlib from measuring every axes to find one.
    "axes.titley": 1.0,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "lines.linewidth": 1.2,
    "lines.markersize": 4,
    "legend.frameon": False,
    # Users' names may hold dollar signs.
    "text.parse_math": False,
    # Journals refuse Type 3 fonts. Embedding each face is slow, so figures use no bold or italics.
    "pdf.fonttype": 42,
}


@dataclass(frozen=True)
class Drawing:
    """A figure and the words that go with it."""

    figure: Figure
    title: str
    caption: str


def series_style(index: int, **changes: Any) -> dict[str, Any]:
    """Colour, marker and line of the `index`-th series. Colours repeat after seven, with other lines."""
    return {
        "color": COLOURS[index % len(COLOURS)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "linestyle": ["-", "--", "-."][index // len(COLOURS) % 3],
    } | changes


def model_style(results: Results, model: str, **changes: Any) -> dict[str, Any]:
    """A model looks the same in every figure."""
    return series_style([info.name for info in results.models].index(model), **changes)


def model_name(results: Results, model: str) -> str:
    """A model's name as figures show it, with its place in the main table if shortening makes two alike."""
    names = [info.name for info in results.models]
    alike = [short(name) for name in names].count(short(model)) > 1
    return (f"{names.index(model) + 1}: " if alike else "") + short(model) + results.label(model).removeprefix(model)


def model_handles(results: Results, models: Sequence[str], **style: Any) -> list[Artist]:
    """Legend entries for models."""
    return [Line2D([], [], label=model_name(results, m), **model_style(results, m, **style)) for m in models]


def panels(n_panels: int = 1, n_columns: int = 1, height_in: float = 2.8, **shared: Any) -> tuple[Figure, list[Axes]]:
    """A figure with `n_panels` axes, in rows of `height_in`."""
    n_columns = min(n_columns, n_panels)
    n_rows = -(-n_panels // n_columns)
    figure = Figure(figsize=(WIDTH_IN, n_rows * height_in + 0.3), layout="constrained")
    axes = list(figure.subplots(n_rows, n_columns, squeeze=False, **shared).flat)
    for index in range(n_panels, len(axes)):
        axes[index].remove()
        axes[index - n_columns].tick_params(labelbottom=True)
    return figure, axes[:n_panels]


def legend(figure: Figure, handles: Sequence[Artist]) -> None:
    """A legend to the right of all panels, with the figure made tall enough for it."""
    figure.set_figheight(max(figure.get_figheight(), 0.18 * len(handles) + 0.3))
    # A label that starts with an underscore would be hidden.
    labels = [f" {handle.get_label()}" for handle in handles]
    figure.legend(handles, labels, loc="outside right center", handlelength=2.4, handletextpad=0.3)


def log_axis(axis: Axis, ticks: Sequence[float] | None = None) -> None:
    """Make an axis logarithmic, with plain numbers at `ticks` or at round values."""
    axis.axes.set(**{f"{axis.axis_name}scale": "log"})  # type: ignore[attr-defined]
    low, high = axis.get_data_interval()
    if ticks is not None and len(ticks) <= 10:
        axis.set_major_locator(FixedLocator(list(ticks)))
    else:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 1000 * low else (1,)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.3g}" if value < 1000 else f"{value:g}"))
    axis.set_minor_locator(NullLocator())


def name_ticks(axes: Axes, names: Sequence[str]) -> None:
    """Names at 0, 1, ... on the x axis, slanted when they would touch."""
    crowded = len(names) * (max(map(len, names)) + 1) > 85
    slant: dict[str, Any] = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    if crowded:
        figure: Any = axes.figure
        figure.set_figheight(figure.get_figheight() + 0.04 * max(map(len, names)))
    stride = -(-len(names) // 40)
    axes.set_xticks(range(0, len(names), stride), names[::stride], **slant)
    axes.set_xlim(-0.6, len(names) - 0.4)


def accuracy_with_interval(axes: Axes, x: Any, rows: pd.DataFrame, **style: Any) -> None:
    """Mean accuracy in percent with its confidence interval."""
    axes.vlines(x, 100 * rows["ci_low"], 100 * rows["ci_high"], color=style["color"], linewidth=0.7)
    axes.plot(x, 100 * rows["accuracy"], **style)


def spread(n: int, width: float) -> np.ndarray:
    """`n` offsets about zero that keep marks from hiding each other."""
    return ((np.arange(n) + 0.5) / n - 0.5) * width


def window_words(results: Results) -> str:
    """The shown window length, for captions."""
    return " or ".join(f"{length:g} s" for length in sorted(set(results.shown_window_s.values()))) + " windows"
