"""How often each check of the audit flags, on simulated data whose confounds are known.

    python benchmarks/audit_validation.py

Each case trains FB-CSP with trials held out, and audits it as `evaluate.py audit=true` does. Finished cases
are kept in `--folder`, so the same command resumes; use a new folder after changing the code.
"""

import argparse
import json
import logging
import os
import tempfile
import time
from pathlib import Path

import saad_dl
from saad_dl.evaluation.audit import CHECKS
from saad_dl.progress import track
from saad_dl.storage import digest, write_json

#: The dials attention, fingerprint and gaze.
SCENARIOS = {
    "Attention only": (1, 0, 0),
    "Fingerprint only": (0, 1, 0),
    "Gaze only": (0, 0, 1),
    "Attention and fingerprint": (1, 1, 0),
    "Attention and gaze": (1, 0, 1),
    "Nothing": (0, 0, 0),
}
SIZE = {"n_subjects": 2, "n_trials": 8, "trial_s": 30, "montage": "biosemi32"}
LEAST_FOUND, MOST_FALSE = 0.9, 0.1


def audit_case(data: dict, folder: Path) -> dict:
    """The audit of one simulated data set, and the CPU time that it took with its run."""
    path = folder / f"{digest(data)[:12]}.json"
    if not path.exists():
        started = time.process_time()
        with tempfile.TemporaryDirectory() as scratch:
            os.environ["SAAD_CACHE_DIR"] = str(Path(scratch, "cache"))
            settings = {f"data.{key}": value for key, value in data.items()}
            run = saad_dl.train("fbcsp", settings=settings, output_dir=Path(scratch, "run"), report=False)
            evaluation = saad_dl.evaluate(
                run,
                audit=True,
                baselines=[],
                smoothing="none",
                output_dir=Path(scratch, "audit"),
                report=False,
            )
        write_json(path, evaluation.results.audit["fbcsp"] | {"data": data, "cpu_s": time.process_time() - started})
    return json.loads(path.read_text(encoding="utf-8"))


def validate(seeds: range, size: dict, folder: Path) -> dict[str, list[dict]]:
    """Each scenario's audits, one for each seed."""
    audits: dict[str, list[dict]] = {name: [] for name in SCENARIOS}
    for seed, name in track([(seed, name) for seed in seeds for name in SCENARIOS], "Auditing"):
        attention, fingerprint, gaze = SCENARIOS[name]
        dials = {"attention": attention, "tracking": attention, "fingerprint": fingerprint, "gaze": gaze}
        audits[name].append(audit_case(size | dials | {"seed": seed}, folder))
    return audits


def describe(audits: dict[str, list[dict]]) -> str:
    """A Markdown table of flags, with planted confounds in bold, and the cells that miss the target."""
    lines = [
        "| Scenario | Accuracy | " + " | ".join(f"`{check}`" for check in CHECKS) + " |",
        "|---" * 5 + "|",
    ]
    missed = []
    for name, cases in audits.items():
        planted = dict(zip(CHECKS, SCENARIOS[name][1:], strict=False))
        accuracy = sum(case["trial_fingerprint"]["across_trials"]["accuracy"] for case in cases) / len(cases)
        cells = [name, f"{accuracy:.0%}"]
        for check in CHECKS:
            n_flagged = sum(bool(case[check] and case[check]["flagged"]) for case in cases)
            cells.append(("**{}/{}**" if planted.get(check) else "{}/{}").format(n_flagged, len(cases)))
            rate = n_flagged / len(cases)
            # No dial plants dependent scores; only the scenarios without any confound are known to be clean.
            is_clean = not planted[check] if check in planted else not any(planted.values())
            if (planted.get(check) and rate < LEAST_FOUND) or (is_clean and rate > MOST_FALSE):
                missed.append(f"{check} in '{name}'")
        lines.append(f"| {' | '.join(cells)} |")
    cpu_s = sum(case["cpu_s"] for cases in audits.values() for case in cases)
    verdict = f"Target missed: {', '.join(missed)}." if missed else "Target met."
    return "\n".join([*lines, "", f"Simulated data. {verdict} {cpu_s / 60:.1f} CPU-minutes."])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--subjects", type=int, default=SIZE["n_subjects"])
    parser.add_argument("--folder", type=Path, default=Path("outputs", "audit-validation"))
    options = parser.parse_args()
    logging.getLogger("saad_dl").setLevel(logging.ERROR)
    chosen = range(options.first_seed, options.first_seed + options.seeds)
    print(describe(validate(chosen, SIZE | {"n_subjects": options.subjects}, options.folder)))
