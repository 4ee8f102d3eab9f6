import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from saad_dl.data.dtu import find_cuts, read_dtu, read_rows
from saad_dl.errors import UserError
from tests.data import layouts
from tests.data.layouts import DTU_ROWS, cell, save_mat

SIDES = {"1": "right", "3": "left", "4": "left", "5": "right", "6": "left", "7": "right"}


@pytest.fixture(scope="module")
def dtu(tmp_path_factory):
    """Trials of the real length at a low rate."""
    root = tmp_path_factory.mktemp("dtu")
    return root, layouts.write_dtu(root, duration_s=50, sfreq=32)


def save_table(root, rows=DTU_ROWS, subject=1):
    expinfo = layouts.dtu_expinfo(layouts.dtu_table(rows), "struct")
    save_mat(root / f"S{subject}_expinfo.mat", {"expinfo": expinfo})


def test_trials_are_fifty_seconds_from_the_one_based_onset(dtu, caplog):
    for trial in read_dtu(dtu[0]):
        assert trial.last_s == trial.stretches[0].stop_s == 50
        np.testing.assert_allclose(trial.load_signal(), dtu[1][trial.key][:, :72].T / 1e6)
    assert not caplog.messages


def test_the_table_gives_side_talker_story_and_room(dtu):
    trials = read_dtu(dtu[0])
    assert {trial.name: trial.stretches[0].label for trial in trials} == SIDES
    trial = trials[1]
    assert (trial.speaker, trial.story, trial.condition) == (
        "marianne",
        "marianne_story1",
        "mild_reverberation",
    )
    assert trial.audio == ("aske_story1_trial_3", "marianne_story1_trial_3")
    assert (trial.stretches[0].azimuth_deg, trial.talkers_deg) == (-60, (-60, 60))


def test_exg1_is_the_right_mastoid_and_status_is_dropped(dtu):
    trial = read_dtu(dtu[0])[0]
    assert (len(trial.ch_names()), trial.ch_names("mastoid")) == (64, ["M2", "M1"])
    assert trial.ch_names("eog") == layouts.EXG[2:]


def test_speech_follows_the_attended_talker_to_their_side(tmp_path):
    layouts.write_dtu(tmp_path, sfreq=64, audio=True, form="struct")
    male_right, alone, female_left = read_dtu(tmp_path, single_talker=True)[:3]
    assert [{p.label: p.source.stem for p in t.load_speech()} for t in (male_right, alone, female_left)] == [
        {"left": "marianne_story1_trial_1", "right": "aske_story1_trial_1"},
        {"left": "dss"},
        {"left": "marianne_story1_trial_3", "right": "aske_story1_trial_3"},
    ]
    assert (alone.condition, alone.talkers_deg, alone.speech_labels) == ("single_talker", (-60,), ("left",))


def test_a_stray_code_in_place_of_an_end_marker_is_flagged_and_starts_no_trial(tmp_path, caplog):
    data = layouts.dtu_raw(duration_s=50, sfreq=32)
    events = data["event"]["eeg"]
    # The stray 192 is also the onset code of the next trial.
    events["sample"][5], events["value"][5, 0] = events["sample"][4] + round(19.6 * 32), 192
    expinfo = layouts.dtu_expinfo(layouts.dtu_table(), "struct")
    save_mat(tmp_path / "S8.mat", {"data": data | {"eeg": cell([data["eeg"]])}, "expinfo": expinfo})
    trials = read_dtu(tmp_path)
    assert [trial.n_times for trial in trials] == [1600] * 6
    np.testing.assert_allclose(trials[2].load_signal()[:, 0], data["eeg"][events["sample"][6, 0] - 1, :72] / 1e6)
    assert caplog.messages == ["DTU: some trials have no end marker and may have been aborted (S8 trial 3)."]


@given(st.lists(st.tuples(st.sampled_from([192, 141]), st.booleans(), st.booleans()), min_size=1, max_size=8))
def test_onsets_survive_repeated_codes_stray_events_and_missing_ends(plan):
    starts, events = [30_000 * n + 7 for n in range(len(plan))], []
    for start, (code, stray, ended) in zip(starts, plan, strict=True):
        events += [(start, code)] + [(start + 10_035, 192)] * stray + [(start + 25_597, 191)] * ended
    cuts = find_cuts([code for code, *_ in plan], events, 512, starts[-1] + 30_000)
    assert [(cut.start, cut.stop, cut.flaw is None) for cut in cuts] == [
        (start, start + 25_600, ended) for start, (*_, ended) in zip(starts, plan, strict=True)
    ]


def test_a_stray_code_just_before_its_trial_is_skipped():
    assert find_cuts([192], [(0, 192), (900, 192), (26_497, 191)], 512, 30_000) == [(900, 26_500, None)]


def test_a_trial_that_was_broken_off_ends_where_the_next_begins():
    cuts = find_cuts([141, 192], [(0, 141), (10_000, 192), (35_597, 191)], 512, 40_000)
    assert [cut[:2] for cut in cuts] == [(0, 10_000), (10_000, 35_600)]


def test_an_onset_that_is_not_among_the_events_is_refused(tmp_path):
    layouts.write_dtu(tmp_path, sfreq=64, form="struct")
    save_table(tmp_path, [*DTU_ROWS, DTU_ROWS[0]])
    with pytest.raises(UserError, match=r"S1\.mat.*lack the onset of trial 8, code 160"):
        read_dtu(tmp_path)


def test_a_stray_side_is_refused(tmp_path):
    layouts.write_dtu(tmp_path, sfreq=64, rows=[DTU_ROWS[0], (3, 1, 1, 2, 141)])
    with pytest.raises(UserError, match=r"row 2 of expinfo, attend_lr is 3; known are 1 \(left\), 2 \(right\)"):
        read_dtu(tmp_path)


def test_unusual_onset_codes_are_reported(tmp_path, caplog):
    layouts.write_dtu(tmp_path, sfreq=64, rows=[(1, 1, 1, 2, 160)], form="struct")
    assert read_dtu(tmp_path)[0].stretches[0].label == "left"
    assert "onset codes are not the usual ones" in caplog.text


@pytest.mark.parametrize("version", ["v5", "v7.3"])
def test_preprocessed_sides_come_from_the_table_not_from_the_events(tmp_path, version):
    data = layouts.write_dtu_preprocessed(tmp_path, version=version)
    layouts.write_dtu(tmp_path, sfreq=32)
    assert read_dtu(tmp_path)[0].sfreq == 32
    trials = read_dtu(tmp_path, signals="preprocessed")
    assert {trial.name: trial.stretches[0].label for trial in trials} == SIDES
    for position, trial in enumerate(trials):
        assert (trial.sfreq, trial.ch_names("mastoid")) == (64, ["M2", "M1"])
        np.testing.assert_allclose(trial.load_signal(), data["eeg"][0, position].T / 1e6)
        assert [piece.label for piece in trial.load_speech()] == ["left", "right"]
        for piece in trial.load_speech():
            stored = data["wavA" if piece.label == SIDES[trial.name] else "wavB"][0, position]
            np.testing.assert_array_equal(piece.source, stored[:, 0])


def test_preprocessed_files_alone_give_no_sides(tmp_path):
    layouts.write_dtu_preprocessed(tmp_path)
    with pytest.raises(UserError, match=r"talker's sex.*S1\.mat from EEG\.zip"):
        read_dtu(tmp_path)
    save_table(tmp_path)
    assert {trial.name: trial.stretches[0].label for trial in read_dtu(tmp_path)} == SIDES


@pytest.mark.parametrize("rows", [DTU_ROWS[:-1], DTU_ROWS[::-1]])
def test_a_table_that_does_not_fit_the_preprocessed_talkers_is_refused(tmp_path, rows):
    layouts.write_dtu_preprocessed(tmp_path)
    save_table(tmp_path, rows)
    with pytest.raises(UserError, match="so the sides are unknown"):
        read_dtu(tmp_path)


def test_the_unended_trial_is_flagged_in_the_preprocessed_files_too(tmp_path, caplog):
    rows = [DTU_ROWS[1]] * 45 + [DTU_ROWS[0]]
    layouts.write_dtu_preprocessed(tmp_path, subject=8, rows=rows)
    save_table(tmp_path, rows, subject=8)
    assert [trial.name for trial in read_dtu(tmp_path)] == ["46"]
    assert "aborted (S8 trial 46)" in caplog.text


@pytest.mark.parametrize("form", ["old table", "new table", "old table in v7.3", "writetable"])
def test_every_form_of_expinfo_gives_the_same_rows(tmp_path, form):
    save_table(tmp_path, DTU_ROWS)
    if form == "writetable":
        pd.DataFrame(layouts.dtu_table()).to_csv(path := tmp_path / "S1.csv", index=False, float_format="%g")
    else:
        table = {"expinfo": layouts.dtu_expinfo(layouts.dtu_table())}
        path = save_mat(tmp_path / "S1.mat", table, "v7.3" if "7.3" in form else "v5", new_tables="new" in form)
    assert read_rows(path) == read_rows(tmp_path / "S1_expinfo.mat")


def test_a_csv_file_gives_the_sides_unless_it_holds_something_else(tmp_path):
    layouts.write_dtu_preprocessed(tmp_path, duration_s=1)
    (tmp_path / "S1.csv").write_text("Fp1,AF7\n1,2\n")
    with pytest.raises(UserError, match=r"does not say which side.*S1\.csv"):
        read_dtu(tmp_path)
    pd.DataFrame(layouts.dtu_table()).to_csv(tmp_path / "S1.csv", index=False, float_format="%g")
    assert {trial.name: trial.stretches[0].label for trial in read_dtu(tmp_path)} == SIDES
