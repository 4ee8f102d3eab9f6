"""Training a final decoder: on all data, or further on a new subject. Nothing is tested, so nothing is scored."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import yaml

from saad_dl.data.screening import screen_trials
from saad_dl.data.trial import Trial, classes_of, subjects_of
from saad_dl.decoding import FitContext
from saad_dl.errors import UserError, check_number
from saad_dl.experiment.applying.trained import TrainedDecoder
from saad_dl.experiment.building import load_trials
from saad_dl.experiment.decoder_file import FittedDecoder
from saad_dl.experiment.finished_run import without_targets
from saad_dl.experiment.fitting import FoldData
from saad_dl.experiment.plan import Job, Plan
from saad_dl.experiment.planning import check_data
from saad_dl.experiment.run_folder import claim, provenance
from saad_dl.preprocessing.pipeline import Pipeline
from saad_dl.progress import track
from saad_dl.splits import Fold, Span, relabel
from saad_dl.splits.validation import validate_on_tails
from saad_dl.storage import write_json, write_text


def _everything(trials: Sequence[Trial], validates: bool) -> Fold:
    """All time trains, except that a network needs some to choose its epoch."""
    spans = [Span(trial.subject, trial.name, "train", trial.first_s, trial.last_s) for trial in trials]
    return Fold(tuple(validate_on_tails(spans, trials, 0.15) if validates else spans))


def refit(source: TrainedDecoder, data: Sequence[Trial] | None) -> TrainedDecoder:
    """One decoder per subject, window length and seed, in place of one per fold."""
    settings = without_targets(source.settings)
    if data is not None:
        trials = load_trials(settings | {"test_data": None}, data)
    elif source.run is None or source.run.info["kind"] != "run":
        raise UserError("This decoder is not a run's, so refit needs the trials: refit(data=trials).")
    else:
        trials = source.run.load_trials()
    plan = Plan(settings, trials, [])
    check_data(plan)
    whole = _everything(trials, validates=plan.decoder.uses_validation)
    jobs = source.select(None, None, must_be_one=False)
    subjects: Sequence[str | None] = [None] if jobs[0].subject is None else subjects_of(trials)
    if data is None:
        subjects = list(dict.fromkeys(job.subject for job in jobs))
    seeds, lengths = sorted({job.seed for job in jobs}), sorted({job.window_s for job in jobs})
    members: dict[Job, FittedDecoder | None] = {}
    for subject in track(subjects, "Refitting"):
        fold = whole if subject is None else whole.of_subject(subject)
        if len(plan.spec(fold, lengths[0]).classes) < 2:
            raise UserError(f"Subject {subject} has one class only. Add trials of another, or leave the subject out.")
        signals = FoldData.fit(plan, fold)
        for window_s in lengths:
            train, val = signals.training_windows(plan.spec(fold, window_s), settings["train_overlap"])
            decoders = plan.decoder.fit_seeds(train, val, seeds, plan.fit_context())
            for seed, decoder in zip(seeds, decoders, strict=True):
                members[Job(0, subject, window_s, seed)] = FittedDecoder(decoder, signals.pipeline, settings["model"])
    return TrainedDecoder(members, plan.classes, settings, subject=None if data else source.subject)


def fine_tune(source: TrainedDecoder, data: Sequence[Trial], max_epochs: int, lr: float | None) -> TrainedDecoder:
    """Each selected network, trained on from its weights, with the new subject's own scale and artifact filters."""
    from saad_dl.models.adapter import NetworkDecoder

    check_number("max_epochs", max_epochs, 1, whole=True)
    settings = without_targets(source.settings)
    trials = relabel(screen_trials([data] if isinstance(data, Trial) else data), settings["labels"])
    if len(subjects := subjects_of(trials)) != 1:
        raise UserError(f"fine_tune takes one subject's trials, not those of {', '.join(subjects)}.")
    if classes_of(trials) != source.classes:
        raise UserError(f"fine_tune needs trials of the classes {source.classes}; these have {classes_of(trials)}.")
    fold, by_key = _everything(trials, validates=True), {trial.key: trial for trial in trials}
    context = FitContext(settings["trainer"] | {"max_epochs": max_epochs})
    members: dict[Job, FittedDecoder | None] = {}
    for job in track(_jobs(source), "Fine-tuning"):
        old = source.member(job)
        if not isinstance(old.decoder, NetworkDecoder):
            raise UserError(f"Only a network can be fine-tuned; for {old.model['name']}, use refit(data=trials).")
        pipeline = Pipeline(old.pipeline.settings, old.pipeline.derivation).fit(by_key, fold.role("train"))
        train, val = FoldData(fold, by_key, pipeline, ()).training_windows(old.decoder.spec, settings["train_overlap"])
        decoder = copy.copy(old.decoder)
        decoder.start = old.decoder.get_state()
        network: Any = old.decoder.network_
        decoder.settings = decoder.settings | {"lr": network.lr / 10 if lr is None else lr}
        decoder.settings |= {"band_lr": network.band_lr / 10} if hasattr(network, "band_lr") else {}
        tuned = replace(old, decoder=decoder.fit(train, val, job.seed, context), pipeline=pipeline)
        members[job._replace(subject=subjects[0])] = tuned
    return TrainedDecoder(members, source.classes, settings)


def _jobs(source: TrainedDecoder) -> list[Job]:
    """Those of one subject, or the pooled ones, at every selected window length."""
    lengths = dict.fromkeys(job.window_s for job in source.select(None, None, must_be_one=False))
    return [job for window_s in lengths for job in source.select(None, window_s)]


def save(source: TrainedDecoder, folder: Path, overwrite: bool) -> Path:
    """Write the selected decoders with a run.json and their settings."""
    members = {job: source.member(job) for job in source.select(None, None, must_be_one=False)}
    if (folder / "folds.csv").exists():
        raise UserError(f"{folder} holds a run. Save the decoder in a folder of its own.")
    if (folder / "run.json").exists() and not overwrite:
        raise UserError(f"{folder} already holds a result. Choose another folder, or pass overwrite=True.")
    claim(folder, "", overwrite)
    info = provenance() | {
        "kind": "decoder",
        "status": "incomplete",
        "classes": source.classes,
        "subject": source.subject,
    }
    write_json(folder / "run.json", info)
    for job, fitted in members.items():
        fitted.save(folder / "decoders" / f"{job.name}.safetensors")
    write_text(folder / "config.yaml", yaml.safe_dump(source.settings, sort_keys=False, allow_unicode=True))
    listed = [job._asdict() | {"file": f"{job.name}.safetensors"} for job in members]
    write_json(folder / "run.json", info | {"status": "complete", "decoders": listed})
    return folder
