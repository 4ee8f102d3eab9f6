"""The W&B workspace that shows what `logger=wandb` logs."""

from typing import Any

from saad_dl.errors import import_extra

_FIGURES = ("accuracy_by_window", "subjects", "mesd", "confusion", "traces", "trade_off", "training")


def build_workspace(entity: str, project: str, name: str) -> Any:
    """An unsaved `wandb_workspaces.workspaces.Workspace`."""
    ws = import_extra("wandb_workspaces.workspaces", "wandb", "The dashboard")
    wr = import_extra("wandb_workspaces.reports.v2", "wandb", "The dashboard")

    def line(title: str, x: str, *y: str) -> Any:
        return wr.LinePlot(title=title, x=x, y=list(y))

    def bar(title: str, metric: str) -> Any:
        return wr.BarPlot(title=title, metrics=[metric])

    def table(name: str) -> Any:
        return wr.WeavePanelSummaryTable(table_name=f"tables/{name}")

    sections = {
        "Test scores": [
            bar("Accuracy at the window nearest 1 s", "test/accuracy"),
            line("Accuracy by window length", "by_window/window_s", "by_window/accuracy"),
            bar("Median MESD (s)", "test/mesd_s"),
            bar("Subjects above their significance level", "test/n_significant"),
        ],
        "Subjects and comparisons": [table(name) for name in ("scores", "summary", "paired_tests", "smoothing")],
        "Training": [
            line("Loss, mean over fits", "curves/epoch", "curves/train_loss", "curves/val_loss"),
            line("Validation accuracy, mean over fits", "curves/epoch", "curves/val_accuracy"),
            line("Loss of one fit after the other", "Step", "fit/train_loss", "fit/val_loss"),
        ],
        "Figures": [wr.MediaBrowser(title=name, media_keys=[f"figures/{name}"]) for name in _FIGURES],
        "Searches": [
            bar("Balanced validation accuracy", "validation/balanced_accuracy"),
            bar("Validation loss", "validation/loss"),
            wr.ParameterImportancePlot(with_respect_to="validation/balanced_accuracy"),
        ],
    }
    return ws.Workspace(
        entity=entity,
        project=project,
        name=name,
        sections=[ws.Section(name=title, panels=panels, is_open=True) for title, panels in sections.items()],
    )
