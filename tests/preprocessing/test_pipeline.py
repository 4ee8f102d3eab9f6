from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import soundfile
from scipy import stats

from saad_dl import UserError
from saad_dl.data import Speech
from saad_dl.preprocessing.cache import cached_array
from saad_dl.preprocessing.derivation import derive
from saad_dl.preprocessing.envelopes import speech_of
from saad_dl.preprocessing.pipeline import Pipeline, robust_gain
from saad_dl.preprocessing.settings import Preprocessing
from saad_dl.splits import Span
from tests.small import small_trials


def pipeline_for(trial, **settings):
    settings = Preprocessing(**settings)
    return Pipeline(settings, derive(trial.channels, "all", "average", with_eog=bool(settings.artifacts)))


def fitted(trials, **settings):
    spans = [Span(trial.subject, trial.name, "train", 0, trial.last_s) for trial in trials]
    return pipeline_for(trials[0], **settings).fit({trial.key: trial for trial in trials}, spans)


def test_cache_tells_bands_apart_serves_without_loading_and_rebuilds_damage(tmp_path, monkeypatch):
    monkeypatch.setenv("SAAD_CACHE_DIR", str(tmp_path))
    trial = small_trials()[0]
    first = np.array(pipeline_for(trial, band_hz=[8, 13]).filtered(trial))
    assert not np.allclose(first, pipeline_for(trial, band_hz=[8, 14]).filtered(trial))
    third = pipeline_for(trial, band_hz=(8.0, 13.0)).filtered(replace(trial, load_signal=None))
    np.testing.assert_array_equal(third, first)
    del third
    for size in (0.5, 0):
        for path in tmp_path.glob("arrays/*.npy"):
            path.write_bytes(path.read_bytes()[: int(size * path.stat().st_size)])
        np.testing.assert_array_equal(pipeline_for(trial, band_hz=[8, 13]).filtered(trial), first)


def test_parallel_jobs_build_an_array_once():
    calls = []

    def build():
        calls.append(1)
        return np.arange(2e6).reshape(2, -1)

    with ThreadPoolExecutor(6) as pool:
        arrays = list(pool.map(lambda _: cached_array("parallel", build), range(6)))
    assert len(calls) == 1 and all(array[1, -1] == 2e6 - 1 for array in arrays)


def test_gain_is_vandecappelles_and_ignores_outliers():
    x = np.random.default_rng(0).standard_normal((5, 4000)) * np.arange(1, 6)[:, None]
    expected = np.median(stats.trim_mean(x**2, 0.1, axis=1)) ** -0.5
    assert robust_gain([x[:, :1000], x[:, 1000:]]) == pytest.approx(expected)
    x[:, ::100] = 1e4
    assert robust_gain([x]) == pytest.approx(expected, rel=0.05)


def test_default_scaling_keeps_ratios_between_channels_and_the_papers_erases_them():
    trials = small_trials()
    plain = pipeline_for(trials[0]).filtered(trials[0]).std(axis=1)
    signal = fitted(trials).signal(trials[0])
    np.testing.assert_allclose(signal.data.std(axis=1), plain, rtol=1e-5)
    assert 0.5 < np.median(plain * signal.gain) < 3
    np.testing.assert_allclose(fitted(trials, scale="trial").signal(trials[0]).data.std(axis=1), 1, rtol=1e-4)


def test_artifact_filters_are_per_subject_serve_unseen_ones_and_survive_saving():
    trials = small_trials(n_subjects=3, n_trials=2, trial_s=40)
    pipeline = fitted(trials[:4], artifacts=["eog_regression", "mwf"])
    restored = Pipeline.from_state(*pipeline.get_state())
    assert len({pipeline.shared_as(subject) for subject in ("S1", "S2", "S3")}) == 3
    for trial in trials[::2]:
        cleaned = pipeline.signal(trial).data
        assert cleaned.shape[0] == 16 and cleaned[0].std() < 0.6 * pipeline.filtered(trial)[0].std()
        np.testing.assert_array_equal(restored.signal(trial, cached=False).data, cleaned)


def test_speech_pieces_land_on_the_trials_clock(tmp_path):
    audio = np.random.default_rng(0).standard_normal(16000 * 15) * 0.1
    audio[: 16000 * 5] = 0
    soundfile.write(tmp_path / "a.wav", audio, 16000)
    ramp = np.arange(64 * 15) / 64
    pieces = [Speech("left", tmp_path / "a.wav"), Speech("right", ramp, 64, start_s=7, offset_s=2)]
    trial = replace(small_trials()[0], load_speech=lambda: pieces)
    left, right = speech_of(trial, ["left", "right"])
    assert left[4 * 128] < 0.01 * left[6 * 128]
    assert right[6 * 128] == 0 and right[10 * 128] == pytest.approx(5, abs=0.01)
    pieces[0] = replace(pieces[0], offset_s=6)
    with pytest.raises(UserError, match=r"a\.wav ends at 9\.0 s"):
        speech_of(trial, ["left", "right"])
