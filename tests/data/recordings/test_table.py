import datetime

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from saad_dl.data.io.tables import MAX_ROWS, parse_number
from saad_dl.data.recordings.table import Row, read_table
from saad_dl.errors import UserError

TEXT = (
    "file,subject,label,trial,start_s,stop_s,story\n"
    "a b.edf,007,left,1,0,90.5,Märchen\n"
    "a b.edf,007,right,2,90.5,120,café\n"
)
EXPECTED = [
    Row(0, "a b.edf", "007", "left", "1", 0, 90.5, "Märchen"),
    Row(0, "a b.edf", "007", "right", "2", 90.5, 120, "café"),
]
SAVED_OTHERWISE = {
    "plain": TEXT.encode(),
    "tabs": TEXT.replace(",", "\t").encode(),
    "semicolons and decimal commas": TEXT.replace(",", ";").replace("90.5", "90,5").encode(),
    "quoted decimal commas": TEXT.replace("90.5", '"90,5"').encode(),
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.encode("utf-16"),
    "utf-16 without a mark": TEXT.encode("utf-16-be"),
    "windows": TEXT.replace("\n", "\r\n").encode("cp1252"),
    "old mac lines": TEXT.replace("\n", "\r").encode(),
    "title": f"sep=,\nStudy 3; pilot, by subject\n\n{TEXT}".encode(),
    "empty rows": TEXT.replace("\n", "\n\n,,,\n").encode(),
    "spaces": TEXT.replace(",", " ,\xa0 ").encode(),
    "letter case": TEXT.replace("left", "L").replace("right", "Right.").replace("start_s", "Start (s)").encode(),
    "column order": "\n".join(",".join(line.split(",")[::-1]) for line in TEXT.splitlines()).encode(),
    "clock times": TEXT.replace("90.5", "1:30.5").replace("120", "00:02:00").encode(),
    "floats for codes": TEXT.replace(",1,", ",1.0,").encode(),
    "protected zeros": TEXT.replace("007", '="007"').encode(),
    "control characters": TEXT.replace("left", "\u200bleft\0").encode(),
    "concatenated twice": (TEXT + TEXT).encode(),
}


def read(tmp_path, content, **options):
    (tmp_path / "trials.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(tmp_path / "trials.csv", **options)


@pytest.mark.parametrize("form", SAVED_OTHERWISE)
def test_a_table_saved_another_way_reads_the_same(tmp_path, form):
    assert read(tmp_path, SAVED_OTHERWISE[form]) == EXPECTED


def test_a_workbook_reads_as_its_cells_show(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("Trials")
    sheet.append(["Study 3"])
    sheet.append(TEXT.splitlines()[0].split(","))
    sheet.append(["a b.edf", 7, "left", 1, 0, datetime.time(0, 1, 30, 500_000), "Märchen"])
    sheet.append([None, "007", "right", 2.0, 90.5, datetime.time(2, 0), "café"])
    sheet["B3"].number_format, sheet["F4"].number_format = "000", "h:mm"
    sheet.merge_cells("A3:A4")
    path = tmp_path / "trials.xlsx"
    book.save(path)
    assert read_table(path) == EXPECTED

    book.copy_worksheet(sheet)["E4"] = "=F3"
    book.save(path)
    with pytest.raises(UserError, match=r"data\.sheet"):
        read_table(path)
    assert read_table(path, sheet="trials") == EXPECTED
    with pytest.raises(UserError, match="line 4: start_s holds the formula"):
        read_table(path, sheet=3)


def test_thousands_points_typed_into_a_workbook_are_no_decimals(tmp_path):
    book = openpyxl.Workbook()
    for row in (["file", "subject", "label", "start_s", "stop_s"], ["a.edf", "S1", "left", "0,5", "1.200"]):
        book.active.append(row)
    book.save(tmp_path / "trials.xlsx")
    with pytest.raises(UserError, match="may mean 1200"):
        read_table(tmp_path / "trials.xlsx")


def test_a_guessed_code_page_is_reported_and_can_be_set(tmp_path, caplog):
    content = TEXT.replace("café", "řeka").encode("cp1250")
    assert read(tmp_path, content, encoding="cp1250")[1].story == "řeka"
    assert not caplog.text
    read(tmp_path, content)
    assert "data.encoding" in caplog.text


def test_a_mistyped_side_is_reported(tmp_path, caplog):
    read(tmp_path, TEXT.replace("right", "rigth"))
    assert "rigth look mistyped" in caplog.text


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (TEXT.splitlines()[0], "no rows"),
        (TEXT.replace("label", "lable"), "no column label. Did you mean 'lable'"),
        (TEXT.replace("start_s", "start_ms"), "Did you mean 'start_s'"),
        (TEXT.replace("story", "Label"), "two columns for label"),
        (TEXT.replace("right", ""), "line 3: no label"),
        (TEXT.replace("120", "soon"), "line 3: stop_s 'soon' is not a time"),
        (TEXT.replace("120", "inf"), "line 3: stop_s 'inf' is not a time"),
        (TEXT.replace("120", '"1,200"'), "line 3: stop_s '1,200' may mean 1200"),
        (TEXT.replace("120", "80"), "line 3: stop_s 80 must come after"),
        (TEXT.replace(",0,", ",-1,"), "line 2: start_s -1 is negative"),
        (TEXT.replace("90.5", "90,5"), "line 2: 8 cells stand under 7 headings"),
        (TEXT.replace("Märchen", '"Märchen'), "line 2: .* never closed"),
        (TEXT.encode() + b"\xe9", "line 4: a character is not UTF-8"),
        (b"\xd0\xcf\x11\xe0", "Save it as xlsx"),
        (b"PK\x03\x04", "as an xlsx workbook"),
        (bytes(range(256)), "trials.csv"),
    ],
)
def test_a_faulty_table_is_refused_with_line_and_cause(tmp_path, content, message):
    with pytest.raises(UserError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize("name", ["a.edf", "a_raw.fif.gz", "A.VHDR"])
def test_a_recording_in_the_tables_place_is_named(tmp_path, name):
    with pytest.raises(UserError, match=r"is a recording. Give it as data\.root"):
        read_table(tmp_path / name)


def test_a_table_past_the_limit_is_refused(tmp_path):
    with pytest.raises(UserError, match="50,000 rows"):
        read(tmp_path, "file,subject,label\n" + "a,1,L\n" * (MAX_ROWS + 1))


@given(st.integers(0, 10**7), st.sampled_from(".,"))
def test_a_time_is_the_same_in_every_notation(milliseconds, mark):
    whole, fraction = divmod(milliseconds, 1000)
    for text in (f"{whole}", f"{whole // 60}:{whole % 60:02}", str(datetime.timedelta(seconds=whole))):
        assert parse_number(f"{text}{mark}{fraction:03}", {mark}, clock=True) == milliseconds / 1000
