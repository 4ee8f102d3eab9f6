"""One rule for the three kinds of table: trial tables, BIDS tables and other tools' predictions."""

import csv
import io

import pytest
from hypothesis import given
from hypothesis import strategies as st

from saad_dl.data.bids import read_bids, read_tsv
from saad_dl.data.io.tables import read_cells
from saad_dl.data.recordings.table import read_table
from saad_dl.errors import UserError
from saad_dl.evaluation.foreign import read_predictions
from tests.data.layouts import write_bids

LABELS = ["left", "right", "left", "right", "müde"]


def event_labels(path):
    return [row["trial_type"] for row in read_tsv(path, ["trial_type"])]


# Each kind's first columns, the cells of row n in them, and how its labels are read.
KINDS = {
    "trials": ("file,subject,label", "{n}.edf,S1", lambda path: [row.label for row in read_table(path)]),
    "events": ("onset,duration,trial_type", "{n},1", event_labels),
    "scores": (
        "subject,window_s,predicted,label",
        "S1,1,{guess}",
        lambda path: read_predictions(path)["label"].tolist(),
    ),
}


def quoted(text):
    return "\n".join(",".join(f'"{cell}"' for cell in line.split(",")) for line in text.splitlines())


@pytest.fixture(params=KINDS)
def read(request, tmp_path):
    header, cells, reader = KINDS[request.param]

    def read(labels=LABELS, notes=("",) * 5, saved=str):
        rows = [f"{cells.format(n=n, guess=LABELS[n])},{labels[n]},{notes[n]}" for n in range(5)]
        content = saved("\n".join([f"{header},notes", *rows, ""]))
        (tmp_path / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return reader(tmp_path / "t.csv")

    read.kind = request.param
    return read


FORMS = {
    "tabs, all quoted": lambda text: quoted(text).replace(",", "\t"),
    "sep line": lambda text: "sep=;\r\n" + text.replace(",", ";"),
    "titles": lambda text: f'Study "3; pilot\n\n% made by MATLAB, R2020a\n{text}',
    "comments": lambda text: text.replace("\n", "\n# after the break, again\n", 3),
    "header as a comment": lambda text: f"# {text}",
    "spaces": lambda text: text.replace(",", " \t ").replace("\n", "\n   \n"),
    "capitals": lambda text: text.replace("label", "Label").replace("trial_type", "Trial Type"),
    "total": lambda text: text + "Total,5,,\n",
    "utf-32": lambda text: text.encode("utf-32"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-le"),
    "short rows": lambda text: text.replace(",\n", "\n"),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_table_saved_another_way_reads_the_same(read, form):
    assert read(saved=FORMS[form]) == LABELS


@pytest.mark.parametrize(
    "notes",
    [
        ["tired", '"', "", '"', ""],
        ["tired", '"', '"', '"', ""],
        ['"tired', "", "", "", ""],
        ['"tired', "", '24"', "", '"a, b"'],
        ['"one, two\nthree, four"', '"say ""no"""', '"\nx"', "", ""],
    ],
)
def test_quotation_marks_in_notes_cost_no_row(read, notes):
    assert read(notes=notes) == LABELS


@pytest.mark.parametrize("cell", ['"', '"left', "''", "〃", "#REF!"])
def test_a_damaged_cell_that_is_used_is_refused(read, cell):
    with pytest.raises(UserError, match=r"t\.csv, line 4: (label|trial_type) holds"):
        read(labels=["left", "right", cell, cell, "müde"])


@pytest.mark.parametrize("cell", ["n/a", "N/A", "NaN", "NA", "#N/A", "<undefined>"])
def test_a_missing_value_is_never_a_class(read, cell):
    labels = [*LABELS[:4], cell]
    if read.kind == "events":
        assert read(labels) == [*LABELS[:4], ""]
    else:
        with pytest.raises(UserError, match=r"line 6.* no label"):
            read(labels)


def test_a_code_page_is_never_guessed_in_silence(read, caplog):
    assert read(saved=lambda text: text.encode("cp1252")) == LABELS
    assert "t.csv is not UTF-8 (line 6)" in caplog.text
    assert ("data.encoding" in caplog.text) == (read.kind == "trials")
    with pytest.raises(UserError, match="a letter that cannot be read"):
        read(saved=lambda text: text.replace("müde", "ťuk").encode("cp1250"))


def test_a_binary_file_is_not_called_bad_text(read):
    with pytest.raises(UserError, match="is no CSV, TSV or xlsx table"):
        read(saved=lambda _: bytes(range(256)) * 4)


def test_events_take_labels_and_numbers_as_trial_tables_do(tmp_path):
    events = [{"onset": 1, "duration": 2, "trial_type": "left", "deg": -30}] * 2
    write_bids(tmp_path, [events[0], events[1] | {"onset": 5, "trial_type": "Left.", "deg": "−30°"}])
    table = next(tmp_path.rglob("*events.tsv"))
    table.write_text(table.read_text(encoding="utf-8").replace("deg", "DEG"), encoding="utf-8")
    stretches = [trial.stretches[0] for trial in read_bids(tmp_path, azimuth_column="deg")]
    assert [(each.label, each.azimuth_deg) for each in stretches] == [("left", -30)] * 2


def test_a_full_row_that_begins_with_a_percent_sign_is_no_comment(tmp_path):
    (tmp_path / "t.csv").write_text("a,b,c\n% a remark\n% correct,2,3\n")
    assert read_cells(tmp_path / "t.csv", len).rows == [(3, ["% correct", "2", "3"])]


def test_dittos_side_by_side_shift_no_column(tmp_path):
    (tmp_path / "t.csv").write_text('a,b,c,d\n1,",",4\n')
    assert read_cells(tmp_path / "t.csv", len).rows == [(2, ["1", '"', '"', "4"])]


WORDS = st.lists(st.text("ab1é", min_size=1, max_size=3), min_size=1, max_size=3)
CELLS = st.builds(str.join, st.sampled_from([" ", ",", ";", "\n", '"', "\t"]), WORDS)


@given(st.lists(st.lists(CELLS, min_size=3, max_size=3), max_size=4), st.sampled_from(",;\t"), st.booleans())
def test_what_the_csv_module_writes_reads_back(tmp_path_factory, rows, delimiter, quote_all):
    text, path = io.StringIO(), tmp_path_factory.getbasetemp() / "written.csv"
    header, rows = list("uvwxyz"), [["1", "2", "3", *row] for row in rows]
    plain = [["0"] * 6] * 9
    writer = csv.writer(text, delimiter=delimiter, quoting=csv.QUOTE_ALL if quote_all else csv.QUOTE_MINIMAL)
    writer.writerows([header, *rows, *plain])
    path.write_text(text.getvalue(), encoding="utf-8", newline="")
    cells = read_cells(path, lambda row: len(set(row) & set(header)))
    assert (cells.header, [row for _, row in cells.rows]) == (header, rows + plain)
