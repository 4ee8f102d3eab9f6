import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import griddata

from saad_dl.data.io.channels import BIOSEMI_64, standard_position
from saad_dl.features.topomaps import band_power, pixel_grid, project, topomaps

POSITIONS = np.array([standard_position(name) for name in BIOSEMI_64])
SPHERE = np.array(list(mne.channels.make_standard_montage("biosemi64").get_positions()["ch_pos"].values()))


@given(st.integers(0, 1000), st.sampled_from([64, 40, 24]))
def test_maps_equal_griddata_inside_the_hull_and_are_zero_outside(seed, n_chans):
    rng = np.random.default_rng(seed)
    positions, values = POSITIONS[rng.permutation(64)[:n_chans]], rng.standard_normal(n_chans)
    points = project(positions)
    expected = griddata(points, values, pixel_grid(points), method="cubic", fill_value=0)
    np.testing.assert_allclose(topomaps(values, positions), expected, rtol=0, atol=1e-5)


def test_projection_keeps_angles_from_the_vertex():
    points = dict(zip(BIOSEMI_64, project(SPHERE + np.array([0, 0.02, 0.04])), strict=True))
    np.testing.assert_allclose(points["Cz"], 0, atol=1e-6)
    np.testing.assert_allclose(np.degrees([points["C3"], points["Fpz"]]), [[-46, 0], [0, 92]], atol=0.01)


def test_biosemi_64_covers_740_pixels():
    assert np.count_nonzero(topomaps(np.ones(64), SPHERE)) == 740


@pytest.mark.parametrize("name, row, column", [("F3", -1, -1), ("F4", -1, 1), ("P3", 1, -1), ("P4", 1, 1)])
def test_left_is_left_and_the_nose_is_up(name, row, column):
    image = topomaps(np.eye(64)[BIOSEMI_64.index(name)], POSITIONS)
    peak = np.array(np.unravel_index(image.argmax(), image.shape))
    assert np.sign(peak - 15.5).tolist() == [row, column]


def test_two_electrodes_share_the_map():
    image = topomaps(np.array([1.0, 2.0]), np.array([standard_position("C3"), standard_position("C4")]))
    assert (image[:, 0] == 1).all() and (image[:, -1] == 2).all()


@pytest.mark.parametrize("n_times, n_fft", [(70, 70), (7, 7), (350, 350), (5, 20)])
def test_power_is_the_untapered_ffts(n_times, n_fft):
    x = np.random.default_rng(0).standard_normal((3, n_times))
    hz = np.fft.rfftfreq(n_fft, 1 / 70).round(6)
    expected = (np.abs(np.fft.rfft(x, n_fft)) ** 2)[:, (hz >= 8) & (hz <= 13)].mean(axis=1) / n_times
    np.testing.assert_allclose(band_power(x, 70), expected)
