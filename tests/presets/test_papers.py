"""The five presets: their protocols, a small run of each, and the papers' findings on the simulator."""

import numpy as np
import pandas as pd
import pytest

from saad_dl.data import simulate
from tests.data.layouts import write_avgc, write_kul
from tests.presets.shrunk import TINY, command, planned, plans_of, results_of

PAPERS = ["vandecappelle", "cai", "geirnaert", "rotaru", "heintz"]
SMALL_CAP = "data=simulated data.montage=biosemi16 report=false"
ONE_EPOCH = "seeds=1 trainer.max_epochs=1"


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def models_of(parts):
    return {model for results in parts.values() for model in results.scores["model"]}


def accuracy(results, model):
    """By subject."""
    return results.scores[results.scores["model"] == model].set_index("subject")["accuracy"]


@pytest.mark.parametrize("paper", PAPERS)
def test_every_variant_and_window_length_fits_the_simulator(paper, caplog):
    experiment = planned(f"experiment={paper} data=simulated data.n_subjects=2 data.sfreq=64")
    plans = plans_of(experiment)
    assert not experiment.skipped
    assert set(plans) == set(experiment.preset.variants)
    assert "leaves out windows" not in caplog.text
    for plan in plans.values():
        assert len(plan.jobs) == len(plan.parts) * len(plan.windows_s) * len(plan.seeds)
    for part in experiment.parts:
        assert part.evaluation["published"] is None
        for figure in part.part.published:
            assert figure.get("window_s") in [None, *part.plans[figure["model"]].windows_s]
    PROTOCOLS[paper](plans)


def vandecappelle_protocol(plans):
    cnn = plans["cnn"]
    assert (len(cnn.windows_s), len(cnn.seeds), len(cnn.folds), cnn.pooled) == (7, 10, 2, True)
    assert cnn.folds_id == plans["linear"].folds_id
    assert not plans["linear"].pooled
    assert any("per trial" in caveat for caveat in cnn.caveats())
    assert not plans["cnn_no_mwf"].caveats()
    assert len(plans["unseen_subject"].folds) == 2 * 2


def cai_protocol(plans):
    ssf = plans["ssf_cnn"]
    assert ssf.windows_s == [0.1, 1, 2, 5, 10]
    assert all(words in " ".join(ssf.caveats()) for words in ("shares trials", "z-scored"))
    assert sum(span.stop_s - span.start_s for span in ssf.folds[0].role("test")) == 0.1 * 16 * 120
    assert len(plans["ssf_cnn_32"].derivation(ssf.folds[0]).channels) == 32
    assert ssf.folds_id == plans["cnn"].folds_id == plans["linear"].folds_id


def geirnaert_protocol(plans):
    assert len(plans["fbcsp"].folds) == 10
    assert plans["fbcsp"].folds_id == plans["cca"].folds_id
    assert plans["fbcsp_story"].folds_id == plans["cnn"].folds_id
    assert plans["short"].spec(plans["short"].folds[0], plans["short"].windows_s[0]).n_times == 1
    assert len(plans["angle_pairs"].folds) == 4 * 10
    assert plans["three_domains"].classes == ["front", "left", "right"]


def rotaru_protocol(plans):
    assert len(plans["specific"].folds) == 4 * 5 * 3
    for name in ("specific", "independent", "trials_lda"):
        for fold in plans[name].folds:
            assert len({plans[name].by_key[span[:2]].condition for span in fold.spans}) == 1
    assert plans["trials_lda"].folds_id == plans["trials_kmeans"].folds_id
    eog = plans["eog_only"]
    assert {channel.kind for channel in eog.derivation(eog.folds[0]).channels} == {"eog"}


def heintz_protocol(plans):
    cca = plans["cca"]
    assert (len(cca.folds), cca.preprocessing.sfreq, cca.decoder.n_components) == (8, 64, 10)
    assert {trial.stretches[1].start_s for trial in cca.trials} == {300}


PROTOCOLS = {paper: globals()[f"{paper}_protocol"] for paper in PAPERS}


def test_vandecappelle_runs_small():
    parts = results_of(f"experiment=vandecappelle {TINY} {ONE_EPOCH} window_s=0.5")
    assert len(models_of(parts)) == 8 + 8
    assert "CNN filter power" in set(parts["windows"].scalp_maps["map"])
    assert {"cnn", "cnn, no beta", "cnn, only delta"} < set(parts["bands"].scores["model"])


def test_cai_runs_small():
    small = "data.montage=biosemi32 data.trial_s=10 model.n_hidden=16 window_s=1"
    parts = results_of(f"experiment=cai {TINY} {ONE_EPOCH} {small}")
    assert models_of(parts) == {"ssf_cnn", "ssf_cnn_32", "cnn", "cnn_as_quoted", "linear"}
    assert all(results.simulated and results.published.empty for results in parts.values())


def test_geirnaert_runs_small():
    line = f"experiment=geirnaert {TINY} {ONE_EPOCH}"
    only = [
        "fbcsp_story",
        "cnn",
        "angle_pairs",
        "outermost",
        "three_domains",
        "cca_ear",
        "unseen_bias_beta",
        "no_beta",
    ]
    parts = results_of(f"{line} window_s=1 split.n_folds=2 experiment.only=[{','.join(only)}]")
    assert models_of(parts) == set(only)
    assert set(parts["angles"].conditions["condition"]) == {"-90/+90", "+30/+90", "-90/-30", "-5/+5"}
    groups = parts["angles"].mesd_by_group.groupby("model")["group"].agg(set)
    assert groups["outermost"] > {"-90/+90", "-5/+5"} and groups["three_domains"] > {"all classes", "front"}
    assert all(results.level == "binomial" for results in parts.values())

    (short,) = results_of(f"{line} split.n_folds=2 experiment.only=short_ear").values()
    assert short.scores["n_windows"].max() == 8 * 8 * 64

    patterns, filters = results_of(f"{line} experiment.only=[patterns,filters]").values()
    assert filters.scalp_maps["map"][filters.scalp_maps["map"].str.startswith("CSP filter")].nunique() == 6
    assert set(patterns.scalp_maps["map"]) == {f"CSP pattern, {side}, 12-30 Hz" for side in ("left", "right")}

    only = "experiment.only=[beta_ica,beta_central]"
    (cleaned,) = results_of(
        f"{line} {only} split.n_folds=2 window_s=1 data.n_subjects=1 data.montage=biosemi64"
    ).values()
    assert set(cleaned.scores["model"]) == {"beta_ica", "beta_central"}


def test_rotaru_runs_small():
    parts = results_of(f"experiment=rotaru {TINY} window_s=1 split.n_folds=2 split.repeats=1")
    assert len(models_of(parts)) == 11
    assert parts["switch"].csp_output["condition"].nunique() == 4
    assert all(results.conditions["condition"].nunique() == 4 for results in parts.values())
    assert any("test labels" in text for text in parts["across_trials"].model("trials_kmeans").caveats)


def test_heintz_runs_small():
    parts = results_of(f"experiment=heintz {TINY} data.trial_s=60 split.n_folds=2 preprocess.sfreq=20")
    assert parts["smoothers"].smoothing["smoother"].nunique() == 7
    assert parts["windows"].smoothing["window_s"].nunique() == 7
    lags = parts["independence"].lags.groupby(["lag_s", "model"])["autocorrelation"].mean()
    assert lags.index.levels[0].tolist() == list(range(1, 21))
    assert lags[5, "csp"] > 0.1 > max(lags[5, "cca"], lags[5, "least_squares"])
    assert set(parts["sweeps"].smoothing["varied"].dropna()) == {
        "p_switch",
        "switch_every_s",
        "accuracy_shift",
    }
    assert set(parts["decoders"].smoothing["model"]) == {"least_squares", "cca"}
    assert set(parts["conversations"].confusion["label"]) == {"left", "front", "right"}


def test_a_split_within_trials_inflates_accuracy_under_fingerprints():
    line = f"experiment=geirnaert {SMALL_CAP} data.trial_s=20 data.n_trials=16 data.attention=0 data.gaze=0"
    line += " window_s=1 split.segment_s=5 split.n_folds=2 experiment.only="
    marked = results_of(f"{line}[stimulus,network,fbcsp,fbcsp_story] data.fingerprint=3")
    unmarked = results_of(f"{line}[stimulus,fbcsp] data.fingerprint=0")
    # There is no attention in these signals, so all that lies above chance is the leak.
    assert accuracy(marked["stimulus"], "fbcsp").mean() > 0.8
    assert accuracy(marked["network"], "fbcsp_story").mean() == pytest.approx(0.5, abs=0.15)
    assert accuracy(unmarked["stimulus"], "fbcsp").mean() == pytest.approx(0.5, abs=0.05)


def test_kmeans_recovers_what_lda_loses_across_trials():
    line = f"experiment=rotaru {SMALL_CAP} data.n_subjects=2 data.trial_s=120 data.gaze=0 data.fingerprint=3"
    (results,) = results_of(f"{line} experiment.only=across_trials").values()
    kmeans, lda = accuracy(results, "trials_kmeans"), accuracy(results, "trials_lda")
    assert lda.mean() < 0.6
    assert (kmeans > lda + 0.1).all()
    # Naming clusters by the test labels lifts any result above 50%; with no attention, that is all there is.
    (empty,) = results_of(f"{line} experiment.only=trials_kmeans data.attention=0").values()
    assert kmeans.mean() > accuracy(empty, "trials_kmeans").mean() + 0.1


def test_forward_backward_beats_forward_which_beats_raw():
    line = f"experiment=heintz {SMALL_CAP} data.n_subjects=3 data.n_trials=4 preprocess.sfreq=20"
    (results,) = results_of(f"{line} experiment.only=smoothers").values()
    assert (results.smoothing["n_switches"] == 4).all()
    means = results.smoothing.groupby("smoother")["all_windows_accuracy"].mean()
    assert means["forward_backward"] > means["forward"] + 0.03
    assert means["forward"] > means["raw"] + 0.15


def test_a_spatial_decoder_beats_cca_on_short_windows():
    line = f"experiment=geirnaert {SMALL_CAP} data.n_subjects=3 data.trial_s=120 data.gaze=0"
    (results,) = results_of(
        f"{line} split=leave_trial_out split.n_folds=2 window_s=1 experiment.only=stimulus"
    ).values()
    assert (accuracy(results, "fbcsp") > accuracy(results, "cca") + 0.1).all()
    assert accuracy(results, "cca").mean() > 0.52


def test_published_figures_stand_beside_ours_on_files_in_the_kul_layout(tmp_path, capsys):
    write_kul(tmp_path / "kul", duration_s=4, audio=True)
    line = "experiment=geirnaert data.root=kul window_s=1 split.n_folds=2 model.bands_hz=[8,13]"
    line += " ++model.inner_folds=2 ++model.eeg_lags_s=[0,0.05]"
    command(f"{line} experiment.only=[stimulus,angles] output_dir=out")
    table = pd.read_csv("out/published.csv").set_index(["model", "metric"])
    scores = pd.read_csv("out/parts/stimulus/scores.csv")
    assert table["published"].to_dict() == {
        ("fbcsp", "accuracy"): 0.8,
        ("fbcsp", "mesd_s"): 4.1,
        ("cca", "mesd_s"): 17.0,
    }
    ours = scores[scores["model"] == "fbcsp"]
    assert table.loc[("fbcsp", "accuracy"), "ours"] == pytest.approx(ours["accuracy"].mean())
    assert (ours["n_windows"] == 8 * 4 + 12 * 2).all(), "the paper keeps the replays"
    page = (tmp_path / "out/parts/stimulus/report.html").read_text(encoding="utf-8")
    assert "Beside the published figures" in page
    assert "split.n_folds=2" in page, "the title names each departure from the preset"
    printed = capsys.readouterr().out
    assert "Published" in printed
    assert "Skipped angles. It needs the paper's second data set" in printed


def test_published_figures_by_condition_on_avgc_with_its_missing_trials(tmp_path, caplog):
    write_avgc(tmp_path / "avgc", subjects=(1, 4, 14), duration_s=20)
    line = "data.root=avgc report=false model.bands_hz=[8,13] experiment.only=trials_lda"
    (results,) = results_of(f"experiment=rotaru {line}").values()
    table = results.published.set_index("condition")
    assert table["n_subjects"].to_dict() == {
        "MovingVideo": 3,
        "MovingTargetNoise": 2,
        "NoVisuals": 3,
        "FixedVideo": 2,
    }
    assert table.loc["MovingVideo", "published"] == 0.446
    assert "sub14 has one trial in condition 'FixedVideo'" in caplog.text


def test_published_smoothers_on_avgc(tmp_path):
    write_avgc(tmp_path / "avgc", subjects=(1, 3), duration_s=8)
    line = "data.root=avgc report=false preprocess.sfreq=20 split.n_folds=2 model.eeg_lags_s=[0,0.05]"
    (results,) = results_of(f"experiment=heintz {line} experiment.only=smoothers").values()
    table = results.published.set_index(["smoother", "metric"])
    assert len(table) == 12
    own = results.smoothing[results.smoothing["smoother"] == "forward"]
    assert table.loc[("forward", "switch_time_s"), "published"] == 20.3
    assert table.loc[("forward", "switch_time_s"), "ours"] == pytest.approx(own["switch_time_s"].mean())


def test_what_the_data_cannot_serve_is_skipped_and_named(tmp_path):
    write_kul(tmp_path / "kul", subjects=[1], n_trials=8)
    experiment = planned("experiment=vandecappelle data.root=kul window_s=1 experiment.only=[windows,unseen]")
    assert set(plans_of(experiment)) == {"cnn"}
    assert "needs every talker's speech" in experiment.skipped["linear in windows"]
    assert "subject" in experiment.skipped["unseen_subject in unseen"]


def test_an_own_table_runs_the_part_without_a_reader_and_shows_no_published_figure(tmp_path):
    import mne

    rows = []
    for trial in simulate(layout="angles", n_subjects=1, trial_s=4, montage="biosemi16"):
        info = mne.create_info([c.name for c in trial.channels], trial.sfreq, [c.kind for c in trial.channels])
        raw = mne.io.RawArray(np.asarray(trial.load_signal(), float), info, verbose=False)
        raw.save(tmp_path / f"{trial.name}_raw.fif", verbose=False)
        stretch = trial.stretches[0]
        rows.append([f"{trial.name}_raw.fif", "P1", stretch.label, stretch.azimuth_deg, trial.condition])
    pd.DataFrame(rows, columns=["file", "subject", "label", "azimuth_deg", "condition"]).to_csv("t.csv", index=False)
    line = "data=recordings data.table=t.csv window_s=1 split.n_folds=2 model.bands_hz=[8,13] report=false"
    parts = results_of(f"experiment=geirnaert {line} experiment.only=[stimulus,angles]")
    assert models_of(parts) == {"fbcsp", "angle_pairs", "outermost", "three_domains"}
    assert all(results.published.empty for results in parts.values())
