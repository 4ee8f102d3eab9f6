"""How often the significance test calls random labels on real EEG, and how often it finds a planted effect.

    python -m benchmarks.significance --root eegmmidb

Each draw labels all subjects anew and trains a model. Its predictions are kept in `--folder`, so the same
command resumes, and a changed test is measured again without fitting anything.
"""

import argparse
import logging
import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import saad_dl
from benchmarks.eegmmidb import make_trials
from benchmarks.timing import empty_cache
from saad_dl.analysis.tables import read_table, write_table
from saad_dl.metrics import mean_interval
from saad_dl.metrics.accuracy import Design, subject_scores
from saad_dl.progress import track

QUICK = {"model.bands_hz": [[1, 4], [4, 8], [8, 13], [13, 30]], "train_overlap": 0, "split.val_fraction": 0}
THREE, FOUR = QUICK | {"split.n_folds": 3}, QUICK | {"split.n_folds": 4}
NETWORK = {"trainer.max_epochs": 5, "train_overlap": 0, "split.n_folds": 3, "pool_subjects": False, "seeds": 2}
NETWORK |= {"model.map_size": 8, "model.n_filters": 8, "model.n_hidden": 32, "model.lr": 3e-3, "model.batch_size": 64}


class Case(NamedTuple):
    design: str
    split: str
    settings: dict
    n_draws: int = 15
    model: str = "fbcsp"


CASES = {
    "trial": Case("24 trials", "leave_trial_out", FOUR),
    "default": Case("24 trials", "leave_trial_out", {}, 8),
    "net": Case("24 trials", "leave_trial_out", NETWORK, 8, "ssf_cnn"),
    "eight": Case("8 trials", "leave_trial_out", QUICK),
    "unbalanced": Case("unbalanced", "leave_trial_out", THREE),
    "switch": Case("switch", "leave_trial_out", FOUR),
    "events": Case("events", "leave_trial_out", THREE),
    "story": Case("24 trials", "leave_story_speaker_out", QUICK),
    "condition": Case("24 trials", "leave_condition_out", QUICK),
    "subject": Case("24 trials", "leave_subject_out", THREE),
    "datasets": Case("24 trials", "across_datasets", QUICK),
    "segments_events": Case("events", "random_segments", THREE | {"split.repeats": 2}),
    "segments": Case("24 trials", "random_segments", THREE | {"split.segment_s": 10}),
    "within": Case("24 trials", "within_trial", QUICK),
    "true": Case("true", "leave_trial_out", THREE, 1),
}
#: A case, the planted gain in alpha amplitude, and the number of draws.
EFFECTS = [
    *(("trial", gain, 3) for gain in (0.05, 0.1, 0.2)),
    *(("eight", gain, 3) for gain in (0.1, 0.2)),
    ("switch", 0.05, 3),
    ("true", 0, 1),
]


def predictions(name: str, gain: float, draw: int, root: Path, folder: Path) -> pd.DataFrame:
    """One draw's predictions for all subjects."""
    case, path = CASES[name], folder / f"{name}-{gain:g}-{draw}.parquet"
    if not path.exists():
        trials = make_trials(root, case.design, np.random.default_rng([draw, zlib.crc32(name.encode())]), gain)
        with empty_cache() as scratch:
            run = saad_dl.train(case.model, trials, case.split, case.settings, output_dir=scratch / "a", report=False)
            write_table(run.predictions, path)
    return read_table(path)


def scores_of(name: str, gain: float, n_draws: int, root: Path, folder: Path) -> pd.DataFrame:
    """One row per draw and subject."""
    design = Design(shares_trials=CASES[name].split in ("random_segments", "within_trial"), folds_known=True)
    tables = (predictions(name, gain, draw, root, folder) for draw in track(range(n_draws), name))
    scores = [subject_scores(table, {CASES[name].model: design}) for table in tables]
    return pd.concat(scores, keys=range(n_draws), names=["draw", "row"])


def _row(name: str, scores: pd.DataFrame) -> dict:
    above = {level: scores["accuracy"] > scores[level] for level in ("binomial_level", "significance_level")}
    cells = {level: f"{found.mean():.1%}" for level, found in above.items()}
    return {"case": name, "subject runs": len(scores), "accuracy": f"{scores['accuracy'].mean():.1%}", **cells}


def measure(root: Path, folder: Path) -> None:
    """Print the false positives, how often intervals hold chance, and the power."""
    null = {name: scores_of(name, 0, case.n_draws, root, folder) for name, case in CASES.items() if name != "true"}
    print("Random labels, share above each level:", pd.DataFrame(map(_row, null, null.values())).to_string(), sep="\n")

    # With balanced classes and a split that leaks nothing, the true accuracy is one half.
    fair = pd.concat({name: null[name] for name in null if name not in ("unbalanced", "segments", "within")})
    means = np.array([mean_interval(own) for _, own in fair["accuracy"].groupby(level=[0, 1])])
    for what, (low, high) in {"trials": (fair["ci_low"], fair["ci_high"]), "subjects": means.T[1:]}.items():
        above, below = np.mean(low > 0.5), np.mean(high < 0.5)
        print(f"Of {len(low)} intervals over {what}, {above:.1%} lie above 50% and {below:.1%} below.")

    rows = []
    for name, gain, n_draws in EFFECTS:
        scores = scores_of(name, gain, n_draws, root, folder)
        # What a fixed threshold would find, if one knew where random labels pass it 5% of the time.
        threshold = null["events" if name == "true" else name]["accuracy"].quantile(0.95)
        rows.append(
            _row(f"{name}, gain {gain:g}", scores) | {"known": f"{np.mean(scores['accuracy'] > threshold):.1%}"}
        )
    print("Effects, share above each level:", pd.DataFrame(rows).to_string(), sep="\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--root", type=Path, required=True, help="a folder of eegmmidb recordings")
    parser.add_argument("--folder", type=Path, default=Path("outputs", "significance"))
    options = parser.parse_args()
    logging.getLogger("saad_dl").setLevel(logging.ERROR)
    measure(options.root, options.folder)
