import threading
from dataclasses import replace

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.model_selection import cross_val_score
from threadpoolctl import threadpool_info, threadpool_limits

from saad_dl import UserError
from saad_dl.baselines import FBCSP, fbcsp
from saad_dl.baselines.fbcsp import FBCSPDecoder
from saad_dl.baselines.riemann import RiemannDecoder
from saad_dl.decoding.memo import ACROSS_FOLDS, WITHIN_FOLD
from saad_dl.processes import map_in_threads
from tests.small import accuracy, fold_windows, small_run, small_trials, windows_of

MIXING = np.random.default_rng(0).standard_normal((16, 16))


def recordings(seed, n_classes=2, n=8, seconds=20, gain=2.5, mixing=MIXING):
    """Arrays in which the source with the class's number is stronger."""
    rng, labels = np.random.default_rng(seed), np.arange(n) % n_classes
    sources = rng.standard_normal((n, mixing.shape[1], 64 * seconds))
    sources[np.arange(n), labels] *= gain
    return mixing @ sources, labels


def fit(decoder, arrays, labels, **options):
    windows = windows_of(arrays, labels, **options)
    return decoder.fit(windows, windows)


def test_patterns_find_the_planted_sources():
    decoder = fit(FBCSPDecoder([8, 30], 2), *recordings(0))
    assert decoder.filters_.shape == decoder.patterns_.shape == (1, 2, 16)
    for pattern, source in zip(decoder.patterns_[0], (1, 0), strict=True):
        assert abs(np.corrcoef(pattern, MIXING[:, source])[0, 1]) > 0.98
    maps = decoder.scalp_maps(None)
    assert np.corrcoef(maps["CSP pattern, 0, 8-30 Hz"], np.abs(MIXING[:, 0]))[0, 1] > 0.95


@pytest.mark.parametrize("n_classes, window_s, least", [(2, 1, 0.95), (3, 1, 0.95), (2, 1 / 64, 0.75)])
def test_decodes_more_classes_and_single_samples(n_classes, window_s, least):
    decoder = fit(FBCSPDecoder(), *recordings(0, n_classes, 9), window_s=window_s)
    assert decoder.filters_.shape == (14, 6 if n_classes == 2 else 18, 16)
    assert accuracy(decoder, windows_of(*recordings(1, n_classes, 6), window_s=window_s)) > least


def test_rank_deficient_data_decode_and_too_many_filters_state_the_rank():
    mixing = MIXING.copy()
    mixing[14], mixing[15] = mixing[:3].mean(axis=0), mixing[5:9].mean(axis=0)
    mixing -= mixing.mean(axis=0)
    decoder = fit(FBCSPDecoder(n_filters=13), *recordings(0, mixing=mixing))
    assert np.isfinite(decoder.filters_).all()
    assert accuracy(decoder, windows_of(*recordings(1, mixing=mixing))) > 0.9
    with pytest.raises(UserError, match="rank, which is 13"):
        fit(FBCSPDecoder(n_filters=14), *recordings(0, mixing=mixing))


@pytest.mark.parametrize("decoder", [FBCSPDecoder(), RiemannDecoder()])
def test_fewer_samples_than_channels_decide_alike_in_volts_and_microvolts(decoder):
    mixing = np.random.default_rng(1).standard_normal((64, 64))
    (train, labels), test = (recordings(seed, n=4, seconds=10, gain=4, mixing=mixing) for seed in (0, 1))
    decisions = []
    for unit in (1e-6, 1):
        fit(decoder, unit * train, labels, window_s=0.5)
        windows = windows_of(unit * test[0], test[1], window_s=0.5)
        assert windows.spec.n_times == 32 and np.isfinite(decoder.features(windows)).all()
        decisions.append(decoder.predict(windows).proba.argmax(axis=1))
    np.testing.assert_array_equal(*decisions)
    assert (decisions[0] == windows.y).mean() > 0.8


def test_median_energies_and_equal_segments_resist_one_wild_segment():
    arrays, labels = recordings(0, n=10)
    arrays[1] += 100 * np.outer(MIXING[:, 7], np.random.default_rng(5).standard_normal(1280))

    def finds_source(**settings):
        pattern = fit(FBCSPDecoder([8, 30], 2, **settings), arrays, labels).patterns_[0, 0]
        return abs(np.corrcoef(pattern, MIXING[:, 1])[0, 1]) > 0.9

    assert not finds_source(selection="eigenvalue")
    assert finds_source() and finds_source(equalise_segments=True)


def test_bias_update_and_kmeans_undo_a_shift_and_say_so():
    arrays, labels = recordings(1, mixing=MIXING * np.r_[4, np.ones(15)])
    shifted = windows_of(arrays, labels)
    plain, updated, clustered = (
        fit(FBCSPDecoder([8, 30], 2, **settings), *recordings(0))
        for settings in ({}, {"bias_update": True}, {"classifier": "kmeans"})
    )
    assert accuracy(plain, shifted) < 0.8 and accuracy(updated, shifted) > 0.95
    assert (clustered.predict(shifted).proba.argmax(axis=1) == shifted.y).mean() > 0.95
    assert not plain.caveats() and "unlabelled" in updated.caveats()[0] and "test labels" in clustered.caveats()[0]


def test_kmeans_is_held_to_the_975th_percentile(tmp_path):
    from scipy.stats import binom

    scores = small_run(tmp_path, settings={"model.classifier": "kmeans"}).scores
    assert scores["binomial_level"].item() == pytest.approx(binom.ppf(0.975, 56, 0.5) / 56)
    assert scores["p_value"].item() == scores["significance_level"].item() == 1


def test_filters_are_fitted_once_per_fold_and_sums_once_per_segment(tmp_path, monkeypatch):
    calls = []
    for name in ("_segment_sums", "data_subspace"):
        real = getattr(fbcsp, name)
        monkeypatch.setattr(fbcsp, name, lambda *a, name=name, real=real: calls.append(name) or real(*a))
    small_run(tmp_path, settings={"data.n_trials": 6, "data.seed": 77}, window_s=[0.5, 1, 2], seeds=2)
    assert (calls.count("_segment_sums"), calls.count("data_subspace")) == (6, 3)


def test_eog_alone_decodes_gaze(tmp_path):
    settings = {"data.gaze": 1, "data.attention": 0, "data.fingerprint": 0}
    run = small_run(tmp_path, settings=settings, channels="eog")
    channels = run.decoder(next(iter(run.decoder_files))).decoder.spec.channels
    assert {channel.kind for channel in channels} == {"eog"} and run.scores["accuracy"].item() > 0.75


def test_it_is_a_scikit_learn_estimator():
    x, y = recordings(0, n=60, seconds=2)
    names = np.array(["left", "right"])[y]
    estimator = clone(FBCSP(64).set_params(bands_hz=[[8, 13], [13, 30]], n_filters=4))
    assert cross_val_score(estimator, x, names, cv=3).mean() > 0.9
    assert estimator.fit_transform(x, names).shape == (60, 8)
    assert estimator.filters_.shape == estimator.patterns_.shape == (2, 4, 16)
    assert estimator.classes_.tolist() == ["left", "right"]
    with pytest.raises(UserError, match="15 channels"):
        estimator.predict(x[:, 1:])


def test_riemann_features_are_pyriemanns_pipeline():
    from pyriemann.estimation import Covariances
    from pyriemann.tangentspace import TangentSpace

    windows = windows_of(*recordings(0, n=4, seconds=5))
    decoder = RiemannDecoder().fit(windows, replace(windows, piece=windows.piece[:0], start=windows.start[:0]))
    covariances = Covariances("lwf", assume_centered=True).transform(windows.gather().astype(float))
    space = TangentSpace({"mean": "logeuclid", "map": "riemann"})
    np.testing.assert_allclose(decoder.features(windows), space.fit_transform(covariances), atol=1e-6)


@pytest.mark.filterwarnings("error")
def test_seconds_of_many_channels_give_finite_results():
    mixing = np.random.default_rng(1).standard_normal((128, 128))
    arrays, labels = recordings(0, n=4, seconds=2, mixing=mixing)
    decoder = fit(FBCSPDecoder(), arrays, labels, window_s=0.25)
    assert np.isfinite(decoder.predict(windows_of(*recordings(1, n=2, seconds=2, mixing=mixing))).proba).all()


def test_threads_change_no_decision_and_leave_blas_as_it_was():
    plan, train, val, test = fold_windows("fbcsp", small_trials())
    found = []
    for n_threads in (1, 3):
        ACROSS_FOLDS.clear()
        WITHIN_FOLD.clear()
        with threadpool_limits(n_threads, "blas"):
            before = threadpool_info()
            found.append(plan.decoder.fit(train, val).predict(test).proba)
            assert threadpool_info() == before
            used = map_in_threads(lambda _: threading.current_thread(), [0, 1])
            assert (threading.current_thread() in used) == (n_threads == 1)
    np.testing.assert_allclose(*found, atol=1e-5)
