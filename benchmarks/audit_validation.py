"""How often each check of the audit flags, on simulated and on real EEG whose confounds are known.

    python -m benchmarks.audit_validation --model cnn
    python -m benchmarks.audit_validation --model cnn --root eegmmidb

Each case trains a model with trials held out, and audits it as `evaluate.py audit=true` does. Finished cases
are kept in `--folder`, so the same command resumes; use a new folder after changing the code.
"""

import argparse
import json
import logging
import sys
import time
from pathlib import Path

import numpy as np

# Started as a script, Python does not see the project's folder.
sys.path.insert(0, str(Path(__file__).parents[1]))

import saad_dl
from benchmarks.eegmmidb import make_trials
from benchmarks.timing import empty_cache
from saad_dl.evaluation.audit import CHECKS
from saad_dl.progress import track
from saad_dl.storage import digest, write_json

#: The dials attention, fingerprint and gaze. Networks get the first three.
SCENARIOS = {
    "Attention only": (1, 0, 0),
    "Fingerprint only": (0, 1, 0),
    "Gaze only": (0, 0, 1),
    "Attention and fingerprint": (1, 1, 0),
    "Attention and gaze": (1, 0, 1),
    "Nothing": (0, 0, 0),
}
#: The design of benchmarks/eegmmidb.py, and whether a fingerprint tells its labels. Networks get the first two.
REAL_SCENARIOS = {
    "Random labels, 24 trials of 30 s": ("24 trials", 1),
    "True labels, 8-30 Hz": ("true", 0),
    "Random labels, 8 trials of 90 s": ("8 trials", 1),
}
SIZE = {"n_subjects": 2, "n_trials": 8, "trial_s": 30, "montage": "biosemi32"}
_SHORT = {"split.n_folds": 2, "train_overlap": 0, "pool_subjects": True, "trainer.max_epochs": 10}
MODELS = {
    "fbcsp": {},
    "cnn": _SHORT,
    "ssf_cnn": _SHORT | {"model.map_size": 12, "model.n_filters": 8, "model.n_hidden": 64, "model.lr": 1e-3},
}
# ssf_cnn reads 8-13 Hz anyway.
_WITHOUT_SLOW_WAVES = {
    "fbcsp": {"preprocess.band_hz": [8, 30], "model.bands_hz": [[8, 13], [13, 20], [20, 30]]},
    "cnn": {"preprocess.band_hz": [8, 30], "preprocess.filter": "butterworth"},
}
LEAST_FOUND, MOST_FALSE = 0.9, 0.1


def audit_case(model: str, settings: dict, folder: Path, trials: list | None = None) -> dict:
    """The audit of one data set, and the CPU time that it took with its run."""
    settings = MODELS[model] | settings
    labels = [(trial.key, trial.fingerprint, trial.stretches[0].label) for trial in trials or ()]
    path = folder / f"{digest(model, settings, labels)[:12]}.json"
    if not path.exists():
        started = time.process_time()
        with empty_cache() as scratch:
            run = saad_dl.train(model, trials or "simulated", settings=settings, output_dir=scratch / "a", report=False)
            options = {"baselines": [], "smoothing": "none", "output_dir": scratch / "b", "report": False}
            outcome = saad_dl.evaluate(run, trials, audit=True, **options).results.audit[model]
        write_json(path, outcome | {"cpu_s": time.process_time() - started})
    return json.loads(path.read_text(encoding="utf-8"))


def validate(seeds: range, size: dict, folder: Path, model: str = "fbcsp") -> dict[str, list[dict]]:
    """Each simulated scenario's audits, one for each seed."""
    audits: dict[str, list[dict]] = {name: [] for name in list(SCENARIOS)[: None if model == "fbcsp" else 3]}
    for seed, name in track([(seed, name) for seed in seeds for name in audits], "Auditing"):
        attention, fingerprint, gaze = SCENARIOS[name]
        dials = {"attention": attention, "tracking": attention, "fingerprint": fingerprint, "gaze": gaze}
        settings = {f"data.{key}": value for key, value in (size | dials | {"seed": seed}).items()}
        audits[name].append(audit_case(model, settings, folder))
    return audits


def validate_real(root: Path, seed: int, folder: Path, model: str, n_subjects: int | None) -> dict[str, list[dict]]:
    """Each real scenario's audits, one for each of the first `n_subjects`, or of all."""
    audits: dict[str, list[dict]] = {}
    for name, (design, _) in list(REAL_SCENARIOS.items())[: None if model == "fbcsp" else 2]:
        trials = make_trials(root, design, np.random.default_rng(seed))
        settings = {"split.n_folds": 2} | (_WITHOUT_SLOW_WAVES.get(model, {}) if design == "true" else {})
        audits[name] = [
            audit_case(model, settings, folder, [trial for trial in trials if trial.subject == subject])
            for subject in track(sorted({trial.subject for trial in trials})[:n_subjects], name)
        ]
    return audits


def describe(audits: dict[str, list[dict]]) -> str:
    """A Markdown table of flags, with known confounds in bold, and the cells that miss the target."""
    lines = ["| Scenario | Accuracy | " + " | ".join(f"`{check}`" for check in CHECKS) + " |", "|---" * 5 + "|"]
    missed = []
    for name, cases in audits.items():
        known = SCENARIOS[name][1:] if name in SCENARIOS else (REAL_SCENARIOS[name][1], 0)
        planted = dict(zip(CHECKS, known, strict=False))
        accuracy = sum(case["trial_fingerprint"]["across_trials"]["accuracy"] for case in cases) / len(cases)
        cells = [name, f"{accuracy:.0%}"]
        for check in CHECKS:
            n_flagged = sum(bool(case[check] and case[check]["flagged"]) for case in cases)
            cells.append(("**{}/{}**" if planted.get(check) else "{}/{}").format(n_flagged, len(cases)))
            rate = n_flagged / len(cases)
            # Only simulated scores without any confound are known to be independent.
            is_clean = not planted[check] if check in planted else name in SCENARIOS and not any(known)
            if (planted.get(check) and rate < LEAST_FOUND) or (is_clean and rate > MOST_FALSE):
                missed.append(f"{check} in '{name}'")
        lines.append(f"| {' | '.join(cells)} |")
    cpu_s = sum(case["cpu_s"] for cases in audits.values() for case in cases)
    verdict = f"Target missed: {', '.join(missed)}." if missed else "Target met."
    kind = "Simulated data." if set(audits) <= set(SCENARIOS) else "Real EEG."
    return "\n".join([*lines, "", f"{kind} {verdict} {cpu_s / 60:.1f} CPU-minutes."])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--model", choices=list(MODELS), default="fbcsp")
    parser.add_argument("--root", type=Path, help="a folder of eegmmidb recordings; without it, the simulator")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--subjects", type=int, help="simulated in each case (2), or real ones to audit (all)")
    parser.add_argument("--folder", type=Path, default=Path("outputs", "audit-validation"))
    options = parser.parse_args()
    logging.getLogger("saad_dl").setLevel(logging.ERROR)
    if options.root:
        print(
            describe(validate_real(options.root, options.first_seed, options.folder, options.model, options.subjects))
        )
    else:
        chosen = range(options.first_seed, options.first_seed + options.seeds)
        size = SIZE | {"n_subjects": options.subjects or SIZE["n_subjects"]}
        print(describe(validate(chosen, size, options.folder, options.model)))
