"""What a fold holds out: a condition, a story, a speaker, or trials that share sound."""

from collections import Counter
from collections.abc import Hashable, Sequence
from typing import NamedTuple

from saad_dl.data.listing import listed
from saad_dl.data.trial import Trial, natural_key
from saad_dl.errors import UserError, check_choice
from saad_dl.splits import groups

HOLD_OUT = ("story_speaker", "story", "speaker", "audio")


class Unit(NamedTuple):
    """Trials to `test`, and those `barred` from training meanwhile, which include them."""

    name: str
    test: Sequence[Trial]
    barred: Sequence[Trial]


def require(trials: Sequence[Trial], field: str, purpose: str) -> None:
    """Refuse trials that lack a field of metadata."""
    if lacking := [trial for trial in groups.in_order(trials) if getattr(trial, field) in (None, "", ())]:
        which = "no trial has one" if len(lacking) == len(trials) else f"{lacking[0]} has none"
        column = {"audio": "audio_<label>", "talkers_deg": "azimuth_deg"}.get(field, field)
        what = {"audio": "list of audio", "talkers_deg": "list of talker azimuths"}.get(field, field)
        raise UserError(
            f"{purpose} needs each trial's {what}, but {which}. "
            f"Fill the column '{column}' of the trial table, or choose another split."
        )


def condition_units(trials: Sequence[Trial]) -> list[Unit]:
    """One unit per condition."""
    return _units_by(trials, "condition")


def stimulus_units(trials: Sequence[Trial], hold_out: str, test_stories: Sequence[str] | None = None) -> list[Unit]:
    """The units of `leave_story_speaker_out`. They span subjects, since a pooled decoder hears them all."""
    check_choice("split.hold_out", hold_out, HOLD_OUT)
    if hold_out == "story_speaker":
        units = _story_speaker_units(trials, prefer_own_speaker=test_stories is None)
    else:
        units = _audio_units(trials) if hold_out == "audio" else _units_by(trials, hold_out)
    if test_stories is None:
        return units
    require(trials, "story", "split.test_stories")
    wanted = [str(name) for name in ([test_stories] if isinstance(test_stories, str | int) else test_stories)]
    for story in wanted or ["[]"]:
        check_choice("split.test_stories", story, _values(trials, "story"))
    return [unit for unit in units if any(trial.story in wanted for trial in unit.test)]


def merge_units(units: list[Unit], n_folds: int | None, seed: int, what: str) -> list[Unit]:
    """Join units into `n_folds` with balanced classes, or leave them as they are for None."""
    groups.check_n_folds(n_folds, len(units), f"{what} that can be held out")
    if n_folds is None or n_folds == len(units):
        return units
    fold_of = groups.deal(groups.seconds_of([unit.test for unit in units])[0], n_folds, groups.seeded(seed))
    merged = []
    for fold in range(n_folds):
        own = [unit for unit, index in zip(units, fold_of, strict=True) if index == fold]
        test = [trial for unit in own for trial in unit.test]
        barred = [trial for unit in own for trial in unit.barred]
        merged.append(Unit(listed(unit.name for unit in own), test, barred))
    return merged


def _values(trials: Sequence[Trial], field: str) -> list[str]:
    return sorted({getattr(trial, field) for trial in trials}, key=natural_key)


def _units_by(trials: Sequence[Trial], field: str) -> list[Unit]:
    require(trials, field, f"Holding out a {field}")
    if len(values := _values(trials, field)) < 2:
        raise UserError(
            f"Holding out a {field} needs two, but every trial has the {field} '{values[0]}'. "
            "Choose another split, such as split=leave_trial_out."
        )
    owns = {value: [trial for trial in trials if getattr(trial, field) == value] for value in values}
    return [Unit(f"{field} '{value}'", own, own) for value, own in owns.items()]


def _story_speaker_units(trials: Sequence[Trial], prefer_own_speaker: bool) -> list[Unit]:
    for field in ("story", "speaker"):
        _units_by(trials, field)
    pairs = list(dict.fromkeys((trial.story, trial.speaker) for trial in groups.in_order(trials)))
    n_speakers, n_stories = Counter(story for story, _ in pairs), Counter(speaker for _, speaker in pairs)
    exclusive = [(story, speaker) for story, speaker in pairs if n_speakers[story] == n_stories[speaker] == 1]
    return [
        Unit(
            f"story '{story}' and speaker '{speaker}'",
            [trial for trial in trials if trial.story == story and trial.speaker == speaker],
            [trial for trial in trials if trial.story == story or trial.speaker == speaker],
        )
        for story, speaker in (exclusive if prefer_own_speaker and len(exclusive) >= 2 else pairs)
    ]


def _audio_units(trials: Sequence[Trial]) -> list[Unit]:
    require(trials, "audio", "split.hold_out=audio")

    def ties(trial: Trial) -> list[Hashable]:
        # Parts of one story are different files, yet must not end up on both sides.
        story = [("story", trial.story, None)] if trial.story else []
        return [*groups.ties_of(trial), *story, *(("audio", name, None) for name in trial.audio)]

    if len(sharing := groups.connected(trials, ties)) < 2:
        raise UserError(
            "split.hold_out=audio needs two groups of trials that share no sound, but shared audio and "
            "stories link all the trials. Use split.hold_out=story."
        )
    return [Unit(f"the audio group '{own[0].audio[0]}'", own, own) for own in sharing]
