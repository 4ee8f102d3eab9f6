import numpy as np
import pytest
import soundfile
from scipy import signal

from saad_dl.errors import UserError
from saad_dl.preprocessing.envelopes import audio_envelope, center_frequencies_hz, gammatone_envelope


def babble(rate, duration_s=2.0):
    """Tones up to 3.4 kHz with a syllable-like rhythm: the same sound at any rate."""
    rng, times = np.random.default_rng(0), np.arange(round(rate * duration_s)) / rate
    tones = np.sin(2 * np.pi * (np.outer(times, np.geomspace(120, 3400, 40)) + rng.random(40))).mean(axis=1)
    return tones * (1.2 + np.sin(2 * np.pi * 3 * times))


def test_bands_are_evenly_spaced_in_erb():
    centers = center_frequencies_hz()
    assert (len(centers), centers[0], centers[-1]) == pytest.approx((15, 150, 4000))
    assert np.diff(21.4 * np.log10(1 + 0.00437 * centers)) == pytest.approx(1.6, abs=0.01)


def test_it_matches_scipys_gammatone_filters_at_the_full_rate():
    audio = babble(32000, 6)
    taps = [signal.gammatone(hz, "fir", numtaps=3200, fs=32000)[0] for hz in center_frequencies_hz()]
    summed = sum(np.abs(signal.fftconvolve(audio, own)[: len(audio)]) ** 0.6 for own in taps)
    expected = signal.resample_poly(summed, 1, 250)
    np.testing.assert_allclose(gammatone_envelope(audio, 32000, 128)[10:-10], expected[10:-10], rtol=0.03)


@pytest.mark.parametrize(
    ("name", "rate", "n_chans"),
    [("a.wav", 44100, 1), ("é b.flac", 48000, 2), ("c.WAV", 8000, 1), ("d.aiff", 11025, 2)],
)
def test_a_sound_saved_another_way_gives_the_same_envelope(tmp_path, name, rate, n_chans):
    soundfile.write(tmp_path / name, np.tile(babble(rate)[:, None], n_chans), rate)
    envelope = audio_envelope(tmp_path / name)
    assert (envelope.dtype, envelope.shape) == (np.float32, (256,))
    np.testing.assert_allclose(envelope, gammatone_envelope(babble(16000), 16000), rtol=0.03)


@pytest.mark.parametrize("sfreq", [20, 64, 70, 127.3, 512])
def test_a_burst_appears_at_its_time(sfreq):
    audio = np.zeros(10 * 16000)
    audio[9 * 16000 - 1600 : 9 * 16000 + 1600] = babble(16000, 0.2) / (
        1.2 + np.sin(np.arange(3200) * np.pi * 6 / 16000)
    )
    envelope = gammatone_envelope(audio, 16000, sfreq)
    assert len(envelope) == round(10 * sfreq) and envelope.min() >= 0
    assert np.average(np.arange(len(envelope)) / sfreq, weights=envelope) == pytest.approx(9.006, abs=0.006)


def test_loudness_follows_the_power_law_in_either_layout():
    stereo = np.array([babble(16000), 3 * babble(16000)])
    for audio in (stereo, stereo.T):
        expected = 2**0.6 * gammatone_envelope(stereo[0], 16000)
        np.testing.assert_allclose(gammatone_envelope(audio, 16000), expected, rtol=1e-4)


def test_unreadable_files_are_named(tmp_path):
    (tmp_path / "text.wav").write_text("not audio")
    (tmp_path / "bare.raw").write_bytes(bytes(100))
    soundfile.write(tmp_path / "empty.wav", np.zeros(0), 8000)
    soundfile.write(tmp_path / "nan.wav", np.full(800, np.nan), 8000, "FLOAT")
    for name in ("missing.wav", "text.wav", "bare.raw", "empty.wav", "nan.wav"):
        with pytest.raises(UserError, match=name):
            audio_envelope(tmp_path / name)
