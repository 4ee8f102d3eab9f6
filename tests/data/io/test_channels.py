import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from saad_dl.data.io.channels import BIOSEMI_64, canonical_name, channel_kinds, make_channels, standard_position
from saad_dl.errors import UserError


def placed_by_mne(names, montage):
    info = mne.create_info(list(names), 100, "eeg").set_montage(montage, verbose="error")
    return np.array([channel["loc"][:3] for channel in info["chs"]])


def positions(channels):
    return np.array([channel.position for channel in channels])


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        ("Fc5.", "FC5"),
        ("Cz..", "Cz"),
        ("EEG Fp1-Ref", "Fp1"),
        ("EEG T5-LE", "P7"),
        ("FP1", "Fp1"),
        ("T3", "T7"),
        ("C3:M2", "C3"),
        ("fcc3H", "FCC3h"),
        (" EEG 000 ", "EEG 000"),
        ("Fp1-F7", "Fp1-F7"),
    ],
)
def test_names_get_their_ten_five_spelling(written, expected):
    assert canonical_name(written) == expected


@given(st.text(max_size=12))
def test_a_canonical_name_stays_as_it_is(name):
    assert canonical_name(canonical_name(name)) == canonical_name(name)


def test_biosemi_order_is_that_of_mne():
    assert list(BIOSEMI_64) == mne.channels.make_standard_montage("biosemi64").ch_names


@pytest.mark.filterwarnings("ignore")
def test_standard_positions_are_those_of_mne_in_head_coordinates():
    expected = placed_by_mne(BIOSEMI_64, "standard_1005")
    np.testing.assert_allclose([standard_position(name) for name in BIOSEMI_64], expected, atol=1e-7)
    assert standard_position("t3")[0] < 0 < standard_position("Fpz.")[1]
    assert standard_position("Ch1") is None


def test_a1_is_an_earlobe_on_a_ten_twenty_cap_and_scalp_on_a_lettered_one():
    assert channel_kinds(["C3", "C4", "F3", "A1", "A2"]) == ["eeg"] * 3 + ["mastoid"] * 2
    names = [f"{bank}{number}" for bank in "ABCD" for number in range(1, 33)]
    channels = make_channels(names)
    assert {channel.kind for channel in channels} == {"eeg"}
    np.testing.assert_allclose(positions(channels), placed_by_mne(names, "biosemi128"), atol=1e-7)
    small_cap = positions(make_channels(names[:64]))
    np.testing.assert_allclose(small_cap, placed_by_mne(BIOSEMI_64, "biosemi64"), atol=1e-7)


@pytest.mark.parametrize("pattern", ["E{}", "Ch{}", "EEG 00{}", "{}", "C{}"])
def test_auxiliary_channels_are_never_eeg_whatever_the_cap(pattern):
    cap = [pattern.format(number) for number in range(1, 7)]
    others = [
        "Status",
        "TRIGGER",
        "STI 014",
        "ECG",
        "EEG EKG1-REF",
        "EMG chin",
        "EXG1",
        "AUX69",
        "Acc_X",
        "GSR1",
    ]
    kinds = channel_kinds([*cap, *others, "hEOG", "EEG ROC-REF", "M1", "Left mastoid"])
    assert kinds == ["eeg"] * 6 + [None] * len(others) + ["eog"] * 2 + ["mastoid"] * 2


def test_spare_inputs_that_outnumber_a_small_cap_are_not_eeg():
    assert channel_kinds([*BIOSEMI_64[:19], *(f"X{n}" for n in range(25))]) == ["eeg"] * 19 + [None] * 25


def test_an_auxiliary_channel_gets_no_kind_by_default():
    with pytest.raises(UserError, match="Status"):
        make_channels(["Cz", "Status"])


def test_two_spellings_of_one_site_stay_apart():
    assert [channel.name for channel in make_channels(["T3", "T7", "cz"])] == ["T3", "T7", "Cz"]


@pytest.mark.parametrize("per_metre", [1, 100, 1000])
def test_given_positions_win_and_gaps_are_filled_in_their_frame(per_metre):
    turn = Rotation.from_euler("xz", [10, 25], degrees=True)
    truth = 0.9 * turn.apply(positions(make_channels(BIOSEMI_64))) - [0, 0, 0.04]
    partly = truth * per_metre
    partly[::5], partly[1] = np.nan, 0
    np.testing.assert_allclose(positions(make_channels(BIOSEMI_64, positions=partly)), truth, atol=1e-9)


def test_frames_that_cannot_be_related_are_not_mixed():
    channels = make_channels(["E1", "E2", "Cz"], positions=[(0.09, 0, 0), (0, 0.09, 0), None])
    assert [channel.position for channel in channels] == [(0.09, 0, 0), (0, 0.09, 0), None]
