from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from saad_dl.data import Stretch, trial_from_array
from saad_dl.preprocessing.derivation import derive
from saad_dl.preprocessing.pipeline import Pipeline
from saad_dl.preprocessing.settings import Preprocessing
from saad_dl.preprocessing.windows import InputSpec, windows_of_spans
from saad_dl.splits import Span

NAMES = ["Fp1", "Fp2", "C3", "C4", "HEOG"]
EEG = np.random.default_rng(0).normal(0, 1e-5, (5, 2500))
SPEECH = np.random.default_rng(1).random(2500)
EDGES = [0, 701, 1603, 2500]


def trial_of(start, stop, eeg=EEG, **fields):
    speech = {"left": SPEECH[start:stop]}
    return trial_from_array(eeg[:, start:stop], 100, label="left", ch_names=NAMES, speech=speech, **fields)


def with_steps(edges):
    offsets = np.random.default_rng(2).normal(0, 1e-3, (5, len(edges) - 1))
    return EEG + np.repeat(offsets, np.diff(edges), axis=1)


def whole(trial):
    return [Span(*trial.key, "train", 0, trial.last_s)]


def pipeline_for(trial, **settings):
    derivation = derive(trial.channels, "all", "average", with_eog="artifacts" in settings)
    return Pipeline(Preprocessing(**settings), derivation).fit({trial.key: trial}, whole(trial))


def windows_with_context(pipeline, trial):
    spec = InputSpec(pipeline.derivation.channels, ("left",), pipeline.settings.sfreq, 2)
    windows = windows_of_spans(whole(trial), {trial.key: trial}, {trial.key: pipeline.signal(trial, ["left"])}, spec)
    speech = [
        piece.signal.speech[0, start : start + 9] for piece, rows in windows.by_piece() for start in windows.start[rows]
    ]
    return windows.gather(before=200, after=50), np.array(speech), windows.start_s


@pytest.mark.parametrize(
    "settings",
    [
        {"sfreq": 70},
        {"sfreq": 128, "filter": "equiripple"},
        {"sfreq": 64, "band_hz": None, "causal": True},
        {"sfreq": 100, "artifacts": ["eog_regression"]},
    ],
)
def test_the_pieces_between_seams_give_what_each_gives_alone(settings):
    eeg = with_steps(EDGES)
    joined = trial_of(0, 2500, eeg, seams_s=(7.01, 16.03))
    pipeline = pipeline_for(joined, **settings)
    alone = [windows_with_context(pipeline, trial_of(a, b, eeg)) for a, b in pairwise(EDGES)]
    windows, speech, start_s = windows_with_context(pipeline, joined)
    np.testing.assert_array_equal(windows, np.concatenate([own[0] for own in alone]))
    np.testing.assert_array_equal(speech, np.concatenate([own[1] for own in alone]))
    np.testing.assert_allclose(start_s, [0, 2, 4, 7.01, 9.01, 11.01, 13.01, 16.03, 18.03, 20.03, 22.03])


def test_a_marker_that_is_one_sample_off_lets_no_step_through():
    clean = trial_of(0, 2500, seams_s=(7.01, 16.03))
    stepped = trial_of(0, 2500, with_steps([0, 700, 1604, 2500]), seams_s=(7.01, 16.03))
    pipeline = pipeline_for(clean)
    assert np.abs(pipeline.filtered(stepped) - pipeline.filtered(clean)).max() < 40
    assert np.abs(pipeline.filtered(replace(stepped, seams_s=()))).max() > 400


@given(st.lists(st.floats(-1, 4), max_size=6), st.sampled_from([20, 70, 100, 128]), st.booleans())
def test_any_seams_keep_the_clock_and_the_labels(seams_s, sfreq, causal):
    trial = trial_of(0, 300, seams_s=seams_s)
    assert sum(s.stop_s - s.start_s for s in trial.stretches) == pytest.approx(3)
    assert [s.start_s for s in trial.stretches[1:]] == list(trial.seams_s)
    assert replace(trial) == trial
    pipeline = Pipeline(
        Preprocessing(sfreq=sfreq, band_hz=[1, 9], causal=causal), derive(trial.channels, "all", "none")
    )
    filtered = pipeline.filtered(trial, cached=False)
    assert np.isfinite(filtered).all()
    assert 0 <= filtered.shape[1] - 3 * sfreq <= 1


def test_a_seam_between_two_samples_starts_with_the_later():
    trial = trial_of(0, 300, seams_s=(-0.005, 0.995, 1.0000002, 3))
    assert (trial.seams_s, trial.stretches) == ((1,), (Stretch(0, 1, "left"), Stretch(1, 3, "left")))
