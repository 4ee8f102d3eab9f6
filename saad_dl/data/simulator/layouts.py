"""Who is attended when, in experiments laid out like the published ones."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from saad_dl.data.trial import Stretch

Gaze = Literal["attended", "moving", "centre"]


@dataclass(frozen=True)
class Scene:
    """One trial's design. `talkers` maps each class to its azimuth and `audio` to its stimulus."""

    stretches: tuple[Stretch, ...]
    talkers: dict[str, float]
    audio: dict[str, str]
    story: str | None = None
    speaker: str | None = None
    condition: str | None = None
    gaze: Gaze = "attended"


_SIDES = {"left": -90.0, "right": 90.0}


def _attend(talkers: dict[str, float], labels: list[str], trial_s: float) -> tuple[Stretch, ...]:
    step = trial_s / len(labels)
    return tuple(Stretch(i * step, (i + 1) * step, label, talkers[label]) for i, label in enumerate(labels))


def _own_audio(talkers: dict[str, float], index: int) -> dict[str, str]:
    return {label: f"talk{index + 1}_{label}" for label in talkers}


def _kul(subject: int, index: int, trial_s: float) -> Scene:
    """Four stories in two parts. Stories 1 and 2 have a speaker each; 3 and 4 share one."""
    story = index // 2 % 4
    part = index % 2 + 2 * (index // 8) + 1
    attended, ignored = ("left", "right") if (subject + index) % 2 == 0 else ("right", "left")
    audio = {attended: f"story{story + 1}_part{part}", ignored: f"story{(story + 2) % 4 + 1}_part{part}"}
    return Scene(_attend(_SIDES, [attended], trial_s), _SIDES, audio, f"story{story + 1}", "ABCC"[story])


def _avgc(subject: int, index: int, trial_s: float) -> Scene:
    """Four conditions in blocks, a switch halfway, and gaze that follows attention in one of them."""
    conditions: list[tuple[str, Gaze]] = [
        ("MovingVideo", "moving"),
        ("MovingTargetNoise", "moving"),
        ("NoVisuals", "centre"),
        ("FixedVideo", "attended"),
    ]
    condition, gaze = conditions[index % 4]
    order = ["left", "right"] if (subject + index + index // 4) % 2 == 0 else ["right", "left"]
    stretches = _attend(_SIDES, order, trial_s)
    return Scene(stretches, _SIDES, _own_audio(_SIDES, index), condition=condition, gaze=gaze)


def _angles(subject: int, index: int, trial_s: float) -> Scene:
    """Four pairs of azimuths; the class says which talker of the pair is attended."""
    pair = [(-90.0, 90.0), (30.0, 90.0), (-90.0, -30.0), (-5.0, 5.0)][index // 2 % 4]
    talkers = dict(zip(("leftmost", "rightmost"), pair, strict=True))
    stretches = _attend(talkers, [list(talkers)[(subject + index) % 2]], trial_s)
    return Scene(stretches, talkers, _own_audio(talkers, index), condition=f"{pair[0]:+.0f}/{pair[1]:+.0f}")


def _conversations(subject: int, index: int, trial_s: float) -> Scene:
    """Three conversations 27 degrees apart; three trials of sustained attention, then three with a switch."""
    talkers = {"left": -27.0, "front": 0.0, "right": 27.0}
    switches = index // 3 % 2
    order = [list(talkers)[(subject + index + step) % 3] for step in range(1 + switches)]
    condition = "switch" if switches else "sustained"
    return Scene(_attend(talkers, order, trial_s), talkers, _own_audio(talkers, index), condition=condition)


# name -> (scene of a subject's trial, default number of trials)
LAYOUTS: dict[str, tuple[Callable[[int, int, float], Scene], int]] = {
    "kul": (_kul, 8),
    "avgc": (_avgc, 8),
    "angles": (_angles, 16),
    "conversations": (_conversations, 6),
}
