"""Trained decoders: using them on new recordings, refitting them on all data, and tuning them to a new subject."""

import copy
import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from saad_dl.config.compose import Settings, plain_value
from saad_dl.config.schema import RunConfig
from saad_dl.data.screening import screen_trials
from saad_dl.data.trial import (
    Channel,
    Speech,
    Trial,
    classes_of,
    listed,
    natural_key,
    normalise_label,
    pick_subjects,
    subjects_of,
)
from saad_dl.decoding import FitContext, Prediction
from saad_dl.errors import UserError, check_choice, check_number
from saad_dl.inference.ensemble import (
    decision_table,
    default_p_switch,
    grid_windows,
    mean_prediction,
    warn_if_unlike_training,
)
from saad_dl.inference.streaming import Stream
from saad_dl.preprocessing.pipeline import Pipeline
from saad_dl.progress import track
from saad_dl.runs.building import load_trials
from saad_dl.runs.decoder_file import FittedDecoder
from saad_dl.runs.finished import Run, without_targets
from saad_dl.runs.folder import RunFolder, claim, provenance
from saad_dl.runs.jobs import FoldData
from saad_dl.runs.plan import Job, Plan, check_data
from saad_dl.smoothing import forward, forward_backward, probability_emission, viterbi
from saad_dl.splits import Fold, Span, relabel
from saad_dl.splits.assembly import validate_on_tails
from saad_dl.storage import write_json

if TYPE_CHECKING:
    from mne.io import BaseRaw


logger = logging.getLogger(__name__)

SMOOTHERS = {"forward": forward, "forward_backward": forward_backward, "viterbi": viterbi}


def load_decoder(
    run_dir: Path | str | Run,
    *,
    subject: str | None = None,
    window_s: float | None = None,
    fold: int | None = None,
    seed: int | None = None,
) -> "TrainedDecoder":
    """The decoders of a run folder, or of a folder that `TrainedDecoder.save` wrote.

    Their probabilities are averaged over folds and seeds, unless `fold` or `seed` picks some. `subject` and
    `window_s` are needed, here or in `predict`, only where the run has several.
    """
    run = run_dir if isinstance(run_dir, Run) else Run(run_dir, kinds=("run", "decoder"))
    jobs = list(run.decoder_files)
    for key, wanted in (("fold", fold), ("seed", seed)):
        if wanted is not None:
            check_choice(key, str(wanted), dict.fromkeys(str(getattr(job, key)) for job in jobs))
            jobs = [job for job in jobs if str(getattr(job, key)) == str(wanted)]
    subject = run.info.get("subject") if subject is None else subject
    decoder = TrainedDecoder(dict.fromkeys(jobs), run.info["classes"], run.settings, run, subject, window_s)
    decoder.select(subject, window_s, must_be_one=False)
    return decoder


class TrainedDecoder:
    """Fitted decoders with their preprocessing, channels and classes. Make one with `load_decoder`."""

    def __init__(
        self,
        members: dict[Job, FittedDecoder | None],
        classes: Sequence[str],
        settings: Settings,
        run: Run | None = None,
        subject: str | None = None,
        window_s: float | None = None,
    ) -> None:
        self._members, self.classes, self.settings, self.run = members, list(classes), settings, run
        self.subject, self.window_s = subject, window_s

    @property
    def jobs(self) -> list[Job]:
        """The fold, subject, window length and seed of each decoder."""
        return list(self._members)

    def member(self, job: Job) -> FittedDecoder:
        """One of the decoders, read from disk when it is first needed."""
        if (fitted := self._members[job]) is None:
            assert self.run is not None
            fitted = self._members[job] = self.run.decoder(job)
        return fitted

    def select(self, subject: str | None, window_s: float | None, *, must_be_one: bool = True) -> list[Job]:
        """The jobs for a subject and window length."""
        subject, window_s = self.subject if subject is None else subject, window_s or self.window_s
        jobs = self.jobs
        subjects = sorted({job.subject for job in jobs if job.subject is not None}, key=natural_key)
        if subjects and subject is not None:
            try:
                (name,) = pick_subjects(subjects, subject)
            except UserError:
                raise UserError(f"subject={subject} has no decoder. Choose from {', '.join(subjects)}.") from None
            jobs = [job for job in jobs if job.subject == name]
        elif len(subjects) > 1 and must_be_one:
            raise UserError(f"There is a decoder per subject; say which with subject=, from {', '.join(subjects)}.")
        lengths = ", ".join(f"{length:g}" for length in sorted({job.window_s for job in jobs}))
        if window_s is not None:
            check_number("window_s", plain_value(window_s))
            if not (jobs := [job for job in jobs if np.isclose(job.window_s, window_s)]):
                raise UserError(f"window_s={window_s:g} has no decoder. Choose from {lengths}.")
        elif "," in lengths and must_be_one:
            raise UserError(f"There is a decoder per window length; say which with window_s=, from {lengths}.")
        return jobs

    def _known_as(self, subject: str | None, members: Sequence[FittedDecoder]) -> str:
        """The training subject whose scale and artifact filters to use, or "" for those of an unseen one."""
        if (subject := self.subject if subject is None else subject) is None:
            return ""
        known = {name for fitted in members for name in fitted.pipeline.gains if name}
        try:
            return pick_subjects(known, subject)[0]
        except UserError:
            logger.warning("subject=%s is not one of %s, and is treated as unseen.", subject, listed(known))
            return ""

    def predict(
        self,
        recording: "BaseRaw | Trial | Path | str",
        *,
        subject: str | None = None,
        window_s: float | None = None,
        smoothing: str | None = None,
        p_switch: float | None = None,
        speech: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame:
        """One row per window: `start_s`, `predicted`, `p_<class>`, and `r_<class>` from a stimulus decoder.

        Parameters
        ----------
        recording
            At any rate, with the decoder's channels in any order and letter case. Times count from its start.
        subject
            Whose decoder to use. For a pooled decoder it picks a training subject's scale and artifact filters.
        smoothing, p_switch
            `forward` (causal), `forward_backward` or `viterbi`, with the probabilities as emissions. `p_switch`
            is 0.001 per second of window by default.
        speech
            For a stimulus decoder, each class's audio file, or its envelope at the recording's rate.
        """
        if smoothing is not None:
            check_choice("smoothing", smoothing, SMOOTHERS)
        members = [self.member(job) for job in self.select(subject, window_s)]
        trial = _as_trial(recording, members, speech)
        trial = replace(trial, subject=self._known_as(subject, members))
        predictions: list[tuple[Prediction, Sequence[str]]] = []
        signals = {}
        for fitted in members:
            spec, pipeline = fitted.decoder.spec, fitted.pipeline
            if fitted.decoder.needs_speech and len(set(trial.speech_labels) & set(spec.classes)) < 2:
                raise UserError(
                    f"This decoder compares the EEG with speech. Give speech for {' and '.join(spec.classes)}."
                )
            shared = pipeline.shared_as(trial.subject)
            if shared not in signals:
                signals[shared] = pipeline.signal(
                    trial, spec.classes if fitted.decoder.needs_speech else (), cached=False
                )
            signal = replace(signals[shared], gain=pipeline.gain_for(trial.subject))
            if not predictions:
                warn_if_unlike_training(pipeline, signal.data * signal.gain, trial.sfreq)
            windows = grid_windows(signal, spec)
            if not len(windows):
                raise UserError(f"The recording is shorter than one window of {spec.window_s:g} s.")
            predictions.append((fitted.decoder.predict(windows), spec.classes))
        prediction = mean_prediction(predictions, self.classes)
        if smoothing is not None:
            result = SMOOTHERS[smoothing](probability_emission(prediction.proba), default_p_switch(p_switch, spec))
            prediction = prediction._replace(proba=np.eye(len(self.classes))[result] if result.ndim == 1 else result)
        return decision_table(windows.start_s + trial.first_s, prediction, self.classes)

    def stream(
        self,
        sfreq: float | None = None,
        ch_names: Sequence[str] | None = None,
        *,
        subject: str | None = None,
        window_s: float | None = None,
        smoothing: str | None = "forward",
        p_switch: float | None = None,
    ) -> Stream:
        """Decide as samples arrive, with the results of `predict(..., smoothing="forward")`.

        `sfreq` and `ch_names` describe the chunks; by default they are the training recordings' rate and
        `Stream.ch_names`.
        """
        members = [self.member(job) for job in self.select(subject, window_s)]
        name = self._known_as(subject, members)
        return Stream(members, self.classes, sfreq, ch_names, name, smoothing, p_switch)

    def refit(self, data: Sequence[Trial] | None = None) -> "TrainedDecoder":
        """Train again on all of the run's data, or on `data`, keeping only validation spans back."""
        return refit(self, data)

    def fine_tune(self, data: Sequence[Trial], *, max_epochs: int = 20, lr: float | None = None) -> "TrainedDecoder":
        """Go on training a network on one new subject's trials, by default at a tenth of its rate."""
        return fine_tune(self, data, max_epochs, lr)

    def save(self, folder: Path | str, *, overwrite: bool = False) -> Path:
        """Write a folder that `load_decoder` and `saad-predict` open."""
        return save(self, Path(folder).expanduser(), overwrite)


def _as_trial(recording: Any, members: Sequence[FittedDecoder], speech: Mapping[str, Any] | None) -> Trial:
    trial = recording if isinstance(recording, Trial) else _read(recording, members)
    if speech is None:
        return trial
    pieces = []
    for label, source in speech.items():
        check_choice("speech", normalise_label(label), members[0].decoder.spec.classes)
        if isinstance(source, str | Path) and not Path(source).expanduser().is_file():
            raise UserError(f"The audio file {source} for '{label}' does not exist.")
        values = Path(source).expanduser() if isinstance(source, str | Path) else np.ravel(source)
        if isinstance(values, np.ndarray) and abs(len(values) - trial.n_times) > trial.sfreq:
            raise UserError(
                f"The envelope of '{label}' has {len(values)} samples and the recording {trial.n_times}. "
                f"Give it for the same time, at {trial.sfreq:g} Hz."
            )
        pieces.append(Speech(normalise_label(label), values, trial.sfreq, trial.first_s))
    return replace(trial, load_speech=lambda: pieces, speech_labels=tuple(piece.label for piece in pieces))


def _read(recording: Any, members: Sequence[FittedDecoder]) -> Trial:
    """The channels that the decoders need, by name alone, whatever types the file gives them."""
    from saad_dl.data.io.raw import open_recording

    is_file = isinstance(recording, str | Path)
    source, raw = (str(recording), open_recording(recording)) if is_file else ("The recording", recording)
    if not hasattr(raw, "n_times"):
        raise UserError(f"predict takes an MNE Raw, a file or a Trial, not {type(raw).__name__}.")
    rows = sorted({row for fitted in members for row in fitted.pipeline.derivation.rows_in(raw.ch_names, source)})
    names, data = [raw.ch_names[row] for row in rows], raw.get_data(picks=rows, verbose="error")
    if broken := [name for name, values in zip(names, data, strict=True) if not np.isfinite(values).all()]:
        raise UserError(f"{source} has NaNs in {', '.join(broken)}. Crop or interpolate them first.")
    if doubtful := [n for n, values in zip(names, data, strict=True) if n in raw.info["bads"] or not np.ptp(values)]:
        logger.warning("The decoder reads %s, which are flat or marked bad.", ", ".join(doubtful))
    channels = tuple(map(Channel, names))
    return Trial("", "recording", raw.info["sfreq"], raw.n_times, channels, (), "", lambda: data, origin=source)


def _everything(trials: Sequence[Trial], validates: bool) -> Fold:
    """All time trains, except that a network needs some to choose its epoch."""
    spans = [Span(trial.subject, trial.name, "train", trial.first_s, trial.last_s) for trial in trials]
    return Fold(tuple(validate_on_tails(spans, trials, 0.15) if validates else spans))


def refit(source: TrainedDecoder, data: Sequence[Trial] | None) -> TrainedDecoder:
    """One decoder per subject, window length and seed, in place of one per fold."""
    config = RunConfig.read(without_targets(source.settings))
    if data is not None:
        trials = load_trials(replace(config.data, test_source=None), data)
    elif source.run is None or source.run.info["kind"] != "run":
        raise UserError("This decoder is not a run's, so refit needs the trials: refit(data=trials).")
    else:
        trials = source.run.load_trials()
    plan = Plan(config, trials, [])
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
            train, val = signals.training_windows(plan.spec(fold, window_s), config.train_overlap)
            decoders = plan.decoder.fit_seeds(train, val, seeds, plan.fit_context())
            for seed, decoder in zip(seeds, decoders, strict=True):
                members[Job(0, subject, window_s, seed)] = FittedDecoder(
                    decoder, signals.pipeline, config.model.plain()
                )
    return TrainedDecoder(members, plan.classes, config.written, subject=None if data else source.subject)


def fine_tune(source: TrainedDecoder, data: Sequence[Trial], max_epochs: int, lr: float | None) -> TrainedDecoder:
    """Each selected network, trained on from its weights, with the new subject's own scale and artifact filters."""
    from saad_dl.training.adapter import NetworkDecoder

    check_number("max_epochs", max_epochs, 1, whole=True)
    config = RunConfig.read(without_targets(source.settings))
    trials = relabel(screen_trials([data] if isinstance(data, Trial) else data), config.data.labels)
    if len(subjects := subjects_of(trials)) != 1:
        raise UserError(f"fine_tune takes one subject's trials, not those of {', '.join(subjects)}.")
    if classes_of(trials) != source.classes:
        raise UserError(f"fine_tune needs trials of the classes {source.classes}; these have {classes_of(trials)}.")
    fold, by_key = _everything(trials, validates=True), {trial.key: trial for trial in trials}
    context = FitContext({**config.trainer, "max_epochs": max_epochs})
    members: dict[Job, FittedDecoder | None] = {}
    for job in track(_jobs(source), "Fine-tuning"):
        old = source.member(job)
        if not isinstance(old.decoder, NetworkDecoder):
            raise UserError(f"Only a network can be fine-tuned; for {old.model['name']}, use refit(data=trials).")
        pipeline = Pipeline(old.pipeline.settings, old.pipeline.derivation).fit(by_key, fold.role("train"))
        train, val = FoldData(fold, by_key, pipeline, ()).training_windows(old.decoder.spec, config.train_overlap)
        decoder = copy.copy(old.decoder)
        decoder.start = old.decoder.get_state()
        network: Any = old.decoder.network_
        decoder.settings = decoder.settings | {"lr": network.lr / 10 if lr is None else lr}
        decoder.settings |= {"band_lr": network.band_lr / 10} if hasattr(network, "band_lr") else {}
        tuned = replace(old, decoder=decoder.fit(train, val, job.seed, context), pipeline=pipeline)
        members[job._replace(subject=subjects[0])] = tuned
    return TrainedDecoder(members, source.classes, config.written)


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
    RunFolder(folder).write_settings(source.settings)
    entries = [job._asdict() | {"file": f"{job.name}.safetensors"} for job in members]
    write_json(folder / "run.json", info | {"status": "complete", "decoders": entries})
    return folder
