from functools import cache
from itertools import pairwise
from types import SimpleNamespace

import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from saad_dl.data.trial import Channel
from saad_dl.errors import UserError
from saad_dl.preprocessing.artifacts import METHODS, cleaner_from_state, fit_cleaner
from saad_dl.preprocessing.artifacts.methods import wiener_weights

OCULAR = ["mwf", "ica", "eog_regression"]
PLACES = mne.channels.make_standard_montage("biosemi32").get_positions()["ch_pos"]
CHANNELS = tuple(Channel(name, position=tuple(place)) for name, place in PLACES.items())


def blob(centre, width=0.05):
    return np.exp(-((np.array(list(PLACES.values())) - centre) ** 2).sum(axis=1) / (2 * width**2))


@cache
def scene(sfreq=128, seed=0, high_hz=40):
    """Three minutes of average-referenced EEG, as the sum of known parts. All seeds share one head."""
    rng, head, n_times = np.random.default_rng(seed), np.random.default_rng(99), 180 * 256

    def noise(low_hz, top_hz):
        sos = signal.butter(2, [low_hz, top_hz], "bandpass", fs=256, output="sos")
        band = signal.sosfilt(sos, rng.standard_normal(n_times))
        return band / band.std()

    def events(count, shape, signs=(1,)):
        onsets = np.zeros(n_times)
        onsets[rng.integers(n_times, size=count)] = rng.choice(signs, count) * rng.uniform(0.7, 1.3, count)
        return signal.fftconvolve(onsets, shape, "same")

    def finish(part):
        sos = signal.butter(4, [0.5, min(high_hz, 0.45 * sfreq)], "bandpass", fs=256, output="sos")
        return 1e-6 * signal.resample_poly(signal.sosfiltfilt(sos, part), sfreq, 256, axis=-1)

    pink = np.fft.irfft(np.fft.rfft(rng.standard_normal((32, n_times))) / np.arange(1, n_times // 2 + 2) ** 0.6)
    patterns = np.array([blob(place + head.normal(0, 0.005, 3), 0.025) for place in PLACES.values()]).T
    blinks = events(35, np.hanning(80))
    saccades = events(25, signal.windows.tukey(150, 0.15), (-1, 1))
    parts = {
        "background": 12 * patterns @ (pink / pink.std()),
        "alpha": np.outer(blob(PLACES["PO3"]) - blob(PLACES["PO4"]), 10 * noise(8, 12)),
        "beta": np.outer(blob(PLACES["C3"], 0.03), 6 * noise(17, 23)),
        "blinks": np.outer(blob([0, 0.11, -0.02]), 200 * blinks),
        "saccades": np.outer(blob([0.06, 0.08, -0.02]) - blob([-0.06, 0.08, -0.02]), 100 * saccades),
        "muscle": np.outer(blob(PLACES["T8"], 0.02), 25 * noise(15, 110) * events(40, np.hanning(500))),
    }
    parts = {name: finish(part - part.mean(axis=0)) for name, part in parts.items()}
    eog = finish(np.array([300 * blinks, 200 * saccades]) + 5 * rng.standard_normal((2, n_times)))
    return SimpleNamespace(eeg=sum(parts.values()).astype("f4"), eog=eog.astype("f4"), parts=parts)


@cache
def fitted(method, sfreq=128, n_eog=2, high_hz=40):
    train = scene(sfreq, 0, high_hz)
    eeg, eog = np.array_split(train.eeg, 3, axis=1), np.array_split(train.eog[:n_eog], 3, axis=1)
    return fit_cleaner(method, eeg, eog, sfreq, CHANNELS)


def survival(method, sfreq=128, n_eog=2, high_hz=40):
    """Per part of unseen data: the share of its power that is left, and the share that is distorted."""
    test, cleaner = scene(sfreq, 1, high_hz), fitted(method, sfreq, n_eog, high_hz)
    cleaned, left, distorted = cleaner.apply(test.eeg, test.eog[:n_eog]), {}, {}
    for name, part in test.parts.items():
        if method == "eog_regression":  # It is not linear, so find the part's course in the output.
            course = part[np.abs(part).sum(axis=1).argmax()]
            after = np.outer(cleaned @ course / (course @ course), course)
        else:
            after = cleaner.apply(part, test.eog[:n_eog])
        left[name], distorted[name] = ((x**2).sum() / (part**2).sum() for x in (after, after - part))
    return left, distorted


@pytest.mark.parametrize("method", OCULAR)
@pytest.mark.parametrize(("sfreq", "n_eog"), [(128, 2), (128, 0), (20, 2), (256, 0)])
def test_blinks_and_eye_movements_go_and_rhythms_stay(method, sfreq, n_eog):
    left, distorted = survival(method, sfreq, n_eog)
    assert left["blinks"] < 0.05 and left["saccades"] < 0.05
    assert distorted["alpha"] < 0.1
    assert sfreq == 20 or distorted["beta"] < 0.1


@pytest.mark.parametrize(("sfreq", "high_hz"), [(64, 40), (128, 32), (256, 100)])
def test_muscle_goes_and_brain_stays(sfreq, high_hz):
    left, distorted = survival("cca", sfreq, 0, high_hz)
    assert left["muscle"] < 0.05
    assert max(distorted[name] for name in ("alpha", "beta", "background")) < 0.1


@pytest.mark.parametrize(("sfreq", "high_hz"), [(20, 40), (128, 13)])
def test_cca_leaves_slow_data_alone(sfreq, high_hz, caplog):
    data = scene(sfreq, 0, high_hz)
    cleaner = fit_cleaner("cca", [data.eeg], [data.eog], sfreq, CHANNELS)
    assert np.array_equal(cleaner.apply(data.eeg, data.eog), data.eeg)
    assert "removes nothing" in caplog.text


@pytest.mark.parametrize("method", ["mwf", "ica"])
def test_data_without_artifacts_pass_unchanged(method, caplog):
    eeg = scene().parts["background"].astype("f4")
    eog = np.random.default_rng(5).normal(0, 1e-5, (2, eeg.shape[1]))
    assert np.array_equal(fit_cleaner(method, [eeg], [eog], 128, CHANNELS).apply(eeg, eog), eeg)
    assert "removes nothing" in caplog.text


@pytest.mark.parametrize("method", METHODS)
@given(cuts=st.lists(st.integers(0, 700), max_size=12), n_eog=st.sampled_from([0, 2]))
def test_any_chunking_gives_exactly_what_apply_gives(method, cuts, n_eog):
    cleaner, eeg, eog = fitted(method, 128, n_eog), scene().eeg[:, :700], scene().eog[:n_eog, :700]
    stream = cleaner.stream()
    chunks = [stream(eeg[:, a:b], eog[:, a:b]) for a, b in pairwise(sorted([0, 1, 2, *cuts, 700]))]
    whole = cleaner.apply(eeg, eog)
    assert whole.dtype == np.float32 and np.array_equal(np.hstack(chunks), whole)


@pytest.mark.parametrize("method", METHODS)
def test_fits_repeat_from_mapped_files_and_survive_saving(method, tmp_path):
    data = scene()
    np.save(tmp_path / "eeg.npy", data.eeg)
    eeg = np.array_split(np.load(tmp_path / "eeg.npy", mmap_mode="r"), 3, axis=1)
    again = fit_cleaner(method, eeg, np.array_split(data.eog, 3, axis=1), 128, CHANNELS)
    np.savez(tmp_path / "state.npz", **again.get_state())
    with np.load(tmp_path / "state.npz", allow_pickle=False) as state:
        restored = cleaner_from_state(method, state)
    assert np.array_equal(restored.apply(data.eeg, data.eog), fitted(method).apply(data.eeg, data.eog))


@pytest.mark.parametrize("method", METHODS)
def test_units_and_offsets_do_not_matter(method):
    data = scene()
    eeg, eog = 1e6 * data.eeg + 50 * np.arange(32, dtype="f4")[:, None], 1e6 * data.eog + 900
    cleaner = fit_cleaner(method, np.array_split(eeg, 3, axis=1), np.array_split(eog, 3, axis=1), 128, CHANNELS)
    difference = cleaner.apply(eeg, eog) - 1e6 * fitted(method).apply(data.eeg, data.eog)
    assert difference[:, 10:].std(axis=1).max() < 0.2


def test_mwf_weights_are_the_wiener_solution():
    rng = np.random.default_rng(0)
    clean, artifact = np.cov(rng.standard_normal((6, 50))), np.cov(rng.standard_normal((6, 3)))
    expected = artifact @ np.linalg.inv(clean + artifact)
    assert wiener_weights(clean + artifact, clean) == pytest.approx(expected, abs=1e-4)
    assert not wiener_weights(clean, clean + artifact + np.eye(6)).any()


def test_regression_without_adaptation_is_least_squares():
    data = scene()
    eeg, eog = (x - x.mean(axis=1, keepdims=True, dtype="f8") for x in (data.eeg, data.eog))
    cleaner = fit_cleaner("eog_regression", [eeg], [eog], 128, CHANNELS, memory_s=None)
    expected = eeg - np.linalg.lstsq(eog.T, eeg.T)[0].T @ eog
    np.testing.assert_allclose(cleaner.apply(eeg, eog), expected, atol=1e-10)


def test_regression_follows_a_change_in_gain_and_outlives_a_dropout():
    train, test = scene(), scene(seed=1)
    eog, errors = test.eog / 2, []
    eog[:, 500:510] = np.nan
    brain = test.eeg - test.parts["blinks"] - test.parts["saccades"]
    for memory_s in (None, 20):
        cleaner = fit_cleaner("eog_regression", [train.eeg], [train.eog], 128, CHANNELS, memory_s=memory_s)
        errors.append((cleaner.apply(test.eeg, eog) - brain)[:, -60 * 128 :].var())
    assert errors[1] < errors[0] / 4


def test_the_frontal_proxy_is_named_and_found_by_position_too(caplog):
    data = scene()
    fit_cleaner("eog_regression", [data.eeg], [data.eog[:0]], 128, CHANNELS)
    assert "the mean of Fp1, Fp2 and F8 minus F7" in caplog.text
    numbered = [Channel(f"E{index}", position=channel.position) for index, channel in enumerate(CHANNELS)]
    fit_cleaner("eog_regression", [data.eeg], [data.eog[:0]], 128, numbered)
    assert "E0, " in caplog.messages[1] and "E27 minus E2" in caplog.messages[1]
    with pytest.raises(UserError, match="EOG or frontal channels"):
        fit_cleaner("mwf", [data.eeg], [data.eog[:0]], 128, [Channel(c.name) for c in numbered])


@pytest.mark.parametrize("method", OCULAR)
def test_real_blinks_go_from_an_unseen_run(method, real_data):
    runs = [mne.io.read_raw(path, preload=True) for path in sorted(real_data.glob("eegmmidb/S007/*.edf"))[:3]]
    names = [name.strip(".") for name in runs[0].ch_names]
    *train, test = (run.filter(1, 32).set_eeg_reference().get_data() for run in runs)
    cleaner = fit_cleaner(method, train, [run[:0] for run in train], 160, [Channel(name) for name in names])
    before, after = (signal.welch(x, 160, nperseg=160)[1] for x in (test, cleaner.apply(test, test[:0])))
    front, motor = np.s_[names.index("Fp1"), 1:5], np.s_[names.index("C3"), 8:30]
    assert after[front].sum() < 0.1 * before[front].sum()
    assert after[motor].sum() > 0.5 * before[motor].sum()


def test_bad_input_is_refused():
    eeg, eog = scene().eeg, scene().eog
    for message, method, arrays, options in [
        ("Did you mean 'mwf'", "mfw", (eeg, eog), {}),
        ("Did you mean 'n_lags'", "mwf", (eeg, eog), {"lags": 2}),
        ("threshold=2", "ica", (eeg, eog), {"threshold": 2}),
        ("needs 5 s", "cca", (eeg[:, :100], eog[:, :100]), {}),
        ("same 32 EEG", "mwf", (eeg[:5], eog), {}),
        ("NaN", "mwf", (eeg * np.nan, eog), {}),
        ("rank 0", "ica", (eeg * 0, eog), {}),
    ]:
        with pytest.raises(UserError, match=message):
            fit_cleaner(method, [arrays[0]], [arrays[1]], 128, CHANNELS, **options)
    with pytest.raises(UserError, match="2 EOG channels"):
        fitted("eog_regression").apply(eeg, eog[:0])
    with pytest.raises(UserError, match="lacks"):
        cleaner_from_state("eog_regression", fitted("mwf").get_state())
