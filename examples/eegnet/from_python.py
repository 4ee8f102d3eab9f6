"""The same flow without Hydra or YAML."""

from eegnet import EEGNet

import saad_dl
from saad_dl.data import simulate

saad_dl.check_model(EEGNet)
trials = simulate(n_subjects=1, n_trials=4, trial_s=30, montage="biosemi16")
run = saad_dl.train(EEGNet, trials, settings={"model.dropout": 0.25, "trainer.max_epochs": 3})
print(saad_dl.evaluate(run, trials, baselines=["fbcsp"]).results.summary)
