"""Labels permuted by trial, which say nothing about attention: only the trial can give them away."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from saad_dl.data.trial import Trial, classes_of
from saad_dl.splits import Fold, Span, groups
from saad_dl.splits.pieces import by_trial, class_seconds, labelled_pieces

_N_CANDIDATES = 200


@dataclass(frozen=True)
class Permutation:
    """Moves every label of a trial `shifts[key]` places along `names[key]`.

    With two classes, half of the trials have left and right exchanged. Switches stay where they are, so drift
    within a trial serves the permuted labels as well as it serves the true ones.
    """

    names: dict[tuple[str, str], list[str]]
    shifts: dict[tuple[str, str], int]

    def apply(self, trials: Sequence[Trial]) -> list[Trial]:
        """The trials with permuted labels."""
        return [
            replace(
                trial,
                stretches=tuple(
                    replace(stretch, label=_moved(stretch.label, self.names[trial.key], self.shifts[trial.key]))
                    for stretch in trial.stretches
                ),
            )
            for trial in trials
        ]

    def annotate(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Predictions for permuted labels, with each window's `shift` and `true_label`."""
        keys = list(zip(rows["subject"], rows["trial"], strict=True))
        true_labels = [
            _moved(label, self.names[key], -self.shifts[key]) for key, label in zip(keys, rows["label"], strict=True)
        ]
        return rows.assign(shift=[self.shifts[key] for key in keys], true_label=true_labels)


def permute_by_trial(
    trials: Sequence[Trial], folds: Sequence[Fold], seed: int, *, among_talkers: bool = False
) -> Permutation:
    """Deal the shifts evenly among each subject's trials of each class; replays and copies get the same.

    Of many such deals it takes one whose labels are balanced in each fold's training, and little related to
    the true ones there. No signal is read. `among_talkers` keeps a label among those whose speech the trial
    has.
    """
    training = [by_trial(fold.role("train")) for fold in folds]
    names: dict[tuple[str, str], list[str]] = {}
    shifts: dict[tuple[str, str], int] = {}
    for subject, own in groups.by_subject(trials).items():
        classes = classes_of(own)
        names |= {trial.key: sorted(trial.speech_labels) if among_talkers else classes for trial in own}
        families = groups.connected(own)
        seconds = _training_seconds(families, names, training)
        deals = _deals(families, seconds.shape[1], groups.seeded(seed, subject, "permutation"))
        best = min(deals, key=lambda deal: _faults(seconds[np.arange(len(families)), deal].sum(axis=0)))
        for family, shift in zip(families, best, strict=True):
            shifts |= {trial.key: int(shift) % max(len(names[trial.key]), 1) for trial in family}
    return Permutation(names, shifts)


def _moved(label: str, names: list[str], shift: int) -> str:
    return names[(names.index(label) + shift) % len(names)]


def _training_seconds(
    families: list[list[Trial]],
    names: dict[tuple[str, str], list[str]],
    training: list[dict[tuple[str, str], list[Span]]],
) -> np.ndarray:
    """(n_families, n_shifts, n_folds, n_true_classes, n_permuted_classes) of training time."""
    own = [names[trial.key] for family in families for trial in family]
    classes, n_shifts = sorted({name for each in own for name in each}), max(1, *map(len, own))
    seconds = np.zeros((len(families), n_shifts, len(training), len(classes), len(classes)))
    for number, family in enumerate(families):
        for trial in family:
            for fold, spans in enumerate(training):
                for label, time_s in class_seconds(labelled_pieces(trial, spans.get(trial.key, []))).items():
                    for shift in range(n_shifts):
                        permuted = classes.index(_moved(label, names[trial.key], shift))
                        seconds[number, shift, fold, classes.index(label), permuted] += time_s
    return seconds


def _deals(families: list[list[Trial]], n_shifts: int, rng: np.random.Generator) -> np.ndarray:
    """(n_candidates, n_families) shifts, even among the families that hold the same classes."""
    alike = defaultdict(list)
    for number, family in enumerate(families):
        alike[tuple(classes_of(family))].append(number)
    deals = np.zeros((_N_CANDIDATES, len(families)), int)
    for members in alike.values():
        places = np.arange(len(members)) + rng.integers(n_shifts, size=(_N_CANDIDATES, 1))
        deals[:, members] = rng.permuted(places, axis=1) % n_shifts
    return deals


def _faults(seconds: np.ndarray) -> tuple[int, float]:
    """Rate the training sets, from (n_folds, n_true, n_permuted) seconds. Less is better."""
    share = seconds / np.maximum(seconds.sum(axis=(1, 2), keepdims=True), 1e-12)
    true, permuted = share.sum(axis=2), share.sum(axis=1)
    imbalance = np.abs(permuted - permuted.mean(axis=1, keepdims=True)).sum()
    association = np.abs(share - true[:, :, None] * permuted[:, None, :]).sum()
    # Imbalance weighs more: a decoder that favours the commoner training class scores far below chance.
    return int(((true > 0) & (permuted == 0)).sum()), round(3 * imbalance + association, 2)
