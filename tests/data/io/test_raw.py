import edfio
import mne
import numpy as np
import pytest

from saad_dl.data.io.raw import channels_of_raw, open_recording, recording_digest, signals_of_raw
from saad_dl.errors import UserError

SIGNAL_FILE = {".edf": ".edf", ".bdf": ".bdf", ".vhdr": ".eeg", ".set": ".set", ".fif": ".fif"}


def make_raw():
    info = mne.create_info(["FP1", "ECG", "C3", "C4", "HEOG"], 100, "eeg")
    return mne.io.RawArray(np.random.default_rng(0).normal(0, 1e-5, (5, 1000)), info, verbose="error")


def save(path):
    if path.suffix == ".fif":
        make_raw().save(path, verbose="error")
    elif path.suffix == ".bdf":
        # The lowest MNE that we support reads BDF, but does not write it.
        rows = zip(make_raw().ch_names, make_raw().get_data() * 1e6, strict=True)
        edfio.Bdf([edfio.BdfSignal(row, 100, label=name, physical_dimension="uV") for name, row in rows]).write(path)
    else:
        make_raw().export(path, verbose="error")
    return path


@pytest.mark.parametrize("suffix", SIGNAL_FILE)
@pytest.mark.parametrize("upper", [False, True])
def test_each_format_loads_quietly_in_volts_in_any_letter_case(tmp_path, capfd, recwarn, suffix, upper):
    path = save(tmp_path / f"séance 1{suffix}")
    if upper:
        for file in list(tmp_path.iterdir()):
            file.rename(file.with_suffix(file.suffix.upper()))
        path = path.with_suffix(suffix.upper())
    capfd.readouterr(), recwarn.clear()
    channels, signal = signals_of_raw(open_recording(path))
    assert [(c.name, c.kind) for c in channels] == [
        ("Fp1", "eeg"),
        ("C3", "eeg"),
        ("C4", "eeg"),
        ("HEOG", "eog"),
    ]
    np.testing.assert_allclose(signal, make_raw().get_data()[[0, 2, 3, 4]], atol=1e-8)
    assert recording_digest(path)
    assert capfd.readouterr() == ("", "")
    assert not recwarn.list


@pytest.mark.parametrize("suffix", SIGNAL_FILE)
@pytest.mark.parametrize("share", [0, 0.63])
def test_a_truncated_file_is_refused_by_name(tmp_path, suffix, share):
    path = save(tmp_path / f"cut{suffix}")
    signal_file = path.with_suffix(SIGNAL_FILE[suffix])
    content = signal_file.read_bytes()
    signal_file.write_bytes(content[: int(len(content) * share) + 1])
    with pytest.raises(UserError, match=rf"cut\{suffix}.*truncated"):
        open_recording(path)


def test_brainvision_markers_past_the_end_reveal_a_clean_cut(tmp_path):
    make_raw().set_annotations(mne.Annotations([8], [1], ["T1"])).export(tmp_path / "a.vhdr", verbose="error")
    assert open_recording(tmp_path / "a.vhdr").n_times == 1000
    content = (tmp_path / "a.eeg").read_bytes()
    (tmp_path / "a.eeg").write_bytes(content[: len(content) // 2])
    with pytest.raises(UserError, match="is truncated"):
        open_recording(tmp_path / "a.vhdr")


def test_an_eeglab_set_is_hashed_and_checked_with_its_fdt(real_data, tmp_path):
    for file in real_data.glob("formats/eeglab/eeglab_data.*"):
        (tmp_path / file.name).write_bytes(file.read_bytes())
    path, signals = tmp_path / "eeglab_data.set", tmp_path / "eeglab_data.fdt"
    before = recording_digest(path)
    signals.write_bytes(signals.read_bytes()[:128_000])
    assert recording_digest(path) != before
    with pytest.raises(UserError, match="truncated"):
        open_recording(path)


def test_missing_files_are_named(tmp_path):
    path = save(tmp_path / "run.vhdr")
    with pytest.raises(UserError, match=r"does not exist. Did you mean 'run.vhdr'"):
        open_recording(tmp_path / "run1.vhdr")
    path.with_suffix(".eeg").unlink()
    with pytest.raises(UserError, match=r"needs run\.eeg"):
        open_recording(path)


@pytest.mark.parametrize("sidecar", [".eeg", ".vmrk"])
def test_the_digest_covers_sidecars(tmp_path, sidecar):
    path = save(tmp_path / "run.vhdr")
    before = recording_digest(path)
    path.with_suffix(sidecar).write_bytes(path.with_suffix(sidecar).read_bytes() + b"\n")
    assert recording_digest(path) != before


def test_bad_channels_are_left_out():
    raw = make_raw()
    raw.info["bads"] = ["C3"]
    assert channels_of_raw(raw)[1] == [0, 3, 4]


@pytest.mark.parametrize(
    ("pattern", "n_eeg", "eog", "mastoids"),
    [
        ("formats/bdf/*.bdf", 64, ["REOG", "LEOG", "IEOG"], ["M2", "M1"]),
        ("formats/brainvision/*.vhdr", 26, [], []),
        ("formats/edf_tuat/*.edf", 62, [], ["A1", "A2"]),
        ("formats/eeglab/*.set", 30, ["EOG1", "EOG2"], []),
        ("formats/fif/*.fif", 32, [], []),
        ("formats/tiny_bids/**/*.vhdr", 64, ["HEOG", "VEOG"], []),
        ("eegmmidb/S001/*R03.edf", 64, [], []),
    ],
)
def test_real_files_give_the_right_channels(real_data, pattern, n_eeg, eog, mastoids):
    (path,) = real_data.glob(pattern)
    channels, signal = signals_of_raw(open_recording(path))
    eeg = [channel for channel in channels if channel.kind == "eeg"]
    assert len(eeg) == n_eeg
    assert [channel.name for channel in channels if channel.kind == "eog"] == eog
    assert [channel.name for channel in channels if channel.kind == "mastoid"] == mastoids
    assert all(channel.position for channel in eeg) == (path.suffix != ".fif")
    assert 1e-6 < np.median(signal.std(axis=1)) < 1e-2
