import json

import numpy as np
import pytest
from scipy.io import loadmat
from scipy.signal import butter, resample_poly, sosfiltfilt

import saad_dl
from saad_dl.data import trial_from_array
from saad_dl.preprocessing.shared_speech import shared_speech_caveats
from saad_dl.splits import Fold, Span

SFREQ = 64


def story(seed, duration_s=60):
    noise = np.random.default_rng(seed).normal(size=duration_s * SFREQ)
    return np.maximum(sosfiltfilt(butter(2, 5, fs=SFREQ, output="sos"), noise), 0)


def trial(name, left, right, speech_sfreq=SFREQ, label="left", duration_s=30):
    eeg = np.random.default_rng(name).normal(size=(4, duration_s * SFREQ))
    speech = {"speech": {"left": left, "right": right}, "speech_sfreq": speech_sfreq}
    return trial_from_array(eeg, SFREQ, label=label, name=name, unit="uV", **speech)


def caveats(trained, tested):
    spans = [Span(*trained.key, "train", 0, trained.last_s), Span(*tested.key, "test", 0, tested.last_s)]
    return shared_speech_caveats([Fold(tuple(spans))], {each.key: each for each in (trained, tested)})


def share(found):
    return int(found[0].partition("%")[0].split()[-1]) if found else 0


@pytest.mark.parametrize(
    ("tested", "percent"),
    [
        (lambda: trial(2, story(0), story(1)), 100),
        (lambda: trial(2, 7 * story(1) + 1, story(0).astype(np.float32)), 100),
        (lambda: trial(2, *(resample_poly(story(seed), 25, 16) for seed in (0, 1)), speech_sfreq=100), 100),
        (lambda: trial(2, story(2), story(0)), 50),
        (lambda: trial(2, story(0)[963:], story(1)[963:]), 50),
    ],
    ids=["a copy", "louder and on the other side", "at another rate", "one talker, now ignored", "from halfway on"],
)
def test_the_same_speech_is_found_by_its_content(tested, percent):
    found = caveats(trial(1, story(0), story(1)), tested())
    assert share(found) == pytest.approx(percent, abs=12)
    assert "trial 2 of 1 (heard in trial 1)" in found[0]


def test_other_speech_a_later_part_and_silence_are_not_shared():
    first, silence = trial(1, story(0), story(1)), np.zeros(30 * SFREQ)
    assert not caveats(first, trial(2, story(2), story(3)))
    assert not caveats(first, trial(2, story(0)[30 * SFREQ :], story(1)[30 * SFREQ :]))
    assert not caveats(trial(1, story(0), silence), trial(2, story(2), silence))


def test_other_times_of_one_trial_are_other_speech():
    whole = trial(1, story(0), story(1))
    fold = Fold((Span(*whole.key, "train", 0, 20), Span(*whole.key, "test", 20, 30)))
    assert not shared_speech_caveats([fold], {whole.key: whole})


def test_real_stories_are_told_apart_and_found_again(real_data):
    envelopes = {}
    for path in (real_data / "two_talkers").rglob("[FM]_env.mat"):
        content = loadmat(path, simplify_cells=True)
        envelopes[path.stem] = list(content.get(path.stem, content)["stim1"])
    (a, b, *_), (c, d, *_) = envelopes["F_env"], envelopes["M_env"]
    first = trial(1, a, c, 128, duration_s=50)
    assert not caveats(first, trial(2, b, d, 128, duration_s=50))
    assert share(caveats(first, trial(2, c[333:], a[333:], 128, duration_s=50))) > 85


def test_a_run_names_the_overlap_only_for_a_decoder_of_speech(tmp_path, caplog):
    trials = [trial(n, story(n // 2), story(9), label=["left", "right"][n % 2], duration_s=10) for n in range(4)]
    run = saad_dl.train("least_squares", trials, output_dir=tmp_path / "speech", report=False)
    info = json.loads((run.path / "run.json").read_text(encoding="utf-8"))
    for texts in (info["caveats"], info["warnings"], [(run.path / "table.md").read_text(encoding="utf-8")]):
        assert any("share speech" in text for text in texts)
    assert not saad_dl.train("riemann", trials, output_dir=tmp_path / "spatial", report=False).info["caveats"]
