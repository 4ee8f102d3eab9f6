"""A decoder's features in two dimensions, to show how they move from trial to trial."""

import numpy as np
import pandas as pd

from saad_dl.experiment.audit.refits import Refits
from saad_dl.experiment.evaluation.rescoring import signals_for
from saad_dl.preprocessing.windows import Windows

_MOST_TRIALS_PER_ROLE = 6
_MOST_WINDOWS = 600


def principal_components(features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first two of standardised (n_windows, n_features): scores (n_windows, 2) and shares of variance."""
    centred = np.nan_to_num(features - features.mean(axis=0))
    deviation = centred.std(axis=0)
    left, values, _ = np.linalg.svd(centred / np.where(deviation > 0, deviation, 1), full_matrices=False)
    scores, shares = (left * values)[:, :2], values[:2] ** 2 / max((values**2).sum(), 1e-30)
    return np.pad(scores, [(0, 0), (0, 2 - len(shares))]), np.pad(shares, (0, 2 - len(shares)))


def feature_shift(refits: Refits) -> pd.DataFrame:
    """`subject, trial, role, label, pc1, pc2, share1, share2` for the median subject's first fold."""
    rows = refits.own_rows
    accuracy = (rows["label"] == rows["predicted"]).groupby(rows["subject"]).mean().sort_values(kind="stable")
    subject = accuracy.index[(len(accuracy) - 1) // 2]
    number = rows["fold"][rows["subject"] == subject].min()
    job = next(job for job in refits.jobs if job.fold == number and job.subject in (None, subject))
    fitted, fold = refits.run.decoder(job), refits.run.folds[number].of_subject(subject)
    spans = []
    for own in (fold.role("train"), fold.role("test")):
        shown = list(dict.fromkeys(span.trial for span in own))[:_MOST_TRIALS_PER_ROLE]
        spans += [span for span in own if span.trial in shown]
    data, spec = signals_for(fitted, spans, refits.trials), fitted.decoder.spec
    by_role = {role: windows for role in ("train", "test") if len(windows := data.windows(role, spec))}
    step = -(-sum(map(len, by_role.values())) // _MOST_WINDOWS)

    tables, features = [], []
    for role, every in by_role.items():
        windows = Windows(spec, every.pieces, every.piece[::step], every.start[::step], every.start_s[::step])
        features.append(np.asarray(fitted.decoder.features(windows), float).reshape(len(windows), -1))
        # A class that was never trained on has the number -1.
        labels = np.array([*spec.classes, "other"], object)[windows.y]
        tables.append(pd.DataFrame({"subject": subject, "trial": windows.trials, "role": role, "label": labels}))
    scores, shares = principal_components(np.concatenate(features))
    return pd.concat(tables, ignore_index=True).assign(
        pc1=scores[:, 0], pc2=scores[:, 1], share1=shares[0], share2=shares[1]
    )
