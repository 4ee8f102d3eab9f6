import importlib
from pathlib import Path

import pytest
import yaml

from saad_dl.data.trial import Stretch, Trial
from saad_dl.splits import make_folds

CONF = Path(__file__).parents[2] / "conf" / "split"


def _no_signal():
    raise AssertionError("Splits must not load signals")


def _trial(name, labels, *, subject="S1", length_s=100, rest_s=0, first_s=0.0, azimuth_deg=None, **fields):
    """A trial with one stretch of `length_s` per letter of `labels`, each after `rest_s` unlabelled."""
    names = {"L": "left", "R": "right", "F": "front"}
    starts = [first_s + rest_s + index * (length_s + rest_s) for index in range(len(labels))]
    stretches = tuple(
        Stretch(start, start + length_s, names[letter], azimuth_deg)
        for start, letter in zip(starts, labels, strict=True)
    )
    fields.setdefault("fingerprint", f"{subject}/{name}")
    n_times = round(max(len(labels), 1) * (length_s + rest_s) * 100)
    return Trial(subject, str(name), 100.0, n_times, (), stretches, load_signal=_no_signal, first_s=first_s, **fields)


@pytest.fixture(scope="session")
def trial():
    return _trial


@pytest.fixture(scope="session")
def session():
    """One trial per word of `layout`, named from 1."""
    return lambda layout, **options: [_trial(i, word, **options) for i, word in enumerate(layout.split(), 1)]


@pytest.fixture(scope="session")
def kul():
    """KUL's layout, with or without the replayed trials."""

    def build(subjects=("S1", "S2"), replays=False):
        stories = ["milan", "maarten", "bianca", "eline"]
        trials = []
        for index, subject in enumerate(subjects):
            for number in range(20 if replays else 8):
                source = number if number < 8 else number % 4
                prefix = "rep_" * (number >= 8)
                trials.append(
                    _trial(
                        number + 1,
                        "RL"[(index + number) % 2],
                        subject=subject,
                        length_s=[389, 391, 389, 399][source % 4] if number < 8 else 124,
                        story=stories[source // 2],
                        speaker="ABCC"[source // 2],
                        audio=tuple(f"{prefix}part{source % 4 + 1}_track{track}" for track in (1, 2)),
                        condition=["dry", "hrtf"][number // 2 % 2 if number < 12 else number // 4 % 2],
                        replay_of=str(source + 1) if number >= 8 else None,
                        dataset=f"set{index % 2}",
                    )
                )
        return trials

    return build


@pytest.fixture(scope="session")
def split():
    """Make folds from a scheme's config file, as a run does."""
    configs = {path.stem: yaml.safe_load(path.read_text()) for path in CONF.glob("*.yaml")}

    def run(name, trials, **overrides):
        settings = {**configs[name], **overrides}
        assert settings.pop("name") == name
        module, _, function = settings.pop("_target_").rpartition(".")
        return make_folds(trials, getattr(importlib.import_module(module), function), **settings)

    return run


@pytest.fixture(scope="session")
def seconds():
    """Labelled seconds of one role, and optionally one class, in a fold."""

    def count(fold, trials, role, label=None):
        known = {trial.key: trial for trial in trials}
        return sum(
            max(0, min(span.stop_s, stretch.stop_s) - max(span.start_s, stretch.start_s))
            for span in fold.role(role)
            for stretch in known[span.subject, span.trial].stretches
            if label in (None, stretch.label)
        )

    return count
