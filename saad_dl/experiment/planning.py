"""Making a plan: reading and splitting the data, and refusing whatever would fail later."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from saad_dl.data.listing import listed
from saad_dl.data.trial import Trial
from saad_dl.errors import UserError, check_number, check_switch
from saad_dl.experiment.building import (
    build_folds,
    load_trials,
)
from saad_dl.experiment.config import Settings
from saad_dl.experiment.notes import collect_warnings
from saad_dl.experiment.plan import PATH_KEYS, Plan, window_lengths
from saad_dl.preprocessing.settings import Preprocessing
from saad_dl.preprocessing.windows import count_windows, window_samples
from saad_dl.splits import Fold

logger = logging.getLogger(__name__)


def make_plan(
    settings: Settings,
    trials: Sequence[Trial] | None = None,
    folds: Sequence[Fold] | None = None,
    *,
    skip_impossible_windows: bool = False,
) -> Plan:
    """Read and split the data, and refuse whatever would fail later.

    `trials`, from `load_trials`, and `folds` take the place of the `data` and `split` settings.
    """
    with collect_warnings() as warnings:
        plan = _plan(_checked(settings), trials, folds, skip_impossible_windows)
        for caveat in plan.caveats():
            logger.warning(caveat)
    plan.warnings = warnings
    return plan


def _plan(settings: Settings, trials: Sequence[Trial] | None, folds: Sequence[Fold] | None, lenient: bool) -> Plan:
    trials = load_trials(settings) if trials is None else list(trials)
    plan = Plan(settings, trials, [])
    check_data(plan)
    plan.folds = build_folds(settings, trials) if folds is None else list(folds)
    for window_s in list(plan.windows_s):
        try:
            _check_window(plan, window_s)
        except UserError as error:
            if not lenient or len(plan.windows_s) == 1:
                raise
            logger.warning("%s leaves out windows of %g s: %s", plan.name, window_s, error)
            plan.windows_s.remove(window_s)
    if plan.windows_s != window_lengths(settings["window_s"]):
        settings["window_s"] = plan.windows_s
    return plan


def _checked(settings: Settings) -> Settings:
    """A copy with absolute paths and named groups, after the checks that need no data."""
    settings = {key: dict(value) if isinstance(value, dict) else value for key, value in settings.items()}
    window_lengths(settings["window_s"])
    check_number("seed", settings["seed"], 0, 2**31 - 1, whole=True)
    check_number("seeds", settings["seeds"], 1, 10_000, whole=True)
    check_number("checkpoint_every_s", settings.get("checkpoint_every_s", 10))
    for key in ("max_epochs", "min_epochs", "max_steps", "min_steps"):
        if settings["trainer"].get(key) is not None:
            check_number(f"trainer.{key}", settings["trainer"][key], -1, whole=True)
    for key in ("train_overlap", "test_overlap"):
        check_number(key, settings[key], 0, 0.99)
    switches = {key: settings.get(key, False) for key in ("pool_subjects", "overwrite", "dry_run", "report")}
    for key, value in (switches | {"preprocess.causal": settings["preprocess"]["causal"]}).items():
        check_switch(key, value)
    if unknown := set(settings["preprocess"]) - set(Preprocessing.__dataclass_fields__):
        raise UserError(f"preprocess.{unknown.pop()} is not a setting.")
    Preprocessing(**settings["preprocess"])
    for group in ("data", "test_data", "split", "model"):
        if config := settings.get(group):
            config.setdefault("name", str(config.get("_target_", group)).rpartition(".")[2].lower())
            for key in PATH_KEYS if group.endswith("data") else ():
                if config.get(key) is not None:
                    config[key] = str(Path(str(config[key])).expanduser().absolute())
    return settings


def check_data(plan: Plan) -> None:
    """Refuse data that this decoder cannot learn from."""
    for trial in plan.trials if plan.decoder.needs_speech else ():
        if len(trial.speech_labels) < 2 or {s.label for s in trial.stretches} - set(trial.speech_labels):
            found = f"speech only for {', '.join(trial.speech_labels)}" if trial.speech_labels else "no speech"
            raise UserError(
                f"model={plan.name} needs every talker's speech, but {trial} has {found}. Add audio_<label> "
                "columns to the trial table or the data set's audio files, or choose a spatial model such as fbcsp."
            )
    if len(plan.classes) < 2:
        raise UserError(
            f"The data hold one class only, '{', '.join(plan.classes)}' (as in {plan.trials[0]}). "
            "A decoder needs at least two; check the labels or data.events."
        )


def _check_window(plan: Plan, window_s: float) -> None:
    """Refuse a window length that some fit cannot train on, and name the trials that it leaves out."""
    window_samples(window_s, plan.preprocessing.sfreq)
    longest = {t: max((s.stop_s - s.start_s for s in t.stretches), default=0) for t in plan.trials}
    short = [trial for trial, length in longest.items() if not count_windows(length, window_s, window_s)]
    if len(short) == len(plan.trials):
        best = max(longest, key=longest.__getitem__)
        raise UserError(
            f"window_s={window_s:g} is longer than every labelled stretch; the longest lasts "
            f"{longest[best]:.4g} s, in {best}. Choose a shorter window."
        )
    tested = set()
    for (number, subject), fold in plan.parts.items():
        spec = plan.spec(fold, window_s)
        trained = plan.labels_with_windows(fold.role("train"), window_s)
        if not trained or (not plan.decoder.needs_speech and (len(trained) < 2 or trained != set(spec.classes))):
            missing = ", ".join(name for name in plan.classes if name not in trained)
            raise UserError(
                f"window_s={window_s:g}: fold {number} of {subject or 'all subjects'} has no training window of "
                f"class {missing}. Add trials of it, or choose a shorter window or a lower split.val_fraction."
            )
        tested |= {s.subject for s in fold.role("test") if plan.labels_with_windows([s], window_s)}
    if not tested:
        raise UserError(f"window_s={window_s:g} is longer than every test span of this split. Choose a shorter one.")
    context = plan.fit_context()
    if (plan.settings.get("spread") or {}).get("name") == "slurm":
        # A login node need not have the devices that the jobs get.
        context = replace(context, trainer={**context.trainer, "accelerator": "cpu", "devices": 1})
    plan.decoder.check(spec, context)
    if short:
        names = listed(f"{trial.name} of {trial.subject}" for trial in short)
        logger.warning("Too short for a window of %g s, and left out: trial %s.", window_s, names)
    if untested := {s for fold in plan.folds for s in fold.subjects("test")} - tested:
        logger.warning("No test window of %g s for subject %s.", window_s, listed(untested))
