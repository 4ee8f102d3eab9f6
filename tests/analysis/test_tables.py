import csv

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from saad_dl.analysis.tables import read_table, write_table
from saad_dl.errors import UserError


@pytest.mark.parametrize("suffix", [".csv", ".parquet"])
def test_round_trip_keeps_text_numbers_and_gaps(tmp_path, suffix):
    table = pd.DataFrame(
        {
            "subject": ["007", "1", "1e3"],
            "trial": ["NA", "nan", ""],
            "condition": ["=1+1", None, "'=x"],
            "other": ["01", "02", "3"],
            "fold": [0, 1, -2],
            "window_s": [1.0, 2.0, 5.0],
            "value": [0.1 + 0.2, np.inf, np.nan],
            "=flag": [True, False, True],
        }
    )
    write_table(table, tmp_path / f"t{suffix}")
    pd.testing.assert_frame_equal(read_table(tmp_path / f"t{suffix}"), table, check_exact=True)


@given(st.lists(st.text("'=+-@ \t\r\n,;\"07é.", max_size=5), min_size=1, max_size=20))
def test_any_text_survives_and_none_is_a_formula(tmp_path, names):
    write_table(pd.DataFrame({"subject": names, "n": 1}), tmp_path / "t.csv")
    assert read_table(tmp_path / "t.csv")["subject"].tolist() == names
    with (tmp_path / "t.csv").open(newline="", encoding="utf-8") as file:
        for cell, _ in csv.reader(file):
            if cell.lstrip().startswith(("=", "+", "-", "@")):
                assert np.isfinite(float(cell))


def test_ordinary_names_and_numbers_are_unchanged(tmp_path):
    write_table(pd.DataFrame({"subject": ["007"], "label": ["-90"], "r": [-0.25]}), tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_text() == "subject,label,r\n007,-90,-0.25\n"


@pytest.mark.parametrize("name", ["broken.parquet", "empty.csv", "missing.csv", "t.txt"])
def test_unreadable_files_are_named(tmp_path, name):
    (tmp_path / "broken.parquet").write_text("x")
    (tmp_path / "empty.csv").touch()
    with pytest.raises(UserError, match=name):
        read_table(tmp_path / name)
