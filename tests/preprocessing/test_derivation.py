import json

import mne
import numpy as np
import pytest

from saad_dl import UserError
from saad_dl.data.io.channels import BIOSEMI_64, make_channels
from saad_dl.preprocessing.derivation import Derivation, derive

NAMES = [*BIOSEMI_64, "M1", "M2", "HEOG"]
CHANNELS = make_channels(NAMES)
DATA = np.random.default_rng(0).standard_normal((67, 50))


def derived(select, reference, channels=CHANNELS):
    derivation = derive(channels, select, reference)
    return derivation, derivation.apply(DATA[derivation.rows_in(NAMES, "data")])


@pytest.mark.parametrize("ours, theirs", [("average", list(BIOSEMI_64)), ("cz", ["Cz"]), ("mastoids", ["M1", "M2"])])
def test_references_equal_mnes(ours, theirs):
    raw = mne.io.RawArray(DATA.copy(), mne.create_info(NAMES, 100, "eeg"), verbose="error")
    expected = raw.set_eeg_reference(theirs, verbose="error").get_data()[:64]
    np.testing.assert_allclose(derived("all", ours)[1], expected, atol=1e-12)


def test_without_mastoids_the_average_serves():
    np.testing.assert_allclose(derived("all", "mastoids", CHANNELS[:64])[1], derived("all", "average")[1])


def test_ear_set_has_four_channels_per_ear_that_share_nothing_with_the_other():
    derivation, data = derived("ear", "average")
    left, right = derivation.references
    assert set(left) == {"FT7", "T7", "TP7", "P7", "P9"} and set(right) == {"FT8", "T8", "TP8", "P8", "P10"}
    assert len(data) == np.linalg.matrix_rank(data) == 8
    own = DATA[[NAMES.index(name) for name in left]]
    np.testing.assert_allclose(data[:4], (own - own.mean(axis=0))[:4], atol=1e-12)


def test_named_sets():
    names = {key: derived(key, "average")[0].outputs for key in ("all", "32", "central", "eog", "frontal")}
    assert names["all"] == list(BIOSEMI_64) and names["eog"] == ["HEOG"] and names["frontal"] == ["AF7", "AF8"]
    assert set(names["32"]) == set(mne.channels.make_standard_montage("biosemi32").ch_names)
    assert len(names["central"]) == 38 and "Cz" in names["central"] and not {"T7", "C5", "P10"} & {*names["central"]}


def test_a_list_takes_any_spelling_and_two_channels_do_not_mirror_each_other():
    derivation, data = derived(["c3", "T4"], "average")
    assert derivation.outputs == ["C3", "T8"] and np.linalg.matrix_rank(data) == 2


def test_missing_channels_are_named():
    with pytest.raises(UserError, match="lack C33"):
        derive(CHANNELS, ["C33"], "none")
    with pytest.raises(UserError, match="no EOG"):
        derive(CHANNELS[:64], "eog", "none")
    with pytest.raises(UserError, match=r"new\.edf lacks 2 .* Fp1, AF7"):
        derive(CHANNELS, "all", "none").rows_in(NAMES[2:], "new.edf")


def test_round_trip_through_json():
    derivation = derive(CHANNELS, "ear", "average", with_eog=True)
    assert Derivation.from_plain(json.loads(json.dumps(derivation.to_plain()))) == derivation


def test_a_named_eye_channel_stays_out_of_the_average():
    data = derived(["C3", "Cz", "C4", "HEOG"], "average")[1]
    np.testing.assert_allclose(data[:3].sum(axis=0), 0, atol=1e-12)
    np.testing.assert_array_equal(data[3], DATA[-1])
