from dataclasses import replace

import mne
import numpy as np
import pytest
from scipy import linalg, signal

import saad_dl
from benchmarks.two_talkers import read_sample
from saad_dl.baselines.fbcsp import FBCSPDecoder
from saad_dl.data import read_recordings, trials_from_raw
from saad_dl.data.screening import screen_trials
from tests.small import fold_windows

EVENTS = {"T1": "left", "T2": "right"}


def test_one_band_spans_the_space_of_mnes_filters(real_data):
    trials = screen_trials(read_recordings(root=real_data / "eegmmidb" / "S007", events=EVENTS))
    train = fold_windows("fbcsp", trials, {"preprocess.reference": "none", "split.val_fraction": 0})[1]
    # MNE wants epochs of one length.
    pieces = [replace(piece, stop=piece.start + 256) for piece in train.pieces]
    ours = FBCSPDecoder([8, 30], 6, "eigenvalue").fit_bank(replace(train, pieces=pieces)).filters[0]

    sos = signal.butter(4, [8, 30], "bandpass", fs=64, output="sos")
    epochs = np.array([signal.sosfiltfilt(sos, p.excerpt(192, 192))[:, 192:-192] for p in pieces])
    labels = [piece.label for piece in pieces]
    with mne.use_log_level("error"):
        csp = mne.decoding.CSP(6, reg="ledoit_wolf", component_order="alternate").fit(epochs, labels)
    assert np.degrees(linalg.subspace_angles(ours.T, csp.filters_[:6].T)).max() < 0.5


def test_fbcsp_is_within_two_points_of_mnes_csp(real_data, tmp_path):
    settings = {"data.root": real_data / "eegmmidb", "data.events": EVENTS, "report": False}
    run = saad_dl.train("fbcsp", "recordings", settings=settings, output_dir=tmp_path)
    assert len(run.folds) == 6 and run.scores["n_windows"].between(345, 360).all()
    assert run.scores["accuracy"].mean() >= 0.702 - 0.02


def test_least_squares_finds_the_attended_talker(real_data, tmp_path):
    trials = read_sample(real_data / "two_talkers")
    run = saad_dl.train("least_squares", trials, window_s=10, report=False, output_dir=tmp_path)
    rows = run.predictions
    assert rows["r_female"].mean() == pytest.approx(0.087, abs=0.02)
    assert rows["r_male"].mean() == pytest.approx(0.045, abs=0.02)
    assert len(rows) == 30 and (rows["predicted"] == "female").sum() >= 19


@pytest.mark.parametrize("model", ["fbcsp", "csp_net"])
def test_a_few_seconds_of_a_real_file_train(real_data, tmp_path, model):
    raw = mne.io.read_raw(next((real_data / "formats" / "edf_tuat").glob("*.edf")), verbose="error")
    raw.set_annotations(mne.Annotations([0, 1.5, 3, 4.5], 1.5, ["T1", "T2"] * 2))
    trials = trials_from_raw(raw, EVENTS, trial_per_event=True)
    run = saad_dl.train(model, trials, window_s=0.5, report=False, output_dir=tmp_path)
    assert len(run.predictions) == 12 and run.predictions["p_left"].between(0, 1).all()
