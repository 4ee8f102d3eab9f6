"""Names that look like numbers stay as they were typed."""

import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser
from hypothesis import given
from hypothesis import strategies as st

from saad_dl.cli.overrides import tidy_overrides
from saad_dl.config.compose import compose_settings, flatten
from saad_dl.errors import UserError


def parsed(argument, multirun=False):
    return OverridesParser.create().parse_overrides(tidy_overrides([argument], multirun))[0]


@given(st.lists(st.text("012_.e-", min_size=1, max_size=4), min_size=1, max_size=3))
def test_no_subject_is_read_as_another(names):
    assert list(map(str, parsed(f"data.subjects=[{', '.join(names)}]").value())) == names
    assert str(parsed(f"data.subjects={names[0]}").value()) == names[0]


@pytest.mark.parametrize(
    ("group", "argument", "value"),
    [
        ("data=recordings", "data.subjects=[1_2,1.10,1e3,null,7]", ["1_2", "1.10", "1e3", "null", 7]),
        ("data=recordings", "data.subjects=1.5", "1.5"),
        ("data=recordings", "data.subjects=null", None),
        ("data=recordings", "data.eog_channels=[+1,E2]", ["+1", "E2"]),
        ("data=bids", "data.session=2024_01", "2024_01"),
        ("split=leave_story_speaker_out", "split.test_stories=[1_1,1_2]", ["1_1", "1_2"]),
        ("logger=wandb", "logger.group=0.10", "0.10"),
        ("spread=slurm", "spread.account=2024_17", "2024_17"),
        ("model=cnn", "trainer.max_epochs=1_000", 1000),
    ],
)
def test_every_key_that_takes_names_keeps_them(group, argument, value):
    assert dict(flatten(compose_settings(tidy_overrides([group, argument]))))[argument.partition("=")[0]] == value


def test_markers_keep_their_names_and_plain_codes_stay_numbers():
    settings = compose_settings(tidy_overrides(["data=recordings", "data.events={1_1:left,1.10:2_0}"]))
    assert settings["data"]["events"] == {"1_1": "left", "1.10": "2_0"}
    assert parsed("data.events={1:left,2:right}").value() == {1: "left", 2: "right"}


@pytest.mark.parametrize(
    ("values", "jobs"),
    [("1_2,3", ["1_2", 3]), ("[1_2],[1.10,3]", [["1_2"], ["1.10", 3]]), ("range(1,3)", [1, 2])],
)
def test_a_multirun_still_sweeps(values, jobs):
    swept = parsed(f"data.subjects={values}", multirun=True).sweep_string_iterator()
    assert [OverridesParser.create().parse_overrides([f"key={text}"])[0].value() for text in swept] == jobs


@pytest.mark.parametrize(
    ("line", "complaint"),
    [
        ("subjects: [S1, 1_2]", "1_2 as 12"),
        ("subjects: 010", "010 as 8"),
        ("events: {1.10: left}", "1.10 as 1.1"),
        ("subjects: ['1_2', 02, 1.5, 0]\nduration_s: 1.50", None),
    ],
)
def test_a_name_that_yaml_would_change_is_refused(line, complaint, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "conf/data").mkdir(parents=True)
    (tmp_path / "conf/data/mine.yaml").write_text(f"defaults: [recordings]\n{line}\n")
    if complaint is None:
        assert compose_settings(["data=mine"])["data"]["subjects"] == ["1_2", 2, 1.5, 0]
    else:
        with pytest.raises(UserError, match=f"mine.yaml, line 2: YAML reads {complaint}"):
            compose_settings(["data=mine"])
