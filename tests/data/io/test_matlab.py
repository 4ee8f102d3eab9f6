import sys

import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st

from saad_dl.data.io import matlab
from saad_dl.errors import UserError
from tests.data.layouts import cell, dtu_expinfo, dtu_table, save_mat, struct_array

both_versions = pytest.mark.parametrize("version", ["v5", "v7.3"])


@both_versions
def test_values_do_not_depend_on_how_they_were_saved(tmp_path, version):
    variables = {
        "row": cell(["België", "b"]),
        "column": cell(["België", "b"], (2, 1)),
        "wrapped": cell([cell([cell(["België", "b"])])]),
        "structs": struct_array([{"a": 1, "b": "x"}, {"a": 2, "b": ""}]),
        "cells": cell([{"a": 1, "b": "x"}, {"a": 2, "b": np.zeros((0, 0))}]),
        "lists": {"a": cell([1, 2]), "b": cell(["x", "y"])},
        "flag": np.bool_(True),
    }
    assert matlab.read_mat(save_mat(tmp_path / "a.mat", variables, version)) == {
        **dict.fromkeys(("row", "column", "wrapped"), ["België", "b"]),  # noqa: RUF024
        **dict.fromkeys(("structs", "cells"), [{"a": 1, "b": "x"}, {"a": 2, "b": None}]),  # noqa: RUF024
        "lists": {"a": [1, 2], "b": ["x", "y"]},
        "flag": 1,
    }


@both_versions
def test_arrays_keep_matlabs_orientation_and_narrow_integers_widen(tmp_path, version):
    matrix = np.arange(6.0).reshape(3, 2)
    variables = {"matrix": matrix, "narrow": np.array([[200], [100]], np.uint8)}
    read = matlab.read_mat(save_mat(tmp_path / "a.mat", variables, version))
    np.testing.assert_array_equal(read["matrix"], matrix)
    assert (read["narrow"] * 2).tolist() == [400, 200]


@both_versions
def test_version_bytes_decide_not_the_header_text(tmp_path, version):
    path = save_mat(tmp_path / "a.mat", {"x": 3}, version)
    lie = b"MATLAB 7.3 MAT-file" if version == "v5" else b"MATLAB 5.0 MAT-file"
    path.write_bytes(lie + path.read_bytes()[len(lie) :])
    assert matlab.read_mat(path) == {"x": 3}


@given(st.sets(st.from_regex(r"[a-z][a-z_]{0,30}", fullmatch=True), max_size=4), st.booleans(), st.integers(1, 4))
def test_variable_names_are_scipys(tmp_path_factory, names, compressed, n_axes):
    path = tmp_path_factory.mktemp("names") / "a.mat"
    scipy.io.savemat(path, dict.fromkeys(names, np.ones((2,) * n_axes)), do_compression=compressed)
    assert matlab.variable_names(path) == [name for name, *_ in scipy.io.whosmat(path)]


@both_versions
@pytest.mark.parametrize("kept", [0, 0.002, 0.5, 0.999])
def test_a_cut_off_file_is_named(tmp_path, version, kept):
    path = save_mat(tmp_path / "a.mat", {"x": np.random.default_rng(0).random((80, 80))}, version)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(UserError, match=r"a\.mat is (damaged|not a MAT file).*again"):
        matlab.read_mat(path)


def test_damage_inside_a_compressed_variable_is_named(tmp_path):
    path = tmp_path / "a.mat"
    scipy.io.savemat(path, {"x": np.random.default_rng(0).random(5000)}, do_compression=True)
    content = path.read_bytes()
    path.write_bytes(content[:20000] + bytes(100) + content[20100:])
    with pytest.raises(UserError, match=r"a\.mat is damaged"):
        matlab.read_mat(path)


@both_versions
@pytest.mark.parametrize("form", ["table", "struct", "columns"])
@pytest.mark.parametrize("n_rows", [1, 3])
def test_a_table_reads_alike_in_every_form(tmp_path, version, form, n_rows):
    table = dtu_table()[:n_rows]
    path = save_mat(tmp_path / "a.mat", {"data": 1, "expinfo": dtu_expinfo(table, form)}, version)
    assert sorted(matlab.variable_names(path)) == ["data", "expinfo"]
    assert matlab.read_table(path, "expinfo") == [{k: v or None for k, v in row.items()} for row in table]


def test_a_table_without_its_decoder_gives_the_install_command(tmp_path, monkeypatch):
    path = save_mat(tmp_path / "a.mat", {"expinfo": dtu_expinfo(dtu_table())})
    monkeypatch.setitem(sys.modules, "matio", None)
    with pytest.raises(UserError, match=r"pip install '\.\[dtu\]'"):
        matlab.read_table(path, "expinfo")


def test_an_object_that_is_no_table_says_how_to_convert_it(tmp_path):
    import matio

    path = tmp_path / "S1.mat"
    matio.save_to_mat(str(path), {"expinfo": np.array([["2020-01-01"]], "datetime64[ms]")}, version="v7")
    with pytest.raises(UserError, match=r"cannot be decoded.*table2struct.*S1_expinfo\.mat"):
        matlab.read_table(path, "expinfo")


def test_files_written_by_matlab_read_as_scipy_reads_them(real_data):
    path = real_data / "two_talkers" / "Subject1_sample" / "1_1.mat"
    np.testing.assert_array_equal(matlab.read_mat(path)["eeg"], scipy.io.loadmat(path)["eeg"])
