"""Run folders written by released versions, from simulated data. They must open in every later one, unchanged."""

import shutil
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest

import saad_dl
from saad_dl.experiment.config import choices

RELEASED = Path(__file__).parent / "released"
RUNS = sorted(path.parent for path in RELEASED.glob("format-*/*/run.json"))


def test_the_first_format_has_a_run_of_each_model_of_its_time():
    models = {"cca", "cnn", "csp_net", "fbcsp", "least_squares", "riemann", "ssf_cnn"}
    assert models == {path.name for path in RUNS if path.parent.name == "format-1"} <= set(choices("model"))


@pytest.mark.parametrize("path", RUNS, ids=lambda path: f"{path.parent.name}-{path.name}")
def test_it_evaluates_and_predicts_as_it_did(path, tmp_path):
    copy = shutil.copytree(path, tmp_path / "run")
    scores = saad_dl.evaluate(copy, baselines=[], report=False, output_dir=tmp_path / "out").results.scores
    np.testing.assert_allclose(scores["accuracy"], pd.read_csv(path / "scores.csv")["accuracy"])

    raw = mne.io.read_raw(path.parent / "simulated_raw.fif", verbose="error")
    speech = {side: raw.get_data(side)[0] for side in ("left", "right")}
    table = saad_dl.load_decoder(copy).predict(raw, speech=speech)
    expected = pd.read_csv(path.parent / f"{path.name}.csv")
    pd.testing.assert_frame_equal(table, expected, atol=2e-3, check_dtype=False)
