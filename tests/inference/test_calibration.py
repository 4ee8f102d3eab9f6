import io
from dataclasses import replace
from functools import cache
from itertools import pairwise

import mne
import numpy as np
import pandas as pd
import pytest

import saad_dl
from saad_dl import UserError, load_decoder
from saad_dl.cli import predict
from saad_dl.preprocessing.alignment import ALIGNED_BY_TEST_SIGNAL
from saad_dl.report.accuracy_figures import by_calibration
from tests.small import fold_windows, raw_of, small_run, small_trials, with_signal

UNSEEN = {"split": "leave_subject_out", "data.n_subjects": 2, "data.attention": 3}
#: The trials of S1, whom fold 0 tests. Each lasts 14 s, and the first two have different sides.
OWN = small_trials(n_subjects=2, attention=3)[:4]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    @cache
    def train(calibration_s=0, calibration="unlabelled", model="pooled_csp"):
        settings = {"split.calibration_s": calibration_s, "split.calibration": calibration, "preprocess.causal": True}
        return small_run(tmp_path_factory.mktemp("run"), model, UNSEEN | settings)

    return train


def p_left(run, trial):
    return run.predictions.query("subject == 'S1' and trial == @trial")["p_left"].to_numpy()


@pytest.mark.slow
def test_aligning_by_the_test_signal_is_declared_and_calibration_is_never_scored(run):
    assert ALIGNED_BY_TEST_SIGNAL in run().info["caveats"]
    assert ALIGNED_BY_TEST_SIGNAL not in run(20).info["caveats"]
    assert [len(p_left(run(20), name)) for name in "1234"] == [0, 8, 14, 14]
    assert [len(p_left(run(20, "labelled"), name)) for name in "1234"] == [0, 0, 14, 14]


def test_with_calibration_a_test_window_does_not_depend_on_other_test_trials():
    others = small_trials(n_subjects=2, attention=3)[4:]
    louder = with_signal(OWN[3], 5 * OWN[3].load_signal(), "louder")
    for calibration_s, same in ((28, True), (0, False)):
        settings = {"split": "leave_subject_out", "split.calibration_s": calibration_s, "preprocess.align": "riemann"}
        tests = [fold_windows("fbcsp", [*OWN[:3], last, *others], settings)[3] for last in (OWN[3], louder)]
        assert np.array_equal(*(test.gather(slice(14)) for test in tests)) == same


def test_a_classical_decoder_trains_on_labelled_calibration():
    settings = {"split": "leave_subject_out", "split.calibration_s": 8, "split.calibration": "labelled"}
    _, train, _, test = fold_windows("fbcsp", small_trials(n_subjects=2), settings)
    assert np.bincount(train.y[train.subjects == "S1"]).tolist() == [7, 7]
    assert not set(test.trials) & set(train.trials[train.subjects == "S1"])


@pytest.mark.parametrize("calibration", ["unlabelled", "labelled"])
def test_a_saved_decoder_calibrates_as_a_run_does_and_keeps_it(run, calibration, tmp_path):
    source = load_decoder(run(), fold=0)
    before = source.predict(OWN[2], subject="S1")
    source.calibrate(OWN, calibration_s=20, calibration=calibration).save(tmp_path)
    table = load_decoder(tmp_path).predict(OWN[2])
    np.testing.assert_allclose(table["p_left"], p_left(run(20, calibration), "3"), atol=1e-5)
    assert np.abs(table["p_left"] - before["p_left"]).max() > 1e-3
    pd.testing.assert_frame_equal(source.predict(OWN[2], subject="S1"), before)


def test_labels_teach_a_newcomer_whose_attention_shows_on_the_other_side(run):
    other = {"left": "right", "right": "left"}
    flipped = [replace(t, stretches=tuple(replace(s, label=other[s.label]) for s in t.stretches)) for t in OWN]
    right = {}
    for calibration in ("unlabelled", "labelled"):
        decoder = load_decoder(run(), fold=0).calibrate(flipped[:2], calibration=calibration)
        right[calibration] = np.mean([decoder.predict(t)["predicted"] == t.stretches[0].label for t in flipped[2:]])
    assert right["unlabelled"] < 0.5 and right["labelled"] > 0.7


@pytest.mark.parametrize("calibration_s", [0, 4.5])
def test_a_stranger_is_streamed_as_predicted_and_from_the_past_alone(run, calibration_s):
    decoder, raw = load_decoder(run()), raw_of(OWN[0])
    offline = decoder.predict(raw, smoothing="forward", calibration_s=calibration_s)
    assert offline["start_s"].tolist() == list(range(5 if calibration_s else 0, 14))
    stream, data = decoder.stream(128, raw.ch_names, calibration_s=calibration_s), raw.get_data()
    cuts = [0, 0, 1, *sorted(np.random.default_rng(0).integers(2, 1280, 20)), 1280]
    streamed = pd.concat([stream.push(data[:, a:b]) for a, b in pairwise(cuts)], ignore_index=True)
    pd.testing.assert_frame_equal(streamed, offline[:-4], atol=1e-4, check_dtype=False)


def test_saad_predict_calibrates(run, command, tmp_path):
    raw = mne.concatenate_raws([raw_of(trial) for trial in OWN[:2]])
    raw.set_annotations(mne.Annotations([0, 14], 14, ["T1", "T2"])).save(tmp_path / "first_raw.fif", verbose="error")
    raw_of(OWN[2]).save(tmp_path / "later_raw.fif", verbose="error")
    events = {marker: trial.stretches[0].label for marker, trial in zip(("T1", "T2"), OWN, strict=False)}
    decoder = load_decoder(run(), fold=0)
    labelled = ["--calibration", "labelled", *(f"--event={marker}={label}" for marker, label in events.items())]
    for flags, expected in (
        (["--calibration-s", 6], decoder.predict(OWN[2], calibration_s=6)),
        (["--calibrate", "first_raw.fif"], decoder.calibrate(raw).predict(OWN[2])),
        (
            ["--calibrate", "first_raw.fif", *labelled],
            decoder.calibrate(raw, calibration="labelled", events=events).predict(OWN[2]),
        ),
    ):
        status, output, _ = command(predict, run().path, "later_raw.fif", "--fold", 0, *flags)
        assert status == 0
        np.testing.assert_allclose(pd.read_csv(io.StringIO(output))["p_left"], expected["p_left"], atol=1e-3)
    status, _, errors = command(predict, run().path, "later_raw.fif", *labelled)
    assert status and "--calibrate FILE" in errors


def test_calibration_that_cannot_work_is_refused(run, tmp_path):
    decoder, classical = load_decoder(run(), fold=0), load_decoder(run(model="fbcsp"))
    for call, message in (
        (lambda: classical.calibrate(OWN), "preprocess.align=none"),
        (lambda: classical.stream(calibration_s=5), "preprocess.align=none"),
        (lambda: classical.calibrate(OWN, calibration="labelled"), "Only a network"),
        (lambda: decoder.calibrate(OWN[0], calibration="labelled"), "needs trials of the classes"),
        (lambda: decoder.calibrate(OWN, calibration_s=100), "only 56 s"),
        (lambda: decoder.calibrate([OWN[0], replace(OWN[1], subject="S9")]), "one person's"),
        (lambda: decoder.predict(OWN[0], calibration_s=13.5), "after calibration_s"),
        (lambda: run(1, "labelled"), "Raise split.calibration_s"),
    ):
        with pytest.raises(UserError, match=message):
            call()


def test_a_sweep_is_drawn_on_the_time_that_all_of_its_runs_tested(run, tmp_path):
    runs = [run(), run(20), run(20, "labelled")]
    results = saad_dl.evaluate(runs, output_dir=tmp_path, baselines=[], smoothing="none", report=False).results
    table = pd.read_csv(tmp_path / "calibration.csv")
    assert table[["series", "calibration_s"]].to_numpy().tolist() == [
        [f"pooled_csp, {kind}", seconds] for kind in ("labelled", "unlabelled") for seconds in (0, 20)
    ]
    common = run(20, "labelled").predictions[["subject", "trial"]].drop_duplicates().merge(run().predictions)
    assert table["accuracy"][0] == pytest.approx((common["label"] == common["predicted"]).mean())
    lines = by_calibration(results).figure.axes[0].lines
    np.testing.assert_allclose(np.concatenate([line.get_ydata() for line in lines]), 100 * table["accuracy"])


@pytest.mark.slow
def test_time_marked_bad_does_not_calibrate(run):
    signal = OWN[0].load_signal().copy()
    signal[:6, 6 * 128 : 7 * 128] *= 30
    raws = [raw_of(OWN[0]), raw_of(with_signal(OWN[0], signal, "moved"))]
    marked = [raw.copy().set_annotations(mne.Annotations(5.5, 4, "BAD_move")) for raw in raws]
    decoder = load_decoder(run(), fold=0)

    def change(pair):
        calibrated = [decoder.calibrate(raw, subject="new") for raw in pair]
        clean, moved = (each.member(each.jobs[0]).pipeline.alignments["new"] for each in calibrated)
        return np.linalg.norm(moved - clean) / np.linalg.norm(clean)

    assert change(marked) < 0.01 < 0.1 < change(raws)


def test_build_refuses_the_labels_that_it_would_not_use():
    settings = {"split.calibration_s": 8, "split.calibration": "labelled"}
    with pytest.raises(UserError, match=r"split\.calibration=labelled"):
        saad_dl.build("cnn", small_trials(n_subjects=2), "leave_subject_out", settings=settings)
