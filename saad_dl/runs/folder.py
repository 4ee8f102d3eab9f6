"""Writing a run folder: claiming it, storing each job as it ends, and merging them."""

import json
import shutil
import subprocess
from collections.abc import Callable, Mapping
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any

import pandas as pd
import yaml
from filelock import FileLock

from saad_dl.analysis.results import TABLES
from saad_dl.analysis.tables import read_table, write_table
from saad_dl.config.compose import flatten
from saad_dl.errors import UserError
from saad_dl.runs.decoder_file import FORMAT_VERSION, FittedDecoder
from saad_dl.runs.identity import deciding_settings
from saad_dl.runs.plan import Job, Plan
from saad_dl.splits import describe_split, folds_to_table, shares_trials
from saad_dl.storage import read_json, write_json, write_text

#: All that a run or an evaluation writes. Overwriting removes these and nothing else.
_WRITTEN = (
    *("config.yaml", "folds.csv", "predictions.parquet", "validation.parquet", "curves.csv", "scalp_maps.csv"),
    *("report.html", "audit.json", "table.md", "table.tex"),
    *("jobs", "decoders", "figures", "tracking", "lightning", "baselines", "audit"),
    *(f"{name}.csv" for name in TABLES),
)
_PACKAGES = ("saad-dl", "torch", "pytorch-lightning", "numpy", "scipy", "scikit-learn", "mne", "pandas", "pyriemann")


def provenance() -> dict[str, Any]:
    """The format version, package versions and the git commit of the working folder."""
    try:
        command = ["git", "describe", "--always", "--dirty", "--abbrev=40", "--exclude=*"]
        commit = subprocess.run(command, capture_output=True, text=True, timeout=10, check=False).stdout.strip()
    except (OSError, subprocess.TimeoutExpired):
        commit = ""
    versions = {}
    for package in _PACKAGES:
        try:
            versions[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            continue
    return {"format_version": FORMAT_VERSION, "versions": versions, "git_commit": commit or None}


def claim(
    path: Path, identity: str, overwrite: bool, differences: Callable[[], str] | None = None
) -> dict[str, Any] | None:
    """Make sure that `path` may hold the result `identity`. Returns its run.json, if that is to be resumed.

    `differences()` says how the folder's settings differ, for the refusal.
    """
    info = read_json(path / "run.json")
    if info and info.get("identity") == identity and not overwrite:
        return info
    present = [name for name in _WRITTEN if (path / name).exists()]
    if present and not (path / "run.json").exists():
        raise UserError(
            f"output_dir: {path} is not a run folder, yet holds {', '.join(present)}. Choose another folder."
        )
    if (path / "run.json").exists() and not overwrite:
        how = differences() if differences and info else "other settings or data"
        raise UserError(
            f"output_dir: {path} holds a result with {how}. Choose another output_dir, or add overwrite=true."
        )
    if info:
        # Whatever is left if this is interrupted must not pass for a result.
        write_json(path / "run.json", {"format_version": FORMAT_VERSION, "status": "incomplete"})
    for name in present:
        shutil.rmtree(path / name) if (path / name).is_dir() else (path / name).unlink(missing_ok=True)
    return None


class RunFolder:
    """A run in the making. Several processes can write into it at once."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def lock(self, name: str = "folder") -> FileLock:
        """A lock that the operating system releases if its holder is killed."""
        try:
            (self.path / ".locks").mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise UserError(f"output_dir: cannot write to {self.path} ({error.strerror}).") from error
        return FileLock(self.path / ".locks" / f"{name}.lock")

    def open(self, plan: Plan) -> None:
        """Start the run, or resume it. A folder with another result is refused unless `overwrite` is set."""
        with self.lock():
            info = claim(self.path, plan.identity, plan.config.output.overwrite, lambda: self._differences(plan))
            if info is None:
                write_json(self.path / "run.json", self._describe(plan) | {"warnings": plan.warnings})
            self.write_settings(plan.config.written | {"overwrite": False})
            write_table(folds_to_table(plan.folds), self.path / "folds.csv")

    def write_settings(self, settings: Mapping[str, Any]) -> None:
        """Write config.yaml."""
        write_text(self.path / "config.yaml", yaml.safe_dump(dict(settings), sort_keys=False, allow_unicode=True))

    def checkpoint(self, job: Job) -> Path:
        """Where an unfinished fit keeps its last epoch."""
        return self.path / "jobs" / f"{job.name}.ckpt"

    def store(self, job: Job, fitted: FittedDecoder, rows: pd.DataFrame, notes: dict[str, Any]) -> None:
        """Write a job's results. Its JSON file comes last, and marks it as finished."""
        decoder, table, marker = self._files(job)
        fitted.save(decoder)
        write_table(rows, table)
        write_text(marker, json.dumps(notes | {"sizes": [decoder.stat().st_size, table.stat().st_size]}))

    def is_finished(self, job: Job) -> bool:
        """Whether the job's files are there and whole."""
        *files, marker = self._files(job)
        notes = read_json(marker)
        return notes is not None and notes.get("sizes") == [f.exists() and f.stat().st_size for f in files]

    def rows(self, job: Job) -> pd.DataFrame:
        """A finished job's predictions, with `role` val or test."""
        return read_table(self._files(job)[1])

    def update(self, **changes: Any) -> None:
        """Change entries of run.json."""
        write_json(self.path / "run.json", (read_json(self.path / "run.json") or {}) | changes)

    def merge(self, plan: Plan) -> None:
        """Join the finished jobs into the run's tables. `mark_complete` follows, once all else is written."""
        rows = pd.concat([self.rows(job) for job in plan.jobs], ignore_index=True)
        for role, name in (("test", "predictions"), ("val", "validation")):
            write_table(rows[rows["role"] == role].drop(columns="role"), self.path / f"{name}.parquet")

        curves, maps = [], []
        warnings = (read_json(self.path / "run.json") or {}).get("warnings", [])
        for job in plan.jobs:
            notes = read_json(self._files(job)[2]) or {}
            identity = {"model": plan.name, "subject": job.subject or "all"}
            curves += [identity | {"fold": job.fold, "window_s": job.window_s} | row for row in notes["curve"]]
            maps += [[*identity.values(), *row] for row in notes["scalp_maps"]]
            warnings += notes["warnings"]
        if curves:
            write_table(pd.DataFrame(curves), self.path / "curves.csv")
        if maps:
            table = pd.DataFrame(maps, columns=["model", "subject", "map", "channel", "x", "y", "z", "value"])
            means = table.groupby(["model", "subject", "map", "channel"], sort=False, as_index=False).mean()
            write_table(means, self.path / "scalp_maps.csv")
        self.update(warnings=list(dict.fromkeys(warnings)))

    def mark_complete(self) -> None:
        """Let readers take the folder for a result."""
        self.update(status="complete", finished=datetime.now(UTC).isoformat(timespec="milliseconds"))

    def notes(self, job: Job) -> dict[str, Any]:
        """A finished job's curve, scalp maps and warnings."""
        return read_json(self._files(job)[2]) or {}

    @property
    def info(self) -> dict[str, Any]:
        """run.json as it is now; empty if there is none."""
        return read_json(self.path / "run.json") or {}

    def _files(self, job: Job) -> tuple[Path, Path, Path]:
        table, marker = (self.path / "jobs" / f"{job.name}.{suffix}" for suffix in ("parquet", "json"))
        return self.path / "decoders" / f"{job.name}.safetensors", table, marker

    def _describe(self, plan: Plan) -> dict[str, Any]:
        return provenance() | {
            "kind": "run",
            "status": "incomplete",
            "identity": plan.identity,
            "data_fingerprint": plan.data_id,
            "folds_id": plan.folds_id,
            "name": plan.name,
            "classes": plan.classes,
            "simulated": any(trial.simulated for trial in plan.trials),
            "split": describe_split(plan.config.split.name, plan.folds, plan.trials),
            "shares_trials": shares_trials(plan.folds, plan.trials),
            "uses_test_labels": plan.decoder.uses_test_labels,
            "caveats": plan.caveats(),
            "signals": sorted({trial.fingerprint for trial in plan.trials}),
            "trial_signals": [[*trial.key, trial.fingerprint] for trial in plan.trials],
            "inherited_signals": plan.starts.signals if plan.starts else [],
            "decoders": [job._asdict() | {"file": self._files(job)[0].name} for job in plan.jobs],
        }

    def _differences(self, plan: Plan) -> str:
        try:
            old = yaml.safe_load((self.path / "config.yaml").read_text(encoding="utf-8"))
            before, now = (dict(flatten(deciding_settings(settings))) for settings in (old, plan.config.written))
        except (OSError, ValueError, KeyError, AttributeError, yaml.YAMLError):
            return "other settings or data"
        changed = [f"{key}={before.get(key)}" for key in now | before if before.get(key) != now.get(key)]
        if changed:
            return f"other settings ({', '.join(changed[:4])}{', ...' if len(changed) > 4 else ''})"
        same_data = (read_json(self.path / "run.json") or {}).get("data_fingerprint") == plan.data_id
        return "the same settings but other code" if same_data else "the same settings but other data"
