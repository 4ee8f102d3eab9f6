import numpy as np
import pandas as pd
import pytest

from saad_dl.analysis.tables import write_table
from saad_dl.errors import UserError
from saad_dl.evaluation import foreign
from saad_dl.evaluation.foreign import read_predictions
from tests.prediction_tables import make_predictions

PLAIN = "subject,window_s,label,r_left,r_right\n007,0.5,left,0.2,0.1\n007,0.5,right,0.3,-0.1\n"


def read(tmp_path, content, **options):
    (tmp_path / "mine.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_predictions(tmp_path / "mine.csv", **options)


def test_defaults_are_filled_in(tmp_path, caplog):
    table = read(tmp_path, PLAIN)
    assert table.iloc[1, :9].tolist() == ["mine", "007", "1", 0, 0, 0.5, 0.5, "right", "left"]
    assert list(table.columns[9:]) == ["p_left", "p_right", "r_left", "r_right"]
    assert "adjacent windows" in caplog.text
    assert set(read(tmp_path, PLAIN, name="ridge")["model"]) == {"ridge"}


@pytest.mark.parametrize(
    "content",
    [
        PLAIN.replace(",", ";").replace(".", ","),
        PLAIN.replace("0.5", "0.5 s").replace("-", "−"),
        PLAIN.replace(",", "\t").encode("utf-16"),
        PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
        PLAIN.replace("subject,window_s", " Subject ,WindowS").replace("left", "L") + ",,,,\n\n",
    ],
)
def test_the_same_table_saved_another_way(tmp_path, content):
    pd.testing.assert_frame_equal(read(tmp_path, content), read(tmp_path, PLAIN))


@pytest.mark.parametrize("suffix", [".csv", ".parquet"])
def test_our_own_tables_read_back(tmp_path, suffix):
    tables = [make_predictions("=a"), make_predictions("b", classes=("1", "2", "3"), correlations=True)]
    table = pd.concat(tables, ignore_index=True)
    write_table(table, tmp_path / f"t{suffix}")
    pd.testing.assert_frame_equal(read_predictions(tmp_path / f"t{suffix}"), table, check_like=True, check_dtype=False)


def test_matlab_doubles_and_a_single_probability(tmp_path):
    columns = {"subject": 7.0, "window_s": np.float32(0.1), "label": [1.0, 2.0], "p_2": [0.25, 1.0]}
    pd.DataFrame(columns).to_parquet(tmp_path / "t.parquet")
    row = read_predictions(tmp_path / "t.parquet").iloc[0]
    assert row[["subject", "window_s", "label", "predicted", "p_1"]].tolist() == ["7", 0.1, "1", "1", 0.75]


def test_a_subject_has_one_spelling_and_a_total_is_none(tmp_path, caplog):
    rows = [f"null,{subject},1,a,b" for subject in ("S1", "s1", "NA", "Total", "Mean")]
    table = read(tmp_path, "\n".join(["model,subject,window_s,label,predicted", *rows]))
    assert (table["subject"].tolist(), set(table["model"])) == (["S1", "S1", "NA"], {"null"})
    assert "Mean, Total sum up other subjects" in caplog.text


def test_decisions_alone_are_enough(tmp_path):
    assert read(tmp_path, "subject,window_s,label,predicted\n1,1,a,b\n")["p_b"].item() == 1


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no column subject"),
        ("MATLAB 5.0 MAT-file", "writetable"),
        (PLAIN.partition("\n")[0], "no rows"),
        (PLAIN.replace("window_s", "window"), "no column window_s. Did you mean 'window'"),
        (PLAIN.replace("r_right", "R_L"), "two columns for r_left"),
        (PLAIN.replace("0.3", "3"), "line 3 has r_left='3'"),
        (PLAIN.replace("0.3", "NaN"), "line 3 has r_left"),
        (PLAIN.replace(",right,", ",,"), "line 3 has no label"),
        (PLAIN.replace(",right,", ",2,"), "no column r_2"),
        (PLAIN.replace("r_", "p_").replace("-", ""), "sum to 1"),
        (PLAIN.replace("0.5", '"1,500"'), "window_s='1,500'"),
        (PLAIN.replace(",", ";").replace(".", ",").replace("0,5", "1.500"), "window_s='1.500'"),
        (PLAIN + "1,2,3,4,5,6\n", "line 4"),
        ("subject,window_s,label,predicted\n1,1,left,1\n1,1,right,2\n", "left, right, but predicted holds 1, 2"),
        ("subject,window_s,label,predicted\n1,1,0,1\n1,1,1,2\n", "0, 1, but predicted holds 1, 2"),
        ("subject,window_s,label\n1,1,a\n1,1,b\n", "no decisions"),
        ("subject,window_s,start_s,label,predicted\n1,1,0,a,b\n1,1,0,b,b\n", "line 3 repeats"),
    ],
)
def test_faults_are_named(tmp_path, content, message):
    with pytest.raises(UserError, match=rf"mine\.csv.*{message}"):
        read(tmp_path, content)


@pytest.mark.parametrize("limit", ["MAX_ROWS", "MAX_BYTES"])
def test_size_limits(tmp_path, monkeypatch, limit):
    monkeypatch.setattr(foreign, limit, 1)
    with pytest.raises(UserError, match="too large"):
        read(tmp_path, PLAIN)
