"""A data set and a split scheme of one's own."""

from pathlib import Path

import numpy as np

from saad_dl.data import Trial, trial_from_array
from saad_dl.splits import Fold, Span


def read_arrays(root: str, sfreq: float) -> list[Trial]:
    """Files named <subject>_<trial>_<label>.npy, each (n_chans, n_times) in volts."""
    trials = []
    for path in sorted(Path(root).glob("*.npy")):
        subject, name, label = path.stem.split("_")
        trials.append(trial_from_array(np.load(path), sfreq, label=label, subject=subject, name=name))
    return trials


def last_trials(trials: list[Trial], n_tested: int) -> list[Fold]:
    """One fold that tests each subject's last trials. Validation spans and the leak check are added for us."""
    spans = []
    for subject in {trial.subject for trial in trials}:
        own = [trial for trial in trials if trial.subject == subject]
        for trial in own:
            role = "test" if trial in own[-n_tested:] else "train"
            spans.append(Span(subject, trial.name, role, trial.first_s, trial.last_s))
    return [Fold(tuple(spans))]
