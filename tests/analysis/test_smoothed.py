from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

from saad_dl.analysis.analyse import analyse
from saad_dl.analysis.results import ModelInfo
from saad_dl.analysis.score_sequences import ScoreSequences, autocorrelation_table, fit_emissions
from saad_dl.analysis.smoothed import check_smoothing
from saad_dl.errors import UserError
from saad_dl.smoothing import forward
from tests.prediction_tables import make_predictions


def conf(name):
    return yaml.safe_load((Path(__file__).parents[2] / "conf" / "smoothing" / f"{name}.yaml").read_text())


def smooth(table, **settings):
    return analyse(table, [ModelInfo("m")], smoothing=conf("hmm") | settings)


def test_the_shipped_settings_are_the_defaults():
    assert check_smoothing(conf("hmm")) == check_smoothing({"emissions": "auto"})
    assert check_smoothing(conf("all")) == check_smoothing({"smoothers": conf("all")["smoothers"]})
    assert not check_smoothing(conf("none")).smoothers
    assert check_smoothing(conf("hmm")).variants(5, 2)[0].p_switch == 0.005


@pytest.mark.parametrize(
    "settings",
    [
        {"p_swich": 0.1},
        {"p_switch": [0.1, 0.9]},
        {"p_switch": 0},
        {"p_switch": []},
        {"smoothers": ["fowrard"]},
        {"emissions": "gauss"},
        {"switch_every_s": "often"},
        {"accuracy_shift": None},
        {"gain_levels": 1},
    ],
)
def test_bad_settings_are_named(settings):
    with pytest.raises(UserError, match=next(iter(settings))):
        check_smoothing(settings)


@pytest.mark.parametrize("classes", [("left", "right"), ("a", "b", "c")])
def test_every_smoother_beats_raw_and_the_future_helps(classes):
    table = make_predictions(lead=0.5, n_subjects=4, duration_s=600, classes=classes, correlations=True)
    found = smooth(table, **conf("all")).smoothing_summary.set_index("smoother")["all_windows_accuracy"]
    assert len(found) == 7
    assert found["forward_backward"] > found["forward"]
    assert found.drop("raw").min() > found["raw"] + 0.15


def test_gaps_restart_the_filter_and_overlap_is_thinned():
    table = make_predictions(n_subjects=1, n_trials=1, duration_s=80)
    gapped = table.assign(start_s=table["start_s"] + table["start_s"] // 4 * 4)
    between = gapped[gapped["start_s"] % 4 < 3].assign(start_s=lambda t: t["start_s"] + 0.5, p_left=1, p_right=0)
    results = smooth(pd.concat([gapped, between]))
    decided = forward(np.log(table[["p_left", "p_right"]].to_numpy()).reshape(20, 4, 2), 0.001).argmax(-1)
    row = results.smoothing.set_index("smoother").loc["forward"]
    assert row["accuracy"] == np.mean(decided.ravel() == (table["label"] == "right"))
    assert np.isnan(row["switch_time_s"])
    trace = results.traces.query("smoother == 'forward' and `class` == 'right'")
    np.testing.assert_array_equal(trace["weight"] > 0.5, decided.ravel())
    assert trace["after_gap"].sum() == 20
    assert any("no attention switch" in note for note in results.notes)


def test_a_hop_that_does_not_divide_the_window_leaves_one_sequence():
    table = make_predictions(n_subjects=1, n_trials=1).assign(start_s=lambda t: 0.3 * t["start_s"])
    sequences = ScoreSequences.from_table(table)
    assert (sequences.first.sum(), len(sequences.first), sequences.step_s) == (1, 30, 1.2)


@pytest.mark.parametrize(
    ("kind", "correlations", "n_subjects", "n_trials", "validated", "source"),
    [
        ("auto", True, 3, 2, None, "fisher_z on other subjects"),
        ("auto", True, 1, 2, "007", "fisher_z on validation"),
        ("auto", True, 1, 2, None, "fisher_z on other trials"),
        ("auto", True, 1, 1, None, "probabilities"),
        ("auto", False, 2, 2, "007", "calibrated on validation"),
        ("auto", False, 2, 2, "other", "calibrated on the fold's validation"),
        ("auto", False, 2, 2, None, "probabilities"),
        ("calibrated", False, 2, 2, None, "calibrated on other subjects"),
        ("probabilities", True, 2, 2, "007", "probabilities"),
    ],
)
def test_emissions_never_see_the_labels_they_smooth(kind, correlations, n_subjects, n_trials, validated, source):
    table = make_predictions(n_subjects=n_subjects, n_trials=n_trials, correlations=correlations)
    validation = make_predictions(n_subjects=1, correlations=correlations, seed=1).assign(subject=validated)
    validation = ScoreSequences.from_table(validation) if validated else None
    own = (table["subject"] == "007") & (table["trial"] == "0")
    flipped = table.assign(label=table["label"].mask(own, table["label"].map({"left": "right", "right": "left"})))
    (first, sources), (second, _) = (
        fit_emissions(ScoreSequences.from_table(rows), validation, kind) for rows in (table, flipped)
    )
    np.testing.assert_allclose(first[own], second[own], rtol=1e-9)
    assert sources["007"] == {source}


def test_repeated_scores_count_once():
    table = make_predictions(n_subjects=1, n_trials=1, duration_s=2000)
    repeated = table.loc[table.index.repeat(5)].assign(start_s=np.arange(10_000.0))
    test = ScoreSequences.from_table(table)
    free, tempered = (fit_emissions(test, ScoreSequences.from_table(rows), "auto")[0] for rows in (table, repeated))
    assert autocorrelation_table(repeated)["autocorrelation"].item() == pytest.approx(0.8, abs=0.02)
    assert np.median(tempered / free) == pytest.approx(0.2 / 1.8, rel=0.1)


def test_lists_vary_one_setting_at_a_time():
    table = make_predictions(lead=0.5, n_subjects=4, duration_s=600, correlations=True)
    results = smooth(table, p_switch=[0.1, 0.001], switch_every_s=[20, None], accuracy_shift=[-0.5, 2])
    rows = results.smoothing_summary.fillna({"varied": "main"}).set_index(["smoother", "varied"]).sort_index()
    main, eager, often = (rows.loc[[("forward", key)]].iloc[0] for key in ("main", "p_switch", "switch_every_s"))
    assert (main["p_switch"], main["switches"], main["accuracy_shift"]) == (0.001, "recorded", 0)
    assert eager["switch_time_s"] < main["switch_time_s"] and eager["accuracy"] < main["accuracy"]
    assert (often["switches"], often["n_switches"]) == ("permuted", 4 * 2 * 29)
    assert often["accuracy"] < main["accuracy"]
    raw = rows.loc["raw", "all_windows_accuracy"]
    assert raw["switch_every_s"] == raw["main"]
    assert raw["accuracy_shift"].iloc[0] < raw["main"] < raw["accuracy_shift"].iloc[1]


def test_spatial_decoders_get_spliced_switches_marked_as_such():
    results = smooth(make_predictions(switch=False), switch_every_s=30)
    assert set(results.smoothing["switches"]) == {"spliced"}
    assert set(results.smoothing["n_switches"]) == {7}
    assert any("joins" in note for note in results.notes)
    too_long = smooth(make_predictions(switch=False), switch_every_s=500)
    assert too_long.smoothing.empty
    assert any("left out m" in note for note in too_long.notes)
