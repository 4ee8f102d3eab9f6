"""Writers of small files in the layouts of the public data sets.

Signals are noise with 10 Hz activity that is stronger on the attended side, so a decoder can learn them. Each
writer returns what it wrote, in microvolts and by trial name, for tests to compare with.
"""

import json
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import scipy.io
import soundfile

from saad_dl.data.io.channels import BIOSEMI_64

EXG = [f"EXG{number}" for number in range(1, 9)]
OTHER = {"left": "right", "right": "left"}


def cell(items, shape=(1, -1)):
    array = np.empty(len(items), dtype=object)
    for place, item in enumerate(items):
        array[place] = item
    return array.reshape(shape)


def struct_array(rows):
    array = np.empty((1, len(rows)), dtype=[(name, object) for name in rows[0]])
    for place, row in enumerate(rows):
        for name, value in row.items():
            array[name][0, place] = value
    return array


def _typed(value):
    """Dicts, text and numbers as the arrays that MATLAB would hold."""
    if isinstance(value, dict):
        return _typed(struct_array([value]))
    if isinstance(value, str):
        return np.array([value])
    if isinstance(value, pd.DataFrame):
        return value
    array = np.atleast_2d(value)
    if array.dtype.names:
        rows = [{name: _typed(item[name]) for name in array.dtype.names} for item in array.ravel()]
        return struct_array(rows).reshape(array.shape)
    return cell([_typed(item) for item in array.ravel()], array.shape) if array.dtype == object else array


OLD_TABLE_PROPS = ("Description", "VariableDescriptions", "VariableUnits", "DimensionNames", "UserData")


def save_mat(path, variables, version="v5", new_tables=False):
    """Save as "v5" or "v7.3". A DataFrame becomes a MATLAB table, by default of the kind before R2018a."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if version == "v5" and not any(isinstance(value, pd.DataFrame) for value in variables.values()):
        scipy.io.savemat(path, variables, long_field_names=True)
    else:
        import matio

        typed = {name: _typed(value) for name, value in variables.items()}
        tables = matio.utils.converters.mattables
        props = tables.make_table_props()
        old = struct_array([{name: props[0, 0][name] for name in OLD_TABLE_PROPS}])
        with mock.patch.object(tables, "make_table_props", lambda: props if new_tables else old):
            matio.save_to_mat(str(path), typed, version="v7" if version == "v5" else version)
    return path


def eeg(rng, names, sides, sfreq):
    """(n_times, n_channels) microvolts, given the attended side at each sample."""
    signal = 10 * rng.standard_normal((len(sides), len(names)))
    alpha = 15 * np.sin(2 * np.pi * 10 * np.arange(len(sides)) / sfreq + rng.uniform(0, 6))
    for column, name in enumerate(names):
        if name.startswith(("P", "O", "TP")) and name[-1].isdigit():
            signal[:, column] += alpha * (np.asarray(sides) == ("left" if int(name[-1]) % 2 else "right"))
    return signal


def write_wav(path, duration_s, seed, sfreq=16000):
    rng = np.random.default_rng(seed)
    n_times = round(duration_s * sfreq)
    loudness = np.repeat(rng.uniform(0, 0.2, n_times // 1000 + 1), 1000)[:n_times]
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, loudness * rng.standard_normal(n_times), sfreq)
    return path


def kul_trials(subject=1, duration_s=4.0, n_trials=20):
    """The structs of `trials`. Odd subjects start on the right; replays are half as long."""
    rng, trials = np.random.default_rng(subject), []
    for number in range(1, n_trials + 1):
        replay, part, track = number > 8, (number - 1) % 4 + 1, 2 if 5 <= number <= 8 else 1
        side = "right" if (number + subject) % 2 == 0 else "left"
        condition = "hrtf" if (number + 1) // 2 % 2 else "dry"
        wavs = [f"{'rep_' * replay}part{part}_track{n}_{condition}.wav" for n in (track, 3 - track)]
        n_times = round(128 * duration_s / (2 if replay else 1))
        trials.append(
            {
                "RawData": {
                    "Channels": np.arange(1, 65, dtype=np.uint8),
                    "EegData": eeg(rng, BIOSEMI_64, [side] * n_times, 128),
                },
                "FileHeader": {
                    "SampleRate": np.uint8(128),
                    "Channels": struct_array([{"Label": name} for name in BIOSEMI_64]),
                },
                "TrialID": np.uint8(number),
                "attended_ear": side[0].upper(),
                "stimuli": cell(wavs if side == "left" else wavs[::-1], (2, 1)),
                "attended_track": np.uint8(track),
                "condition": condition,
                "experiment": np.uint8(3 if replay else track),
                "part": np.uint8(number - 8 if replay else part),
                "repetition": np.bool_(replay),
                "subject": f"S{subject}",
            }
        )
    return trials


def write_kul(root, subjects=(1, 2), duration_s=4.0, n_trials=20, audio=False, version="v5"):
    """Returns {(subject, trial): (n_times, 64)}."""
    root, written = Path(root), {}
    for subject in subjects:
        trials = kul_trials(subject, duration_s, n_trials)
        save_mat(root / f"S{subject}.mat", {"trials": cell(trials)}, version)
        written |= {(f"S{subject}", str(trial["TrialID"])): trial["RawData"]["EegData"] for trial in trials}
    for part in range(1, 5) if audio else ():
        for track in (1, 2):
            write_wav(root / "stimuli" / f"part{part}_track{track}_dry.wav", duration_s + 1, 10 * part + track)
    return written


DTU_CHANNELS = [*BIOSEMI_64, *EXG, "Status"]
# attend_lr, attend_mf, acoustic_condition, n_speakers, trigger
DTU_ROWS = [
    (2, 1, 1, 2, 160),
    (1, 1, 1, 1, 252),
    (1, 2, 2, 2, 133),
    (1, 2, 1, 2, 192),
    (2, 2, 3, 2, 131),
    (1, 1, 3, 2, 240),
    (2, 1, 2, 2, 132),
]


def dtu_table(rows=DTU_ROWS):
    return [
        {
            "attend_lr": float(side),
            "attend_mf": float(sex),
            "acoustic_condition": float(room),
            "n_speakers": float(n_talkers),
            "wavfile_male": f"aske_story{1 + n // 4}_trial_{n}.wav" if n_talkers == 2 else "dss.wav",
            "wavfile_female": f"marianne_story{1 + n // 4}_trial_{n}.wav" if n_talkers == 2 else "",
            "trigger": float(trigger),
        }
        for n, (side, sex, room, n_talkers, trigger) in enumerate(rows, start=1)
    ]


def dtu_expinfo(table, form="table"):
    """`expinfo` as a MATLAB "table", a "struct" array or a struct of "columns"."""
    if form == "struct":
        return struct_array(table)
    columns = {
        name: cell([np.array([row[name]]) for row in table], -1)
        if name.startswith("wav")
        else np.array([row[name] for row in table])
        for name in table[0]
    }
    return pd.DataFrame(columns) if form == "table" else columns


def dtu_raw(subject=1, rows=DTU_ROWS, duration_s=2.0, sfreq=512):
    """The struct `data`. Trials lie 1 s apart; at the real 50 s, end markers come 3 samples early."""
    length, sides, samples, codes = round(duration_s * sfreq), [], [], []
    for side, *_, trigger in rows:
        sides += [""] * sfreq
        samples += [len(sides) + 1, len(sides) + 1 + length - (3 if duration_s == 50 else 0)]
        codes += [np.uint8(trigger), np.uint8(191)]
        sides += ["left" if side == 1 else "right"] * length
    return {
        "eeg": eeg(np.random.default_rng(subject), DTU_CHANNELS, sides + [""] * sfreq, sfreq),
        "fsample": {"eeg": np.uint16(sfreq)},
        "dim": {"chan": {"eeg": cell([cell(DTU_CHANNELS, (-1, 1))])}},
        "event": {"eeg": {"sample": np.array(samples, np.int32)[:, None], "value": cell(codes, (-1, 1))}},
    }


def write_dtu(root, subjects=(1,), rows=DTU_ROWS, duration_s=2.0, sfreq=512, audio=False, form="table", version="v5"):
    """The raw files. Returns {(subject, trial): (n_times, 73)}."""
    root, table, written = Path(root), dtu_table(rows), {}
    for subject in subjects:
        data = dtu_raw(subject, rows, duration_s, sfreq)
        save_mat(root / "EEG" / f"S{subject}.mat", {"data": data, "expinfo": dtu_expinfo(table, form)}, version)
        for number, onset in enumerate(data["event"]["eeg"]["sample"][::2, 0], start=1):
            written[f"S{subject}", str(number)] = data["eeg"][onset - 1 :][: round(duration_s * sfreq)]
    names = {row[column] for row in table for column in ("wavfile_male", "wavfile_female")} - {""}
    for seed, name in enumerate(sorted(names) if audio else ()):
        write_wav(root / "AUDIO" / name, duration_s, seed)
    return written


def write_dtu_preprocessed(root, subject=1, rows=DTU_ROWS, duration_s=4.0, version="v5"):
    """One preprocessed file, which has no `expinfo`. Returns its struct `data`."""
    rng, names, n_times = np.random.default_rng(subject), DTU_CHANNELS[:66], round(64 * duration_s)
    rows = [row for row in rows if row[3] == 2]
    data = {
        "eeg": cell([eeg(rng, names, ["left" if row[0] == 1 else "right"] * n_times, 64) for row in rows]),
        "fsample": {"eeg": np.uint8(64), "wavA": np.uint8(64), "wavB": np.uint8(64)},
        "dim": {"chan": {"eeg": cell([cell(names) for _ in rows])}},
        "wavA": cell([rng.random((n_times, 1)) for _ in rows]),
        "wavB": cell([rng.random((n_times, 1)) for _ in rows]),
        "event": {"eeg": struct_array([{"sample": 1, "value": cell([np.uint8(row[1])])} for row in rows])},
    }
    save_mat(Path(root) / "DATA_preproc" / f"S{subject}_data_preproc.mat", {"data": data}, version)
    return data


def avgc_variables(subject=1, duration_s=4.0):
    """All variables of one subject, with the release's gaps. `randomization` and time run against `data`."""
    rng, n_times = np.random.default_rng(subject), round(128 * duration_s)
    kinds = ["MovingVideo", "MovingTargetNoise", "FixedVideo", "NoVisuals"]
    ids = [f"{kind}{n}" for kind in kinds for n in (1, 2) if kind != "MovingTargetNoise" or subject > 3]
    ids = [name for name in ids if (subject, name) != (14, "FixedVideo2")]
    names = [name for name in [*BIOSEMI_64, *EXG[2:6]] if (subject, name) != (16, "P9")]
    first = ["left" if name.endswith("1") else "right" for name in ids]
    envelopes = {side: [rng.standard_normal((n_times + 3, 1)) for _ in ids] for side in OTHER}
    halves = [[side] * (n_times // 2) + [OTHER[side]] * (n_times - n_times // 2) for side in first]
    metadata = [
        {
            "FileHeader": {
                "Channels": struct_array([{"Label": name} for name in names]),
                "DateTime": f"2022-03-01T{20 - place:02d}:00:00",
            },
            "RawData": {"Triggers": np.arange(1, 5)[:, None] * 8192},
        }
        for place in range(len(ids))
    ]
    randomization = [
        {
            "conditionID": name,
            "left": f"België_{name}_left.wav",
            "right": f"België_{name}_right.wav",
            "first_attended_side": side[0].upper(),
            "switch_times": duration_s / 2,
            "time": duration_s,
            "visuals": "video.mp4",
            "comprehension_question": "Waarom?",
            "subject_answer": "",
        }
        for name, side in zip(ids, first, strict=True)
    ]
    return {
        "data": cell([eeg(rng, names, sides, 128).astype(np.float32) for sides in halves]),
        "fs": np.uint8(128),
        "conditionID": cell(ids),
        "initAttention": cell(first),
        "stimulus": {
            "attendedEnvelopes": cell([envelopes[side][n] for n, side in enumerate(first)]),
            "unattendedEnvelopes": cell([envelopes[OTHER[side]][n] for n, side in enumerate(first)]),
            "leftEnvelopes": cell(envelopes["left"]),
            "rightEnvelopes": cell(envelopes["right"]),
        },
        "metadata": cell(metadata),
        "randomization": cell(randomization[::-1]),
        "subjID": f"2024-AV-GC-AAD-sub{subject:02d}",
        "params": {"filter": {"order": 6}},
    }


def avgc_path(root, subject):
    return Path(root) / f"2024-AV-GC-AAD-sub{subject:02d}_preprocessed.mat"


def write_avgc(root, subjects=(1, 4), duration_s=4.0, version="v5"):
    """Returns {(subject, trial): (n_times, 68)}; subject 16 has 67 columns."""
    written = {}
    for subject in subjects:
        variables = avgc_variables(subject, duration_s)
        save_mat(avgc_path(root, subject), variables, version)
        for name, signal in zip(variables["conditionID"][0], variables["data"][0], strict=True):
            written[f"sub{subject:02d}", name] = signal
    return written


def write_tsv(path, rows):
    path.parent.mkdir(parents=True, exist_ok=True)
    pd.DataFrame(rows, dtype=object).to_csv(path, sep="\t", index=False, na_rep="n/a")


def _write_bids_recording(root, stem, signal, channels, events, sfreq):
    """A BDF file with its tables. `signal` is (n_times, n_channels) microvolts."""
    import edfio

    folder = root.joinpath(*(part for part in stem.split("_") if part.startswith(("sub-", "ses-"))), "eeg")
    write_tsv(folder / f"{stem}_channels.tsv", channels)
    write_tsv(folder / f"{stem}_events.tsv", events)
    signals = [
        edfio.BdfSignal(column, sfreq, label=row["name"], physical_dimension="uV", physical_range=(-500, 500))
        for column, row in zip(signal.T, channels, strict=True)
    ]
    edfio.Bdf(signals).write(folder / f"{stem}_eeg.bdf")
    (root / "dataset_description.json").write_text(json.dumps({"Name": root.name, "BIDSVersion": "1.3.0"}))


BIDS_CHANNELS = ["Fz", "Cz", "P3", "P4", "O1", "O2", "HEOG", "ECG"]


def write_bids(root, events, stem="sub-01_task-listen", duration_s=20, sfreq=128, bads=()):
    """One recording; `events` are the rows of its events.tsv. Returns (n_times, 8)."""
    sides = np.full(duration_s * sfreq, "", dtype=object)
    for row in events:
        if row.get("trial_type") in OTHER and row.get("duration"):
            start = max(round(row["onset"] * sfreq), 0)
            sides[start : start + round(row["duration"] * sfreq)] = row["trial_type"]
    signal = eeg(np.random.default_rng(list(stem.encode())), BIDS_CHANNELS, sides, sfreq)
    channels = [
        {
            "name": name,
            "type": {"HEOG": "EOG", "ECG": "ECG"}.get(name, "EEG"),
            "units": "uV",
            "status": "bad" if name in bads else "good",
        }
        for name in BIDS_CHANNELS
    ]
    _write_bids_recording(Path(root), stem, signal, channels, events, sfreq)
    return signal


FUGLSANG_ROLES = {
    "scalp": ["left_mastoid", "right_mastoid"] + [f"{side}_eog_{n}" for side in ("left", "right") for n in (1, 2, 3)],
    "ear": ["left_eog_1", "left_eog_2"] + [f"{side}_eareeg_{n}" for side in ("right", "left") for n in (1, 2, 3)],
}
# side, sex, talkers
FUGLSANG_TRIALS = [
    ("left", "male", 2),
    ("right", "male", 1),
    ("right", "female", 2),
    ("left", "female", 2),
    ("right", "male", 2),
]


def write_fuglsang(root, subjects=(1, 2), trials=FUGLSANG_TRIALS, duration_s=3, sfreq=512, run=None):
    """Even subjects are hearing-impaired and wear ear electrodes; maskers enter after 1 s and stop early.

    Returns {(subject, trial): (n_times, 73)}.
    """
    root, written = Path(root), {}
    for subject in subjects:
        rng, name = np.random.default_rng([subject, run or 1]), f"sub-{subject:03d}"
        sides, starts = [], []
        events = [{"onset": 0.0, "duration": 0, "sample": 1, "type": "CM_in_range", "trigger_type": "targetonset"}]
        for number, (side, sex, n_talkers) in enumerate(trials, start=1 + 100 * (run or 0)):
            sides += [""] * sfreq
            starts.append(len(sides))
            sides += [side] * (duration_s * sfreq)
            labels = {
                "attend_left_right": f"attend{side}",
                "attend_male_female": f"attend{sex}",
                "single_talker_two_talker": "twotalker" if n_talkers == 2 else "singletalker",
            }
            marks = [("dummy", -0.5, 128, {})]
            for role, delay_s, code, extra in (("target", 0, 224, labels), ("masker", 1, 137, {}))[:n_talkers]:
                wav = f"sub{subject:03d}/{role}/{role[0]}{number:03d}.wav"
                marks.append((f"{role}onset", delay_s, code, extra | {"stim_file": wav}))
                times_s = np.arange(delay_s * sfreq, (duration_s - delay_s / 2) * sfreq)[:, None] / sfreq
                dat = {"feat": 1 + rng.random(times_s.shape), "fs": np.uint16(sfreq), "t": times_s}
                save_mat((root / "derivatives" / "stimuli" / wav).with_suffix(".mat"), {"dat": dat})
            for kind, after_s, code, extra in [
                *marks,
                ("trialend", duration_s, 131, {"diffulty_ratings": 3}),
            ]:
                sample = starts[-1] + round(after_s * sfreq) + 1
                row = {
                    "onset": sample / sfreq,
                    "duration": 0,
                    "sample": sample,
                    "type": "STATUS",
                    "value": code,
                }
                events.append(row | {"trigger_type": kind} | extra)
        roles = ["scalp_eeg"] * 64 + FUGLSANG_ROLES["scalp" if subject % 2 else "ear"] + ["status"]
        channels = [
            {"name": channel, "type": "EEG", "units": "uV", "description": role}
            for channel, role in zip(DTU_CHANNELS, roles, strict=True)
        ]
        signal = eeg(rng, DTU_CHANNELS, sides + [""] * sfreq, sfreq)
        stem = f"{name}_task-selectiveattention" + (f"_run-{run}" if run else "")
        _write_bids_recording(root, stem, signal, channels, events, sfreq)
        written |= {(name, str(n)): signal[start:][: duration_s * sfreq] for n, start in enumerate(starts, 1)}
    write_tsv(
        root / "participants.tsv",
        [{"participant_id": f"sub-{n:03d}", "hearing_status": "nh" if n % 2 else "hi"} for n in subjects],
    )
    return written
