"""Channel names as amplifiers write them, their kinds and their positions."""

import re
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np

from saad_dl.data.positions import Position, merge_positions, montage_positions, ten_five_positions
from saad_dl.data.trial import Channel, ChannelKind
from saad_dl.errors import UserError, check_choice

BIOSEMI_64: tuple[str, ...] = tuple(
    "Fp1 AF7 AF3 F1 F3 F5 F7 FT7 FC5 FC3 FC1 C1 C3 C5 T7 TP7 CP5 CP3 CP1 P1 P3 P5 P7 P9 PO7 PO3 O1 Iz Oz POz "  # noqa: SIM905
    "Pz CPz Fpz Fp2 AF8 AF4 AFz Fz F2 F4 F6 F8 FT8 FC6 FC4 FC2 FCz Cz C2 C4 C6 T8 TP8 CP6 CP4 CP2 P2 P4 P6 "
    "P8 P10 PO8 PO4 O2".split()
)

_OLD_NAMES = {"t3": "T7", "t4": "T8", "t5": "P7", "t6": "P8"}
_DECORATED = re.compile(
    r"(?:eeg[\s_:-]*)?(?P<site>[a-z]+[0-9]*h?)[.\s]*"
    r"(?:[-_:/\s]+(?:ref\w*|le|re|av|avg|ar|car|cms|cz|[am][12]|[am]1\+?[am]2))?[.\s]*"
)
_EYE = re.compile(r"eog|^(?:eeg\W*)?(?:[hv]eo[lru]?|[lr]oc|[ls]o[12]|io[12]?|[lr]hec|eye\W*\w*)(?:-\w+)?$")
_EYE_TRACKER = re.compile(r"gaze|pupil|track|pos|area|blink")
_MASTOID = re.compile(r"mast|earlobe|^(?:[am][12]|[lr]m|m[lr]|[lr]pa|[lr]\W?ear)$")
_AUXILIARY = re.compile(
    r"e[ck]g|emg|status|trig|marker|annotation|gaze|pupil|photo|audio|stim|event|accel|gyro|quat|counter|"
    r"batter|timestamp|impedance|envelope|pleth|spo2|sao2|pulse|"
    r"(?<![a-z])(?:exg?|ext|aux|bip|misc|gsr|eda|ergo?|resp\w*|plet|temp\w*|ppg|hr|sti|trg|mkr|digi\w*|din|"
    r"dc|pol|acc\w?|mic|sync|time|sample\w*|packet\w*|gnd|drl|chin|[xyz]_dir)(?![a-z])"
)
# Scalp and around-the-ear sites that the 10-05 montage lacks.
_OTHER_SITE = re.compile(r"cb[12z]|o(?:9|10)|(?:af|f|ft|t|tp|p|po)1[12]|t[12]|[lr][0-9]{1,2}[ab]?")
_LETTERED = re.compile(r"[A-H](?:[1-9]|[12][0-9]|3[0-2])")


@cache
def _spellings() -> dict[str, str]:
    return {name.lower(): name for name in ten_five_positions()} | _OLD_NAMES


def canonical_name(name: str) -> str:
    """The 10-05 spelling of a name: `Fc5.` is FC5, `EEG Fp1-Ref` is Fp1, `T3` is T7. Others are trimmed."""
    trimmed = str(name).strip()
    match = _DECORATED.fullmatch(trimmed.lower())
    return _spellings().get(match["site"], trimmed) if match else trimmed


def standard_position(name: str) -> Position | None:
    """Where the 10-05 system puts an electrode, in metres in head coordinates.

    One name cannot tell a BioSemi cap's A1 or C3 from the 10-05 sites; `make_channels` sees the whole cap.
    """
    return ten_five_positions().get(canonical_name(name))


def is_lettered_cap(names: Sequence[str]) -> bool:
    """Whether electrodes are numbered in banks, A1, A2, A3, ..., B1, as on BioSemi caps."""
    lettered = {name for name in map(str.upper, map(canonical_name, names)) if _LETTERED.fullmatch(name)}
    telling = {name for name in lettered if name[0] in "ABD"} - {"A1", "A2"}
    return len(telling) >= 2 and 2 * len(lettered) >= len(names)


def _lettered_positions(names: Sequence[str]) -> Mapping[str, Position]:
    last_bank = max(name[0] for name in map(str.upper, names) if _LETTERED.fullmatch(name))
    size = {"A": 32, "B": 64, "C": 128, "D": 128, "E": 160}.get(last_bank, 256)
    positions = montage_positions(f"biosemi{size}")
    if size > 64:
        return positions
    # The small caps' montages carry 10-20 names, listed in the order of the banks.
    return {f"{'AB'[row // 32]}{row % 32 + 1}": place for row, place in enumerate(positions.values())}


def _kind_by_name(name: str, lettered: bool) -> ChannelKind | str | None:
    """A kind, None for an auxiliary channel, or "unknown" for a name that tells nothing."""
    lower = name.lower()
    if lettered and _LETTERED.fullmatch(name.upper()):
        return "eeg"
    if _EYE.search(lower) and not _EYE_TRACKER.search(lower):
        return "eog"
    if _MASTOID.search(lower):
        return "mastoid"
    # A bipolar channel names two sites.
    sites = re.sub(r"^eeg\W+|-ref$", "", lower).split("-")
    if all(site in _spellings() or _OTHER_SITE.fullmatch(site) for site in sites):
        return "eeg"
    return None if _AUXILIARY.search(lower) or lower.startswith("eye") else "unknown"


def channel_kinds(
    names: Sequence[str], types: Sequence[str] | None = None, placed: Sequence[bool] | None = None
) -> list[ChannelKind | None]:
    """The kind of each channel, or None for one that is neither EEG, EOG nor a mastoid.

    Many formats type every channel as EEG, so names count too. A name that tells nothing (`Ch7`, `X1`) is
    EEG on a cap of mostly such names, or when it has a position; among scalp sites it is auxiliary.

    Parameters
    ----------
    types
        MNE's channel types, where a file gives them.
    placed
        Whether the file gives each channel a position.
    """
    names = [canonical_name(name) for name in names]
    types = ["eeg"] * len(names) if types is None else list(types)
    if "eeg" not in types:
        # "misc" is what MNE calls channels whose type nobody stated.
        types = ["eeg" if kind == "misc" else kind for kind in types]
    lettered = is_lettered_cap(names)
    guesses: list[Any] = []
    for name, file_type in zip(names, types, strict=True):
        guess = _kind_by_name(name, lettered)
        if file_type == "eog":
            guess = "eog"
        elif file_type != "eeg" and not (file_type == "misc" and guess in ("eog", "mastoid")):
            guess = None
        guesses.append(guess)
    # Clinical amplifiers can write more spare inputs than a 10-20 cap has electrodes.
    n_sites = guesses.count("eeg")
    unnamed_cap = guesses.count("unknown") > (n_sites if n_sites < 8 else 3 * n_sites)
    return [
        guess if guess != "unknown" else "eeg" if unnamed_cap or (placed and placed[row]) else None
        for row, guess in enumerate(guesses)
    ]


def _unique_names(names: Sequence[str]) -> list[str]:
    """Canonical names, except where two channels would share one (T3 beside T7)."""
    canonical = [canonical_name(name) for name in names]
    unique = [new if canonical.count(new) == 1 else str(old).strip() for old, new in zip(names, canonical, strict=True)]
    if repeated := sorted({name for name in unique if unique.count(name) > 1}):
        raise UserError(f"Several channels are named {', '.join(repeated)}. Give each a name of its own.")
    return unique


def make_channels(
    names: Sequence[str],
    kinds: Sequence[ChannelKind] | Sequence[str] | None = None,
    positions: Sequence[Any] | Mapping[str, Any] | np.ndarray | None = None,
) -> tuple[Channel, ...]:
    """One `Channel` per name, with canonical names and positions in one coordinate frame.

    Parameters
    ----------
    kinds
        One per name. By default the names decide, and an auxiliary channel is refused: `channel_kinds`
        tells which to leave out.
    positions
        `(n_channels, 3)` or a mapping from names; None, NaN or zeros where unknown. They win over the
        standard positions, which are moved into their frame to fill gaps.
    """
    unique = _unique_names(names)
    found: list[Any] = list(channel_kinds(names) if kinds is None else kinds)
    if isinstance(positions, Mapping):
        positions = [positions.get(old, positions.get(new)) for old, new in zip(names, unique, strict=True)]
    given = [None] * len(names) if positions is None else list(positions)
    if not len(names) == len(found) == len(given):
        raise UserError(
            f"{len(names)} channel names come with {len(found)} kinds and {len(given)} positions. "
            "Give one of each per channel."
        )
    if auxiliary := [name for name, kind in zip(unique, found, strict=True) if kind is None]:
        raise UserError(f"{', '.join(auxiliary)}: by name neither EEG, EOG nor a mastoid. Leave out or give the kinds.")
    for kind in set(found):
        check_choice("channel kind", kind, ("eeg", "eog", "mastoid"))
    if is_lettered_cap(unique):
        cap = _lettered_positions(unique)
        standard = [cap.get(name.upper()) for name in unique]
    else:
        standard = [standard_position(name) for name in unique]
    places = merge_positions(given, standard)
    return tuple(Channel(*fields) for fields in zip(unique, found, places, strict=True))
