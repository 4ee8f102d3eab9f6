"""`python train.py experiment=<preset>`."""

import logging
from collections.abc import Mapping, Sequence

from saad_dl.config.compose import Settings
from saad_dl.errors import UserError
from saad_dl.evaluation.evaluator import Evaluation
from saad_dl.presets.benchmark import plan_benchmark, run_benchmark
from saad_dl.presets.plan import PresetPlan, most_steps, plan_preset
from saad_dl.presets.run import run_preset
from saad_dl.report import text_tables
from saad_dl.runs.terminal import summarise_data, text_table

logger = logging.getLogger(__name__)


def experiment_job(settings: Settings, overrides: Sequence[str]) -> None:
    """State the cost of the preset in `settings`, then run it unless this is a dry run."""
    is_benchmark = "models" in settings
    experiment = (plan_benchmark if is_benchmark else plan_preset)(settings, overrides)
    print(describe_cost(experiment), flush=True)
    for line in [*_skipped(experiment), *_by_reason("Failed:", experiment.failed)]:
        logger.warning("%s", line)
    if settings["dry_run"]:
        print(f"A real run would write to {experiment.output_dir}. Nothing was trained.")
    elif not is_benchmark:
        print(describe_outcome(experiment, run_preset(experiment)))
    elif table := run_benchmark(experiment):
        lines = ["", text_table(table.header, table.rows, table.n_names), table.caption, "", *_skipped(experiment)]
        print("\n".join([*lines, f"Tables and figure: {experiment.output_dir}"]))
    if experiment.failed:
        way_out = "The same command tries them again; SAAD_DEBUG=1 shows the traceback."
        raise UserError("\n".join(["Some runs failed.", *_by_reason("Failed:", experiment.failed), way_out]))


def describe_cost(experiment: PresetPlan) -> str:
    """Each run with its number of fits, and the whole cost."""
    rows, n_steps = [], 0
    for plan in experiment.plans:
        using = [planned for planned in experiment.parts if plan in planned.plans.values()]
        names = dict.fromkeys(name for each in using for name, own in each.plans.items() if own is plan)
        parts = " ".join(planned.part.name for planned in using)
        steps = most_steps(plan)
        n_steps += steps
        counts = [len(plan.folds), len(plan.windows_s), len(plan.seeds), f"{len(plan.jobs):,}"]
        rows.append([" = ".join(names), parts, *counts, f"{steps:,}" if steps else ""])
    header = ["variant", "parts", "folds", "windows", "seeds", "fits", "optimiser steps"]
    cost = f"Cost: {sum(len(plan.jobs) for plan in experiment.plans):,} fits"
    if n_steps:
        cost += f" and at most {n_steps:,} optimiser steps"
    lines = [f"{experiment.preset.title}, on {summarise_data(experiment.plans[0].trials)}.", f"{cost}.", ""]
    hint = "To do less, set " + "models=[...], " * experiment.goes_on + "experiment.only=[parts or variants]"
    hint += ", data.subjects, seeds or trainer.max_epochs." if n_steps else " or data.subjects."
    return "\n".join([*lines, text_table(header, rows, n_left=2), "", hint])


def describe_outcome(experiment: PresetPlan, evaluations: Mapping[str, Evaluation]) -> str:
    """Each part's finding, tables and report."""
    lines = []
    for evaluation in evaluations.values():
        results, report = evaluation.results, evaluation.path / "report.html"
        lines += ["", f"{results.title}{' (simulated)' * results.simulated}", results.finding, ""]
        tables = [text_tables.main_table(results)]
        tables += [text_tables.smoothing_table(results)] if len(results.smoothing) else []
        tables += [text_tables.published_table(results)] if len(results.published) else []
        for table in tables:
            lines += [text_table(table.header, table.rows, table.n_names), table.caption, ""]
        lines.append(f"Report: {report}" if report.exists() else f"Tables: {evaluation.path}")
    return "\n".join([*lines, "", *_skipped(experiment), f"Experiment folder: {experiment.output_dir}"])


def _skipped(experiment: PresetPlan) -> list[str]:
    return _by_reason("Skipped", experiment.skipped)


def _by_reason(verb: str, reasons: Mapping[str, str]) -> list[str]:
    by_reason: dict[str, list[str]] = {}
    for what, reason in reasons.items():
        by_reason.setdefault(reason, []).append(what)
    return [f"{verb} {', '.join(names)}. {reason}" for reason, names in by_reason.items()]
