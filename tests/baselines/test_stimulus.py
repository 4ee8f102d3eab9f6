from dataclasses import replace

import numpy as np
import pytest

import saad_dl
from saad_dl import UserError
from saad_dl.baselines.stimulus import _best_count
from saad_dl.features.lagged import lag_matrix
from tests.small import fold_windows, small_run, small_trials


@pytest.mark.parametrize("model", ["least_squares", "cca"])
@pytest.mark.parametrize("layout, n_trials", [("avgc", 4), ("conversations", 6)])
def test_the_attended_talker_wins_and_every_correlation_is_kept(tmp_path, model, layout, n_trials):
    settings = {"data.layout": layout, "data.n_trials": n_trials, "data.trial_s": 40, "data.tracking": 6}
    run = small_run(tmp_path, model, settings, window_s=5)
    correlations = run.predictions.filter(regex="^r_")
    assert correlations.shape[1] == len(run.info["classes"]) and correlations.abs().max().max() < 1
    assert (correlations.idxmax(axis=1).str[2:] == run.predictions["predicted"]).all()
    assert run.scores["accuracy"].item() > 0.85


def test_without_tracking_it_is_at_chance(tmp_path):
    settings = {"data.trial_s": 150, "data.tracking": 0, "data.attention": 3}
    assert abs(small_run(tmp_path, "cca", settings).scores["accuracy"].item() - 0.5) < 0.06


def test_correlations_are_pearsons_of_the_reconstruction():
    plan, train, val, test = fold_windows("least_squares", small_trials(), {"window_s": 2})
    decoder = plan.decoder.fit(train, val)
    reconstruction = lag_matrix(test.gather(slice(1, 2), after=5)[0], 6) @ decoder.weights_.eeg[:, 0]
    speech = test.pieces[0].signal.speech[:, 40:80] * decoder.weights_.speech[0, 0]
    expected = np.corrcoef(reconstruction, speech)[0, 1:]
    np.testing.assert_allclose(decoder.predict(test).correlations[1], expected, atol=1e-4)


def test_lags_and_components_are_settings():
    trials = small_trials(trial_s=60, tracking=4)
    plan, train, val, _ = fold_windows("cca", trials, {"model.speech_lags_s": [-1.25, 0]})
    chosen = plan.decoder.fit(train, val).weights_
    assert chosen.eeg.shape[0] == 6 * 16 and chosen.speech.shape[0] == 26
    assert replace(plan.decoder, n_components=3).fit(train, val).weights_.eeg.shape[1] == 3


def test_inner_folds_keep_the_components_that_help():
    rng = np.random.default_rng(0)
    differences = [rng.standard_normal((500, 6)) + np.array([0.3, 0.3, 1, 0, 0, 0]) for _ in range(5)]
    assert _best_count([d[:, :3] for d in differences], 3) == 3
    assert _best_count([d + np.array([9, 0, 0, 0, 0, 0]) for d in differences], 6) == 1


def test_without_speech_it_says_so_before_loading_anything(tmp_path):
    trials = [replace(trial, speech_labels=(), load_signal=None) for trial in small_trials()]
    with pytest.raises(UserError, match="needs every talker's speech"):
        saad_dl.train("cca", trials, output_dir=tmp_path / "run")
    assert not (tmp_path / "run").exists()
