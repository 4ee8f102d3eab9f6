"""What an analysis compares: each model's predictions and the tables that go with them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from saad_dl.experiment.analysis.results import ModelInfo, Results, analyse
from saad_dl.experiment.finished_run import Run


@dataclass(frozen=True)
class Source:
    """One model's results. `tables` may hold validation, curves and scalp_maps."""

    info: ModelInfo
    predictions: pd.DataFrame
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    warnings: Sequence[str] = ()

    def named(self, name: str) -> "Source":
        """The same results under another name."""
        return replace(self, info=replace(self.info, name=name))


def info_of(run: Run) -> ModelInfo:
    """How a run's figures came about."""
    facts = {key: run.info[key] for key in ("name", "split", "folds_id", "simulated", "shares_trials", "caveats")}
    # Naming clusters by the test labels picks the better of two assignments.
    return ModelInfo(**facts, alpha=0.025 if run.info["uses_test_labels"] else 0.05)


def source_of(run: Run) -> Source:
    """A run's own test results."""
    files = {"validation": "validation.parquet", "curves": "curves.csv", "scalp_maps": "scalp_maps.csv"}
    tables = {name: table for name, file in files.items() if (table := run.table(file)) is not None}
    return Source(info_of(run), run.predictions, tables, run.info["warnings"])


def join(sources: Sequence[Source], name: str = "predictions") -> pd.DataFrame | None:
    """One table of all sources, each under its own name."""
    tables = ((source, source.predictions if name == "predictions" else source.tables.get(name)) for source in sources)
    named = [table.assign(model=source.info.name) for source, table in tables if table is not None]
    return pd.concat(named, ignore_index=True) if named else None


def analyse_sources(sources: Sequence[Source], warnings: Sequence[str] = (), **options: Any) -> Results:
    """Score, smooth and test. `options` are those of `analyse`."""
    tables: dict[str, Any] = {name: join(sources, name) for name in ("validation", "curves", "scalp_maps")}
    caveats = {caveat for source in sources for caveat in source.info.caveats}
    distinct = dict.fromkeys([*(warning for source in sources for warning in source.warnings), *warnings])
    others = [warning for warning in distinct if warning not in caveats]
    return analyse(join(sources), [source.info for source in sources], **tables, warnings=others, **options)
