"""`experiment=benchmark`: a preset whose variants are `models` and whose parts are splits, joined in one table."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from saad_dl.analysis.results import Results
from saad_dl.config.compose import Settings, choices
from saad_dl.config.schema import as_list
from saad_dl.errors import UserError, check_choice
from saad_dl.metrics import mean_interval
from saad_dl.presets.plan import PresetPlan, plan_preset
from saad_dl.presets.preset import key_of
from saad_dl.presets.run import run_preset
from saad_dl.report.benchmark import write_benchmark
from saad_dl.report.text_tables import TextTable
from saad_dl.runs.folder import RunFolder
from saad_dl.runs.plan import Plan

_SUMMARY = ["window_s", "n_subjects", "accuracy", "ci_low", "ci_high", "n_significant"]
_DROP = ["drop", "drop_ci_low", "drop_ci_high"]
_COST = ["parameters", "train_s", "decision_ms"]
COLUMNS = ["model", "split", "status", *_SUMMARY, "chance", *_DROP, *_COST, "n_fits", "pooled", "simulated", "note"]


def plan_benchmark(settings: Settings, overrides: Sequence[str]) -> PresetPlan:
    """Plan each of the settings' `models` under each part, as `plan_preset` does; a model may fail by itself.

    The folder does not depend on `models`, so one that is added later finds the others' fits.
    """
    for key, way_out in (("model", "models=[...]"), ("split", "experiment.only=[...]")):
        if key in map(key_of, overrides):
            raise UserError(
                f"{key}= would make all of a benchmark's {key}s the same. Choose among them with {way_out}."
            )
    named = settings["experiment"].get("variants") or {}
    models = [str(name) for name in as_list(settings["models"])]
    if not models:
        raise UserError("models is empty. Name at least one, as in models=[fbcsp,eegnet].")
    for name in models:
        check_choice("models", name, dict.fromkeys([*named, *choices("model")]))
    variants = {name: named.get(name, [f"model={name}"]) for name in models}
    experiment = plan_preset(
        settings | {"experiment": settings["experiment"] | {"variants": variants}},
        [item for item in overrides if key_of(item) != "models"],
        goes_on=True,
    )
    for plan in experiment.plans:
        plan.measures_cost = True
    return experiment


def run_benchmark(experiment: PresetPlan) -> TextTable | None:
    """Fit what is missing and write the table and figure. Returns the table, or None if every run failed."""
    results = {name: evaluation.results for name, evaluation in run_preset(experiment).items()}
    if not results:
        return None
    rows = pd.DataFrame(_rows(experiment, results), columns=COLUMNS)
    rows["simulated"] = any(own.simulated for own in results.values())
    rows = rows.astype(dict.fromkeys(["n_subjects", "n_significant", "parameters", "n_fits"], "Int64"))
    titles = {part.name: part.title for part in experiment.preset.parts}
    shown = next(iter(results.values())) if experiment.output.report else None
    return write_benchmark(rows, titles, experiment.output_dir, shown)


def _rows(experiment: PresetPlan, results: Mapping[str, Results]) -> Iterator[dict[str, Any]]:
    """One row per model, split and window length; one without a window length for a run that is missing."""
    plans = {planned.part.name: planned.plans for planned in experiment.parts}
    parts = experiment.preset.parts
    leakiest = results.get(next(iter(plans)))
    for model in dict.fromkeys(name for part in parts for name in part.variants):
        for part in parts:
            row, what = {"model": model, "split": part.name}, f"{model} in {part.name}"
            if (plan := plans.get(part.name, {}).get(model)) is not None:
                own = results[part.name]
                for summary in own.summary.loc[own.summary["model"] == plan.name, _SUMMARY].to_dict("records"):
                    facts = {"status": "complete", "chance": 1 / len(plan.classes), "pooled": plan.pooled}
                    facts |= {"note": " ".join(own.model(plan.name).caveats) or None}
                    drop = _drop(leakiest, own, plan.name, summary["window_s"])
                    yield row | facts | summary | drop | _cost(plan, summary["window_s"])
            elif what in experiment.failed:
                yield row | {"status": "failed", "note": experiment.failed[what]}
            else:
                yield row | {"status": "skipped", "note": experiment.skipped.get(what)}


def _drop(leakiest: Results | None, fairer: Results, model: str, window_s: float) -> dict[str, float]:
    """The accuracy that is lost, paired over the subjects that both splits test."""
    if leakiest is None or leakiest is fairer:
        return {}
    first, second = (
        scores[(scores["model"] == model) & (scores["window_s"] == window_s)].set_index("subject")["accuracy"]
        for scores in (leakiest.scores, fairer.scores)
    )
    differences = (first - second).dropna().to_numpy(float)
    if not len(differences):
        return {}
    return {key: min(max(value, -1), 1) for key, value in zip(_DROP, mean_interval(differences), strict=True)}


def _cost(plan: Plan, window_s: float) -> dict[str, float]:
    """Medians over the fits, since a process's first one also pays for imports."""
    folder = RunFolder(plan.output_dir)
    costs = pd.DataFrame([folder.notes(job)["cost"] for job in plan.jobs if job.window_s == window_s])
    return costs.quantile(0.5, interpolation="lower").to_dict() | {"n_fits": len(costs)}
