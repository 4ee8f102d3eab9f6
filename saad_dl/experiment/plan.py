"""What a run will do: its trials, folds and jobs."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from saad_dl.data.screening import common_channels
from saad_dl.data.trial import Trial, classes_of, natural_key, subjects_of
from saad_dl.decoding import FitContext
from saad_dl.errors import check_number
from saad_dl.experiment.building import (
    build_decoder,
    data_fingerprint,
)
from saad_dl.experiment.code_fingerprint import code_fingerprint
from saad_dl.experiment.config import Settings
from saad_dl.preprocessing.derivation import Derivation, derive
from saad_dl.preprocessing.settings import Preprocessing
from saad_dl.preprocessing.windows import InputSpec, count_windows, labelled_parts
from saad_dl.splits import Fold, Span, split_caveats
from saad_dl.storage import digest

# Raise it whenever the same settings and data would give other predictions.
RESULT_VERSION = 1
#: Settings that say how and where a run is carried out, not what it computes.
_OPERATIONAL = (
    "output_dir",
    "overwrite",
    "dry_run",
    "report",
    "checkpoint_every_s",
    "logger",
    "spread",
    "sweep",
    "experiment",
)
_OPERATIONAL_TRAINER = ("accelerator", "enable_progress_bar", "enable_model_summary", "profiler")
PATH_KEYS = ("root", "table")


def slug(text: str) -> str:
    """Text as part of a file name. Different texts stay different, also where file names ignore case."""
    safe = re.sub(r"[^A-Za-z0-9_]+", "-", text).strip("-")[:40]
    return safe if safe == text else f"{safe}-{digest(text)[:6]}"


class Job(NamedTuple):
    """One fitted decoder. `subject` is None when subjects are pooled."""

    fold: int
    subject: str | None
    window_s: float
    seed: int

    @property
    def name(self) -> str:
        subject = "pooled" if self.subject is None else f"sub-{slug(self.subject)}-{digest(self.subject)[:4]}"
        return f"{subject}_fold{self.fold}_{self.window_s:.10g}s_seed{self.seed}"

    def __str__(self) -> str:
        return f"{self.subject or 'all subjects'}, fold {self.fold}, {self.window_s:g} s, seed {self.seed}"


#: Jobs that differ in their seed alone and are fitted in one go.
Task = tuple[Job, ...]


def window_lengths(value: Any) -> list[float]:
    """`window_s` as a sorted list."""
    values = list(value) if isinstance(value, list | tuple) else [value]
    for length in values or [value]:
        check_number("window_s", length, 1e-6)
    return sorted({float(length) for length in values})


@dataclass(eq=False)
class Plan:
    """Build one with `make_plan`. `trials` are screened and labelled."""

    settings: Settings
    trials: list[Trial]
    folds: list[Fold]

    def __post_init__(self) -> None:
        self.by_key = {trial.key: trial for trial in self.trials}
        self.preprocessing = Preprocessing(**self.settings["preprocess"])
        self.decoder = build_decoder(self.settings["model"])
        self.windows_s = window_lengths(self.settings["window_s"])
        self.seeds = list(range(self.settings["seed"], self.settings["seed"] + self.settings["seeds"]))
        #: What reading and checking had to say.
        self.warnings: list[str] = []
        self._derivations: dict[tuple[str, ...], Derivation] = {}

    @property
    def name(self) -> str:
        """The `model` column of the results."""
        return str(self.settings.get("name") or self.settings["model"]["name"])

    @cached_property
    def classes(self) -> list[str]:
        """The labels found; for a stimulus decoder also the talkers who are never attended."""
        talkers = {label for trial in self.trials for label in trial.speech_labels}
        return sorted({*classes_of(self.trials), *(talkers if self.decoder.needs_speech else ())}, key=natural_key)

    @cached_property
    def pooled(self) -> bool:
        """Whether one decoder serves all subjects; it must where a tested subject has no training data."""
        unseen = any(set(fold.subjects("test")) - set(fold.subjects("train")) for fold in self.folds)
        return bool(self.settings["pool_subjects"]) or unseen

    @cached_property
    def parts(self) -> dict[tuple[int, str | None], Fold]:
        """The spans of each (fold, subject) that is fitted, one subject after the other."""
        if self.pooled:
            return {(number, None): fold for number, fold in enumerate(self.folds)}
        own = ((n, s, fold.of_subject(s)) for s in subjects_of(self.trials) for n, fold in enumerate(self.folds))
        return {(number, subject): fold for number, subject, fold in own if fold.role("test")}

    @cached_property
    def tasks(self) -> list[Task]:
        """Every job that has test windows, in the order in which most work can be shared."""
        together = self.decoder.fits_seeds_together(self.fit_context())
        groups = [self.seeds] if together else [[seed] for seed in self.seeds]
        return [
            tuple(Job(number, subject, window_s, seed) for seed in seeds)
            for (number, subject), fold in self.parts.items()
            for window_s in self.windows_s
            if self.labels_with_windows(fold.role("test"), window_s)
            for seeds in groups
        ]

    @property
    def jobs(self) -> list[Job]:
        return [job for task in self.tasks for job in task]

    @cached_property
    def data_id(self) -> str:
        return data_fingerprint(self.trials)

    @cached_property
    def folds_id(self) -> str:
        """Equal for runs whose results can be paired."""
        return digest(self.data_id, [fold.spans for fold in self.folds])

    @cached_property
    def identity(self) -> str:
        """A hash of all that decides the predictions."""
        code = code_fingerprint(self.settings["model"])
        return digest(RESULT_VERSION, deciding_settings(self.settings), self.folds_id, code)

    @property
    def output_dir(self) -> Path:
        if self.settings.get("output_dir") is not None:
            return Path(str(self.settings["output_dir"])).expanduser()
        names = [self.name, *(str(self.settings[group].get("name", group)) for group in ("data", "split"))]
        return Path("outputs", "-".join([*map(slug, names), self.identity[:8]]))

    def caveats(self) -> list[str]:
        """Why a reader might distrust the results."""
        return [
            *split_caveats(self.folds, self.trials),
            *self.preprocessing.caveats(),
            *self.decoder.caveats(),
        ]

    def fit_context(self, **options: Any) -> FitContext:
        """The trainer's settings, with any `_target_` in them built."""
        trainer = self.settings["trainer"]
        if any(isinstance(value, dict | list) for value in trainer.values()):
            from hydra.utils import instantiate

            trainer = instantiate(trainer, _convert_="all")
        return FitContext(trainer, checkpoint_every_s=self.settings.get("checkpoint_every_s", 10), **options)

    def derivation(self, fold: Fold) -> Derivation:
        """The decoder's channels, out of those that all of the fold's subjects have."""
        subjects = tuple(fold.subjects())
        if subjects not in self._derivations:
            trials = [trial for trial in self.trials if trial.subject in subjects]
            available = [c for kind in ("eeg", "mastoid", "eog") for c in common_channels(trials, kind)]
            names = self.settings["channels"]["names"]
            select = (
                str(self.settings["channels"]["set"]) if names is None else [names] if isinstance(names, str) else names
            )
            with_eog = bool(self.preprocessing.artifacts)
            self._derivations[subjects] = derive(available, select, self.preprocessing.reference, with_eog=with_eog)
        return self._derivations[subjects]

    def spec(self, fold: Fold, window_s: float) -> InputSpec:
        """A spatial decoder knows the classes that it is trained on."""
        trained = {p.label for span in fold.role("train") for p in labelled_parts(span, self.by_key[span[:2]])}
        classes = tuple(name for name in self.classes if name in trained or self.decoder.needs_speech)
        settings = self.preprocessing
        return InputSpec(self.derivation(fold).channels, classes, settings.sfreq, window_s, settings.causal)

    def labels_with_windows(self, spans: Iterable[Span], window_s: float) -> set[str]:
        """The classes of which these spans hold a window."""
        parts = (part for span in spans for part in labelled_parts(span, self.by_key[span[:2]]))
        return {part.label for part in parts if count_windows(part.stop_s - part.start_s, window_s, window_s)}


def deciding_settings(settings: Settings) -> Settings:
    """The settings that decide a result, in one spelling. The data's content stands for their paths."""
    deciding = {key: value for key, value in settings.items() if key not in _OPERATIONAL and value is not None}
    deciding["window_s"] = window_lengths(settings["window_s"])
    deciding["trainer"] = {
        key: value
        for key, value in settings["trainer"].items()
        if key not in _OPERATIONAL_TRAINER and value is not None
    }
    for group in {"data", "test_data"} & set(deciding):
        deciding[group] = {k: v for k, v in settings[group].items() if k not in (*PATH_KEYS, "download", "zenodo_url")}
    return deciding
