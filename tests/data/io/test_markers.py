import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from saad_dl.data import read_bids, read_recordings, trials_from_raw
from saad_dl.data.io.markers import trigger_onsets, triggers_of
from saad_dl.errors import UserError
from saad_dl.splits import leave_trial_out
from tests.data.files import write_edf_plus_d
from tests.data.layouts import write_tsv

SIDES = {"T1": "left", "T2": "right"}
CODES = {1: "left", 2: "right"}
EEG = np.random.default_rng(0).normal(0, 1e-5, (3, 1000))


def make_raw(notes=(), triggers=None, eeg=EEG):
    triggers = triggers or {}
    info = mne.create_info(["C3", "C4", "Cz", *triggers], 100, ["eeg"] * 3 + ["stim"] * len(triggers))
    raw = mne.io.RawArray(np.vstack([eeg, *triggers.values()]), info, verbose="error")
    return raw.set_annotations(mne.Annotations(*zip(*notes, strict=True))) if notes else raw


def pulses(codes):
    channel = np.zeros(1000)
    for sample, code in codes.items():
        channel[sample : sample + 3] = code
    return channel


def times(trial):
    return [(round(s.start_s, 4), round(s.stop_s, 4), s.label) for s in trial.stretches]


def bids_path(root, suffix, rows):
    write_tsv(root / "sub-01/eeg/sub-01_task-a_events.tsv", rows)
    return root / f"sub-01/eeg/sub-01_task-a_eeg{suffix}"


def save(raw, path):
    raw.save(path, verbose="error") if path.suffix == ".fif" else raw.export(path, verbose="error")


@pytest.mark.parametrize("suffix", [".fif", ".vhdr", ".edf", ".set"])
def test_joins_and_bad_times_survive_every_format_and_reader(tmp_path, suffix):
    halves = [
        make_raw([(1, 4, "T1"), (2, 1, "BAD_blink")], eeg=EEG[:, :500]),
        make_raw([(0, 4, "T2")], eeg=EEG[:, 500:]),
    ]
    raw = mne.concatenate_raws(halves)
    raw.annotations.append(7, 0, "boundary")
    rows = [{"onset": 1, "duration": 4, "trial_type": "left"}, {"onset": 5, "duration": 4, "trial_type": "right"}]
    save(raw, path := bids_path(tmp_path, suffix, rows))
    (tmp_path / "trials.csv").write_text(f"file,subject,label,start_s,stop_s\n{path},1,left,1,5\n{path},1,right,5,9")
    for (trial,) in (
        trials_from_raw(raw, SIDES),
        trials_from_raw(mne.io.read_raw(path, verbose="error"), SIDES),
        read_recordings(root=tmp_path, events=SIDES),
        read_recordings(table=tmp_path / "trials.csv"),
        read_bids(tmp_path, trial_by="file"),
    ):
        assert times(trial) == [(1, 2, "left"), (3, 5, "left"), (5, 7, "right"), (7, 9, "right")]
        assert trial.seams_s == (5, 7)


@pytest.mark.parametrize(
    ("text", "seams_s", "resumes_s"),
    [
        *((text, (4,), 4) for text in ("boundary", "New Segment/", "DC Correction/", "-99", "break cnt", "32766")),
        ("Comment/EDGE boundary", (4,), 4),
        ("BAD_ACQ_SKIP", (4, 6), 6),
        ("Bad Interval/Bad Min-Max", (), 6),
        ("Comment/BAD_move", (), 6),
    ],
)
@pytest.mark.parametrize("column", ["trial_type", "value"])
def test_each_programs_mark_means_the_same_in_a_recording_and_in_events_tsv(tmp_path, text, seams_s, resumes_s, column):
    # A boundary's duration is that of what was cut out.
    rows = [{"onset": 1, "duration": 0, "trial_type": "left"}, {"onset": 4, "duration": 2, column: text}]
    save(make_raw(), bids_path(tmp_path, ".fif", rows))
    for (trial,) in (read_bids(tmp_path), trials_from_raw(make_raw([(1, 9, "T1"), (4, 2, text)]), SIDES)):
        assert (times(trial), trial.seams_s) == ([(1, 4, "left"), (resumes_s, 10, "left")], seams_s)


def test_the_first_segment_and_an_edf_files_padding_are_no_seams(tmp_path):
    with pytest.warns(RuntimeWarning, match="equal-length"):
        make_raw([(0, 0, "New Segment/"), (1, 8, "T1")], eeg=EEG[:, :950]).export(tmp_path / "S1.edf")
    assert read_recordings(root=tmp_path, events=SIDES)[0].seams_s == ()


def test_biosemis_flag_for_a_new_epoch_is_a_seam():
    status = pulses({100: 1}) + (1 << 20)
    status[:50] += 1 << 16
    status[400:450] += 1 << 16
    (trial,) = trials_from_raw(make_raw(triggers={"Status": status}), {1: "left"}, duration_s=5)
    assert (times(trial), trial.seams_s) == ([(1, 4, "left"), (4, 6, "left")], (4,))


@pytest.mark.parametrize("suffix", [".edf", ".bdf"])
def test_edf_plus_d_annotations_move_to_the_joined_samples(tmp_path, suffix):
    notes = [(1.25, 2, "T1"), (16.25, 2, "T2"), (18.25, 3.5, "T1"), (19.25, 1, "BAD_x")]
    rows = [{"onset": t - 0.25, "duration": d, "trial_type": SIDES.get(x, x)} for t, d, x in notes]
    path = bids_path(tmp_path, suffix, rows)
    write_edf_plus_d(path, 1e6 * EEG, 100, [0.25 + n + 12 * (n >= 4) for n in range(10)], notes)
    raw = mne.io.read_raw(path, verbose="error")
    for (trial,) in (
        read_recordings(root=tmp_path, events=SIDES),
        trials_from_raw(raw, SIDES),
        read_bids(tmp_path, trial_by="file"),
    ):
        assert times(trial) == [(1, 3, "left"), (4, 6, "right"), (6, 7, "left"), (8, 9.5, "left")]
        assert trial.seams_s == (4,)
        np.testing.assert_allclose(trial.load_signal(), EEG, atol=1e-7)
    (cropped,) = trials_from_raw(raw.copy().crop(3.5, 5.49), SIDES)
    assert (times(cropped), cropped.seams_s) == ([(0.5, 2, "right")], (0.5,))
    (cropped,) = trials_from_raw(raw.copy().crop(2, 4.49), SIDES)
    assert times(cropped) == [(0, 1, "left"), (2, 2.5, "right")]
    (own,) = trials_from_raw(raw.copy().set_annotations(mne.Annotations([2], [7], ["T2"])), SIDES)
    assert times(own) == [(2, 4, "right"), (4, 9, "right")]
    with pytest.raises(UserError, match="each file on its own"):
        trials_from_raw(mne.concatenate_raws([raw, raw.copy()]), SIDES)


@given(st.lists(st.tuples(*[st.integers(1, 255)] * 3, st.integers(2, 5)), min_size=1, max_size=8))
def test_bits_that_switch_a_sample_apart_give_the_events_of_mne(events):
    channel = np.zeros(1000)
    for number, (code, early, late, length) in enumerate(events):
        channel[10 + 20 * number :][: length + 2] = [code & early, *[code] * length, code & late]
    raw = make_raw(triggers={"STI 014": channel, "STI 001": 5 * (channel % 2)})
    expected = mne.find_events(raw, min_duration=0.015, verbose="error")
    assert [(round(100 * t), int(text)) for t, _, text in triggers_of(raw)] == [(n, code) for n, _, code in expected]


@pytest.mark.parametrize(
    ("codes", "sfreq", "expected"),
    [
        ([0, 1, 0, 2, 0, 2], 100, [(1, 1), (3, 2), (5, 2)]),
        ([0, 1, 3, 1, 0], 100, [(2, 3)]),
        ([0, 1, 2, 0], 100, [(1, 1), (2, 2)]),
        ([0, 3, 3, 1, 1, 1, 0], 100, [(1, 3)]),
        ([0, 1, 1, 17, 17, 17, 0], 2048, [(3, 17)]),
        ([256, 256, 257, 256, 256, 258, 256], 100, [(0, 256), (2, 257), (5, 258)]),
        ([1, 1, 1, 3, 3, 3, 1, 1, 1, 2, 2, 2], 2, [(0, 1), (3, 3), (6, 1), (9, 2)]),
    ],
)
def test_lone_pulses_and_held_codes_are_kept(codes, sfreq, expected):
    assert trigger_onsets(np.array(codes), sfreq) == expected


def test_a_stray_high_bit_is_named_and_masked(tmp_path, caplog):
    codes = {100: 1, 300: 2, 500: 257, 700: 2, 900: 5}
    rows = [{"onset": n / 100, "duration": 1, "value": code} for n, code in codes.items()]
    raw = make_raw(triggers={"TRIG": pulses(codes)})
    save(raw, bids_path(tmp_path, ".fif", rows))
    for read in (
        lambda **mask: trials_from_raw(raw, CODES, duration_s=1, **mask),
        lambda **mask: read_recordings(root=tmp_path, events=CODES, duration_s=1, **mask),
        lambda **mask: read_bids(tmp_path, label_column="value", labels=CODES, trial_by="file", **mask),
    ):
        assert len(read()[0].stretches) == 3
        assert "codes 257 differ" in caplog.text and "data.trigger_mask=255" in caplog.text
        caplog.clear()
        assert times(read(trigger_mask="0xFF")[0])[2] == (5, 6, "left")
        assert "trigger_mask" not in caplog.text
    marked = make_raw([(1, 2, "Stimulus/S 33"), (4, 2, "Stimulus/S 34")])
    with pytest.raises(UserError, match=r"trigger_mask=31"):
        trials_from_raw(marked, CODES)
    assert times(trials_from_raw(marked, CODES, trigger_mask=31)[0]) == [(1, 3, "left"), (4, 6, "right")]
    for mask in (1, 0, "low"):
        with pytest.raises(UserError, match=f"trigger_mask={mask}"):
            trials_from_raw(raw, CODES, trigger_mask=mask)


def test_one_file_can_be_split_by_its_blocks(tmp_path):
    save(make_raw([(1 + 2 * n, 0, f"T{1 + n % 2}") for n in range(4)]), tmp_path / "S1.fif")
    options = {"root": tmp_path, "events": SIDES, "duration_s": 1.5}
    with pytest.raises(UserError, match=r"data\.trial_per_event=true"):
        leave_trial_out(read_recordings(**options))
    trials = read_recordings(**options, trial_per_event=True)
    assert (trials[1].name, times(trials[1]), len(leave_trial_out(trials))) == ("S1-2", [(3, 4.5, "right")], 2)
    np.testing.assert_allclose(trials[1].load_signal(), EEG[:, 300:450], rtol=1e-6)


@pytest.mark.parametrize(("onset", "duration"), [(1000, 1000), (100, 100), (1, 1000)])
def test_an_events_table_in_milliseconds_or_samples_is_refused(tmp_path, onset, duration):
    rows = [{"onset": 4 * n * onset, "duration": 4 * duration, "trial_type": "LR"[n]} for n in range(2)]
    save(make_raw(), bids_path(tmp_path, ".fif", rows))
    with pytest.raises(UserError, match=r"events\.tsv.*lasts 10 s.*milliseconds"):
        read_bids(tmp_path)


def test_a_bids_recording_that_is_declared_epoched_has_a_seam_after_each_epoch(tmp_path):
    save(make_raw(), path := bids_path(tmp_path, ".vhdr", [{"onset": 0, "duration": 10, "trial_type": "left"}]))
    for kind, seams_s in (("continuous", ()), ("epoched", (4, 8))):
        path.with_suffix(".json").write_text(f'{{"RecordingType": "{kind}", "EpochLength": 4}}')
        assert read_bids(tmp_path)[0].seams_s == seams_s


def test_bids_positions_are_those_of_mne_bids_however_the_other_tables_were_saved(tmp_path):
    import mne_bids

    raw = make_raw([(1, 4, "left")]).set_montage("biosemi64")
    raw.info["bads"] = ["C4"]
    path = mne_bids.BIDSPath("01", task="a", datatype="eeg", root=tmp_path)
    mne_bids.write_raw_bids(raw, path, allow_preload=True, format="BrainVision", verbose="error")
    expected = [channel["loc"][:3] for channel in mne_bids.read_raw_bids(path, verbose="error").info["chs"][::2]]
    for table in [*tmp_path.rglob("*_events.tsv"), *tmp_path.rglob("*_channels.tsv")]:
        lines = ['"' + line.replace("\t", '"\t"') + '"' for line in table.read_text("utf-8-sig").splitlines()]
        table.write_text("\r\n".join([*lines, "  "]), "utf-16")
    (trial,) = read_bids(tmp_path)
    assert (trial.ch_names(), times(trial)) == (["C3", "Cz"], [(1, 5, "left")])
    np.testing.assert_allclose([channel.position for channel in trial.channels], expected, atol=1e-9)


def test_what_mne_bids_writes_from_brainvision_lasts_until_the_next_event(tmp_path):
    import mne_bids

    save(
        make_raw([(1, 0.01, "Stimulus/S  1"), (3, 0.01, "New Segment/"), (5, 0.01, "Stimulus/S  2")]),
        tmp_path / "source.vhdr",
    )
    path = mne_bids.BIDSPath("01", task="a", datatype="eeg", root=tmp_path / "set")
    mne_bids.write_raw_bids(mne.io.read_raw(tmp_path / "source.vhdr", verbose="error"), path, verbose="error")
    trials = read_bids(tmp_path / "set", labels={"Stimulus/S  1": "left", "Stimulus/S  2": "right"})
    assert list(map(times, trials)) == [[(1, 3, "left"), (3, 5, "left")], [(5, 10, "right")]]
