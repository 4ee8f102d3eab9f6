"""A decoder that fits in a millisecond, has a training curve, and fails on request."""

import os
import signal
import sys
from pathlib import Path

import numpy as np

from saad_dl.decoding import Decoder, Prediction

TINY = ["data.n_subjects=2", "data.n_trials=6", "data.trial_s=8", "data.montage=biosemi16"]
CONFIG = """
name: toy
_target_: tests.toy_decoder.Toy
sharpness: 1.0
n_chans: 16
fault: null
"""


class Toy(Decoder):
    """The nearest class mean of log powers. A file in the working folder counts down to an interruption."""

    is_random = True

    def __init__(self, sharpness=1.0, n_chans=16, fault=None):
        self.sharpness, self.n_chans, self.fault = sharpness, n_chans, fault

    def fit(self, train, val, seed=0, context=None):
        self.spec, self.curve, powers = train.spec, [], self.features(train)
        self.means = np.array([powers[train.y == label].mean(axis=0) for label in np.unique(train.y)])
        for epoch in (1, 2):
            loss = self.sharpness / epoch
            self.curve.append({"seed": seed, "epoch": epoch, "train_loss": loss, "val_loss": loss, "val_accuracy": 0.5})
            if context and context.on_epoch:
                context.on_epoch(self.curve[-1], epoch / 2)
            _count_down("interrupt", lambda: signal.raise_signal(signal.SIGINT))
            _count_down("kill", lambda: os.kill(os.getpid(), signal.SIGKILL))
        if self.fault == "raise":
            raise RuntimeError("a fault in the model")
        return self

    def predict(self, windows):
        distances = ((self.features(windows)[:, None] - self.means)[..., : self.n_chans] ** 2).mean(axis=-1)
        odds = np.exp(-self.sharpness * (distances - distances.min(axis=1, keepdims=True)))
        return Prediction(odds / odds.sum(axis=1, keepdims=True) * (np.nan if self.fault == "nan" else 1))

    def get_state(self):
        return {"means": self.means}

    def set_state(self, spec, state):
        self.spec, self.means = spec, state["means"]


def _count_down(name, action):
    if (path := Path(name)).exists():
        if left := int(path.read_text()) - 1:
            path.write_text(str(left))
        else:
            path.unlink()
            action()


def work_in(folder, monkeypatch):
    """Make `folder` the working folder of a user who has this model in conf/."""
    monkeypatch.chdir(folder)
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[1]))
    for group in ("model", "sweep"):
        (folder / "conf" / group).mkdir(parents=True)
    (folder / "conf" / "model" / "toy.yaml").write_text(CONFIG)
    (folder / "conf" / "sweep" / "toy.yaml").write_text(
        "n_trials: 3\nspace:\n  model.sharpness: tag(log, interval(0.1, 10))\n  model.n_chans: [4, 8, 16]\n"
    )


def run_program(words, monkeypatch):
    """`train.py` in this process, which leaves logging as it was."""
    import logging

    from saad_dl.cli.train import main

    logger = logging.getLogger("saad_dl")
    level = logger.level
    with monkeypatch.context() as patch:
        patch.setattr(sys, "argv", ["train.py", *words])
        patch.setattr(logger, "handlers", [])
        patch.setattr(logger, "propagate", True)
        try:
            main()
        finally:
            logger.setLevel(level)
