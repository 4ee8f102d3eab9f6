"""Made-up predictions for the tests of analysis and report."""

import itertools

import numpy as np
import pandas as pd
from scipy.special import softmax


def make_predictions(
    model="m",
    lead=0.8,
    n_subjects=2,
    window_s=(1.0,),
    classes=("left", "right"),
    n_trials=2,
    duration_s=120,
    switch=True,
    correlations=False,
    seed=0,
):
    """Gaussian scores in which the attended class is ahead by about `lead`; each trial is a fold."""
    rng, names, tables = np.random.default_rng(seed), np.array(classes), []
    for subject, length, trial in itertools.product(range(n_subjects), window_s, range(n_trials)):
        start_s = np.arange(round(duration_s / length)) * length
        label = (trial + switch * (start_s >= duration_s / 2)) % len(classes)
        scores = rng.normal(lead * (1 + subject / 20) * length**0.5 * np.eye(len(classes))[label])
        columns = {
            "model": model,
            "subject": f"{subject + 7:03}",
            "trial": str(trial),
            "fold": trial,
            "seed": 0,
        }
        columns |= {"window_s": length, "start_s": start_s}
        columns |= {"label": names[label], "predicted": names[scores.argmax(1)]}
        columns |= {f"p_{name}": p for name, p in zip(classes, softmax(lead * scores, 1).T, strict=True)}
        if correlations:
            columns |= {f"r_{name}": r for name, r in zip(classes, np.tanh(scores.T / 10), strict=True)}
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)
