"""The audit's picture: a decoder's features by class and by trial."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from saad_dl.data.trial import natural_key
from saad_dl.report import style
from saad_dl.report.results import Results
from saad_dl.report.style import Drawing
from saad_dl.report.wording import short

_MOST_MODELS = 4
_MARKERS = {"train": "o", "test": "D"}


def feature_shift(results: Results) -> Drawing | None:
    """For each model the same windows twice, coloured by class and by trial."""
    from matplotlib import colormaps

    if results.feature_shift.empty:
        return None
    models = list(results.feature_shift.groupby("model", sort=False))[:_MOST_MODELS]
    labels = sorted({label for _, rows in models for label in rows["label"]}, key=natural_key)
    class_colours = {label: style.series_style(index)["color"] for index, label in enumerate(labels)}
    # The ten dark colours first, then their pale twins.
    palette = [colormaps["tab20"](index) for index in (*range(0, 20, 2), *range(1, 20, 2))]
    figure, axes = style.panels(2 * len(models), 2, height_in=2.6)
    for (model, rows), by_class, by_trial in zip(models, axes[::2], axes[1::2], strict=True):
        trials = sorted(rows["trial"].unique(), key=natural_key)
        name = f"{style.model_name(results, model)}, {short(rows['subject'].iloc[0], 14)}"
        _scatter(by_class, rows, rows["label"].map(class_colours), f"{name}: by class")
        trial_colours = rows["trial"].map(lambda trial, trials=trials: palette[trials.index(trial) % len(palette)])
        _scatter(by_trial, rows, trial_colours, "By trial")
        for trial, centre in rows.groupby("trial")[["pc1", "pc2"]].mean().iterrows():
            box = {"boxstyle": "round,pad=0.15", "facecolor": "white", "alpha": 0.85}
            box["edgecolor"] = palette[trials.index(trial) % len(palette)]
            by_trial.text(
                centre["pc1"], centre["pc2"], short(trial, 10), ha="center", va="center", fontsize=6, bbox=box
            )
    handles = [Line2D([], [], color=colour, linewidth=4, label=short(label)) for label, colour in class_colours.items()]
    handles += [
        Line2D([], [], color=style.GREY, marker=marker, linestyle="", label=role) for role, marker in _MARKERS.items()
    ]
    style.legend(figure, handles)
    caption = (
        "The first two principal components of the features that one fold's decoder computes for the median "
        "subject; each point is a window, and names mark the trials' centres. Trials of one class that lie "
        "apart have fingerprints. Fitted features separate the classes better in training than in test."
    )
    return Drawing(figure, "Features from trial to trial", caption)


def _scatter(axes: Axes, rows: pd.DataFrame, colours: pd.Series, title: str) -> None:
    for role, own in rows.groupby("role", sort=False):
        axes.scatter(
            own["pc1"],
            own["pc2"],
            c=list(colours[own.index]),
            marker=_MARKERS[role],
            s=9,
            alpha=0.85 if role == "test" else 0.5,
            edgecolors="black",
            linewidths=0.3 if role == "test" else 0,
        )
    x, y = (f"PC {n} ({rows[f'share{n}'].iloc[0]:.0%} of variance)" for n in (1, 2))
    axes.set(title=title, xlabel=x, ylabel=y, xticks=[], yticks=[])
