from dataclasses import replace

import numpy as np
import pytest
from pyriemann.geometry.base import invsqrtm
from pyriemann.geometry.distance import distance_riemann
from pyriemann.geometry.mean import mean_riemann
from pyriemann.transfer import TLCenter, encode_domains

from saad_dl import UserError
from saad_dl.preprocessing.alignment import RunningAlignment, fit_alignment, reference_covariance
from saad_dl.preprocessing.derivation import derive
from saad_dl.preprocessing.pipeline import Pipeline
from saad_dl.preprocessing.settings import Preprocessing
from saad_dl.splits.fold import whole
from tests.small import small_trials, with_signal


def seconds_of_eeg(n_seconds, n_chans=5, sfreq=500, seed=0):
    """(n_seconds, n_chans, sfreq), with sources whose sizes change from second to second."""
    random = np.random.default_rng(seed)
    sources = random.normal(size=(n_seconds, n_chans, sfreq)) * random.lognormal(0, 0.4, (n_seconds, n_chans, 1))
    return random.normal(size=(n_chans, n_chans)) @ sources


@pytest.mark.parametrize(("method", "metric", "error"), [("euclidean", "euclid", 1e-9), ("riemann", "riemann", 0.05)])
def test_aligned_covariances_are_those_of_pyriemann(method, metric, error):
    seconds = seconds_of_eeg(40)
    covariances = seconds @ seconds.mT / 500
    _, domains = encode_domains(covariances, np.zeros(40, int), np.full(40, "one"))
    expected = TLCenter("one", metric=metric).fit_transform(covariances, domains)
    matrix = fit_alignment([np.hstack(seconds[:25]), np.hstack(seconds[25:])], Preprocessing(sfreq=500, align=method))
    assert distance_riemann(matrix @ covariances @ matrix, expected).max() < error
    # The two means are further apart than that.
    assert distance_riemann(covariances.mean(axis=0), mean_riemann(covariances)) > 0.5


def test_shrinkage_mixes_in_the_identity():
    signal = np.hstack(seconds_of_eeg(4))
    mean = signal @ signal.T / 2000
    matrix = fit_alignment([signal], Preprocessing(sfreq=500, align="euclidean", align_shrinkage=0.2))
    np.testing.assert_allclose(matrix, invsqrtm(0.8 * mean + 0.2 * np.trace(mean) / 5 * np.eye(5)))


@pytest.mark.parametrize("method", ["euclidean", "riemann"])
def test_a_lost_dimension_stays_lost_and_units_do_not_matter(method):
    signal = np.hstack(seconds_of_eeg(30, 8, 6))
    signal = (signal - signal.mean(axis=0)).astype(np.float32)
    settings = Preprocessing(sfreq=6, band_hz=None, align=method)
    aligned, other = (fit_alignment([x], settings) @ x for x in (signal, 1e-6 * signal))
    np.testing.assert_allclose(aligned, other, atol=1e-3)
    values = np.linalg.eigvalsh(reference_covariance([aligned], 6, method))
    np.testing.assert_allclose(values, [0, *[1] * 7], atol=0.01)


def test_a_flat_signal_is_refused():
    with pytest.raises(UserError, match="empty or flat"):
        reference_covariance([np.zeros((3, 100))], 50)


@pytest.mark.parametrize("artifacts", [(), ("eog_regression",)])
def test_a_subject_is_aligned_as_one_by_training_data_alone(artifacts):
    trials = small_trials(n_subjects=2)
    trials[3] = with_signal(trials[3], 5 * trials[3].load_signal(), "louder")
    by_key, settings = (
        {t.key: t for t in trials},
        Preprocessing(reference="none", align="euclidean", artifacts=artifacts),
    )
    derivation = derive(trials[0].channels, "all", "none", with_eog=bool(artifacts))
    pipeline = Pipeline(settings, derivation).fit(by_key, [whole(trial, "train") for trial in trials[:3]])
    everyone = pipeline.aligned_to(by_key, [whole(trial, "test") for trial in trials[3:]])
    restored = Pipeline.from_state(*everyone.get_state())
    covariances = [np.cov(signal.data * signal.gain) for signal in map(restored.signal, trials)]
    np.testing.assert_allclose(np.mean(covariances[:3], axis=0), np.eye(16), atol=0.02)
    assert np.abs(covariances[0] - np.eye(16)).max() > 0.1
    assert np.trace(covariances[3]) > 10 * 16
    assert np.linalg.eigvalsh(np.mean(covariances[4:], axis=0))[-1] == pytest.approx(1, abs=0.02)
    assert pipeline.lacks_alignment(trials[4].subject)
    assert replace(pipeline, alignments={}).shared_as("S1") != pipeline.shared_as("S1")


def test_running_alignment_reads_the_past_alone_in_any_chunks_and_nears_the_offline_one():
    signal = np.hstack(seconds_of_eeg(700, 3, 8)).astype(np.float32)
    settings = Preprocessing(sfreq=8, band_hz=None, align="euclidean")
    running = RunningAlignment(settings, np.eye(3))
    cuts = np.sort(np.random.default_rng(0).integers(0, signal.shape[1], 300))
    chunked = np.hstack([running.push(chunk) for chunk in np.split(signal, cuts, axis=1)])
    np.testing.assert_allclose(RunningAlignment(settings, np.eye(3)).push(signal[:, :3001]), chunked[:, :3001], 1e-5)
    np.testing.assert_allclose(running.matrix @ np.cov(signal) @ running.matrix, np.eye(3), atol=0.2)
