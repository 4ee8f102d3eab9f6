"""A program written against 0.1.0, whose output under that release is script-0.1.0.json. Never change either."""

import json
import sys
from pathlib import Path

import torch
from saad_dl.experiment.building import build_folds, load_trials
from saad_dl.experiment.config import compose_settings
from saad_dl.experiment.planning import make_plan
from saad_dl.experiment.tables import read_table
from saad_dl.experiment.training import carry_out
from torch import nn

import saad_dl
from saad_dl.models import Network

SMALL = {"data.n_subjects": 1, "data.n_trials": 4, "data.trial_s": 14, "data.montage": "biosemi16", "report": False}


class Powers(Network):
    def __init__(self, **signal):
        super().__init__(**signal)
        self.head = nn.Linear(self.n_chans, self.n_outputs)

    def encode(self, windows):
        return windows.square().mean(dim=-1).log()

    def classify(self, encoded):
        return self.head(encoded)

    def training_step(self, batch, batch_idx=0):
        encoded, _ = batch
        return super().training_step(batch) + 0.1 * self.classify(encoded).square().mean()

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.05)


def main(folder):
    settings = compose_settings(["model=fbcsp", *(f"{key}={value}" for key, value in SMALL.items())])
    trials = load_trials(settings)
    plan = make_plan(settings, trials, build_folds(settings, trials))
    plan.settings["output_dir"] = str(folder / "fbcsp")
    carry_out(plan)
    tables = {"fbcsp": read_table(folder / "fbcsp" / "predictions.parquet")}
    for name, model in {"own": Powers, "cnn": "cnn"}.items():
        run = saad_dl.train(model, settings=SMALL | {"trainer.max_epochs": 2}, output_dir=folder / name)
        tables[name] = run.predictions
    return {name: table["p_left"].round(4).tolist() for name, table in tables.items()}


if __name__ == "__main__":
    print(json.dumps(main(Path(sys.argv[1]))))
