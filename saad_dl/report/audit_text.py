"""The audit in words, and the accuracies behind them."""

from typing import Any

from saad_dl.report.results import Results
from saad_dl.report.text_tables import TextTable
from saad_dl.report.wording import MISSING, p_value, percent, with_interval

_ESTIMATES = {
    "trial_fingerprint": {
        "within_trials": "Within trials",
        "across_trials": "Across trials",
        "within_minus_across": "Within minus across",
        "permuted_within_trials": "Permuted labels, within trials",
        "permuted_own_split": "Permuted labels, the run's split",
    },
    "gaze": {
        "eyes_alone": "Eye channels alone",
        "eyes_alone_congruent": "Eye channels alone, congruent conditions",
        "eyes_removed": "After eye removal",
        "removal_drop": "Lost by eye removal",
        "congruent_minus_incongruent": "Congruent minus incongruent",
    },
}


def audit_lines(results: Results) -> list[dict[str, Any]]:
    """One line per model and check, flagged ones first."""
    lines = [
        {
            "model": model,
            "check": check.replace("_", " "),
            "verdict": "no answer" if outcome is None else "flagged" if outcome["flagged"] else "clear",
            "summary": "These data cannot answer it." if outcome is None else outcome.get("summary", ""),
        }
        for model, checks in results.audit.items()
        for check, outcome in checks.items()
    ]
    return sorted(lines, key=lambda line: line["verdict"] != "flagged")


def audit_table(results: Results) -> TextTable:
    """Each accuracy and difference that the audit measured."""
    rows = [
        [results.label(model), title, *_cells(estimate)]
        for model, checks in results.audit.items()
        for check, titles in _ESTIMATES.items()
        for key, title in titles.items()
        if (estimate := (checks.get(check) or {}).get(key))
        # A split that shares trials is itself the test within trials.
        and not (key == "permuted_within_trials" and checks[check]["shares_trials"])
    ]
    caption = (
        "Balanced accuracy, or a difference in points, at the window length nearest to 1 s and the first "
        "seed. Intervals and one-sided p-values count trials as the evidence, not windows, and hold for "
        "these recordings only."
    )
    header = ["Model", "Test", "% [95% CI]", "Chance", "Trials", "p"]
    return TextTable("The audit's tests", caption, header, rows, n_names=2)


def _cells(estimate: dict[str, Any]) -> list[str]:
    value = estimate["accuracy" if "accuracy" in estimate else "difference"]
    return [
        with_interval(*map(percent, (value, estimate["ci_low"], estimate["ci_high"]))),
        percent(estimate["chance"]) if "chance" in estimate else MISSING,
        str(estimate["n_units"]),
        p_value(estimate["p"]),
    ]
