import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.io import loadmat

from saad_dl.analysis.analyse import analyse
from saad_dl.analysis.results import ModelInfo
from saad_dl.analysis.tables import read_table
from saad_dl.errors import UserError
from saad_dl.evaluation.foreign import read_predictions
from saad_dl.metrics import mesd
from saad_dl.report.page import write_results
from saad_dl.smoothing import FisherEmission, forward
from tests.prediction_tables import make_predictions

HMM = {"smoothers": ["forward", "forward_backward", "viterbi"]}


def run_on_file(table, tmp_path, **options):
    table.to_csv(tmp_path / "linear.csv", index=False)
    results = analyse(read_predictions(tmp_path / "linear.csv"), [ModelInfo("linear")], **options)
    write_results(results, tmp_path, report=False)


@pytest.fixture(scope="module")
def kul(real_data):
    content = loadmat(real_data / "kul_correlations" / "corrs-linearDecoder-das2016.mat")
    return content["corrs"], content["paramsAAD"]["windowLengths"].item().ravel()


def test_median_mesd_of_a_linear_decoder_on_kul(kul, tmp_path):
    corrs, lengths = kul
    table = pd.concat(
        pd.DataFrame(values, columns=["r_attended", "r_unattended"]).assign(subject=subject, window_s=lengths[w])
        for (subject, w), values in np.ndenumerate(corrs)
    )
    run_on_file(table, tmp_path)
    assert read_table(tmp_path / "mesd.csv")["mesd_s"].median() == pytest.approx(23.890, abs=5e-4)


def test_smoothed_accuracy_of_a_linear_decoder_on_kul(kul, tmp_path):
    tables = []
    for subject, values in enumerate(kul[0][:, -1]):
        index = np.arange(len(values) // 600 * 600)
        swapped = index % 600 >= 300
        values = np.where(swapped[:, None], values[index, ::-1], values[index])
        table = pd.DataFrame(values, columns=["r_1", "r_2"])
        tables.append(table.assign(subject=subject, trial=index // 600, window_s=1, label=1 + swapped))
    run_on_file(pd.concat(tables), tmp_path, smoothing=HMM)
    found = read_table(tmp_path / "smoothing.csv").groupby("smoother")["all_windows_accuracy"].mean()
    expected = {"raw": 0.5795, "forward": 0.8780, "forward_backward": 0.9555, "viterbi": 0.9461}
    # The reference also fitted its emissions on the 120 rows per subject that no block holds. The table
    # lacks those, which moves forward by 0.00014; the next test fits as the reference did.
    assert found["forward"] == pytest.approx(expected.pop("forward"), abs=2e-4)
    assert found.drop("forward").to_dict() == pytest.approx(expected, abs=5e-5)


def test_forward_accuracy_on_kul_with_emissions_from_all_rows(kul):
    subjects, swapped, shares = np.stack(kul[0][:, -1]), np.arange(600) >= 300, []
    for index, values in enumerate(subjects):
        others = np.delete(subjects, index, axis=0).reshape(-1, 2)
        emission = FisherEmission.fit(others, np.zeros(len(others), int))
        blocks = values[: len(values) // 600 * 600].reshape(-1, 600, 2)
        smoothed = forward(emission.log_emission(np.where(swapped[:, None], blocks[..., ::-1], blocks)), 0.001)
        shares.append(np.mean(smoothed.argmax(-1) == swapped))
    assert np.mean(shares) == pytest.approx(0.8780, abs=5e-5)


def test_only_models_on_the_same_known_folds_are_paired():
    folds = {"a": "x", "b": "x", "c": "y", "d": "", "e": ""}
    tables = [make_predictions(name, 1 - i / 5, n_subjects=7, seed=i) for i, name in enumerate(folds)]
    results = analyse(pd.concat(tables), [ModelInfo(name, folds_id=id_) for name, id_ in folds.items()])
    assert set(results.paired_tests["first"] + results.paired_tests["second"]) == {"ab"}
    wide = results.scores.pivot(index="subject", columns="model", values="accuracy")
    test = results.paired_tests.set_index("metric").loc["accuracy"]
    assert test["p_t"] == pytest.approx(stats.ttest_rel(wide["a"], wide["b"]).pvalue)
    interval = stats.ttest_1samp(wide["a"], 0).confidence_interval()
    assert tuple(results.summary.loc[0, ["ci_low", "ci_high"]]) == pytest.approx(tuple(interval))


@pytest.mark.parametrize(
    ("n_subjects", "folds_id", "words"),
    [(6, "x", "is significant"), (5, "x", "too few subjects"), (6, "y", "not tested")],
)
def test_the_finding_claims_no_more_than_was_tested(n_subjects, folds_id, words):
    table = pd.concat([make_predictions("weak", 0.1, n_subjects), make_predictions("strong", 2, n_subjects)])
    finding = analyse(table, [ModelInfo("weak", folds_id="x"), ModelInfo("strong", folds_id=folds_id)]).finding
    assert finding.startswith("strong is right on")
    assert words in finding


def test_more_seeds_and_repeated_folds_add_no_evidence():
    once = make_predictions(n_subjects=3)
    repeated = pd.concat([once, once.assign(seed=1), once.assign(fold=once["fold"] + 10)])
    first, second = (analyse(table, [ModelInfo("m")], smoothing=HMM) for table in (once, repeated))
    pd.testing.assert_frame_equal(first.summary, second.summary)
    columns = ["smoother", "accuracy", "ci_low", "switch_time_s"]
    pd.testing.assert_frame_equal(first.smoothing_summary[columns], second.smoothing_summary[columns])


def test_row_order_and_column_types_make_no_difference():
    table = make_predictions(n_subjects=3, window_s=(1, 2), correlations=True)
    other = table.sample(frac=1, random_state=0).astype(dict.fromkeys(["model", "subject", "label"], "category"))
    first, second = (analyse(rows, [ModelInfo("m")], smoothing=HMM) for rows in (table, other))
    for name in ("scores", "smoothing", "traces", "confusion"):
        pd.testing.assert_frame_equal(getattr(first, name), getattr(second, name))


def test_a_subject_at_chance_stays_with_an_infinite_mesd(tmp_path):
    table = make_predictions(n_subjects=3)
    table.loc[table["subject"] == "007", "predicted"] = "left"
    results = analyse(table, [ModelInfo("m")])
    write_results(results, tmp_path, report=False)
    found = read_table(tmp_path / "mesd.csv").set_index("subject")
    assert found.loc["007", "mesd_s"] == np.inf
    assert "50%" in found.loc["007", "note"]
    assert results.mesd_summary["median_s"].item() == found["mesd_s"].drop("007").max()


def test_conditions_and_window_length_get_mixed_models():
    easy, hard = (make_predictions(lead=lead, n_subjects=6, window_s=(1, 4), seed=i) for i, lead in enumerate([1, 0.2]))
    table = pd.concat([easy.assign(condition="easy"), hard.assign(condition="hard", trial=hard["trial"] + "h")])
    results = analyse(table, [ModelInfo("m")])
    effects = results.mixed_models.set_index("term")
    means = results.conditions.groupby("condition")["accuracy"].mean()
    assert effects.loc["condition hard against easy", "estimate"] == pytest.approx(means["hard"] - means["easy"])
    assert effects.loc["doubling the window", "estimate"] == pytest.approx(results.summary["accuracy"].diff()[1] / 2)
    assert (effects["p_holm"] < 0.01).all()


def test_confusion_rows_are_the_attended_class():
    table = make_predictions().assign(predicted="right")
    shares = analyse(table, [ModelInfo("m")]).confusion.set_index(["label", "predicted"])["share"]
    assert shares["left", "right"] == shares["right", "right"] == 1


@pytest.mark.parametrize("simulated", [False, True])
def test_published_figures_stand_only_beside_real_data(simulated):
    entry = {
        "model": "m",
        "window_s": 1,
        "metric": "accuracy",
        "statistic": "median",
        "value": 0.8,
        "source": "s",
    }
    published = [
        entry,
        entry | {"smoother": "forward"},
        entry | {"metric": "mesd_s"},
        entry | {"window_s": 9},
    ]
    info = ModelInfo("m", simulated=simulated)
    results = analyse(make_predictions(n_subjects=3), [info], smoothing=HMM, published=published)
    forward = results.smoothing.query("smoother == 'forward'")["accuracy"]
    expected = [results.scores["accuracy"].median(), forward.median(), results.mesd["mesd_s"].median()]
    assert list(results.published.get("ours", [])) == ([] if simulated else expected)


def test_files_have_the_fixed_columns_and_no_leftovers(tmp_path):
    table = make_predictions()
    write_results(analyse(table, [ModelInfo("m", simulated=True)], smoothing=HMM), tmp_path, report=False)
    headers = {path.stem: path.read_text().partition("\n")[0] for path in tmp_path.glob("*.csv")}
    assert headers["scores"] == (
        "model,subject,window_s,n_windows,accuracy,balanced_accuracy,significance_level,p_value,binomial_level"
    )
    assert headers["mesd"].startswith("model,subject,mesd_s,")
    assert headers["smoothing"].startswith("model,smoother,subject,window_s,accuracy,switch_time_s,")
    assert read_table(tmp_path / "paired_tests.csv")["simulated"].all()
    write_results(analyse(table, [ModelInfo("m")]), tmp_path, report=False)
    assert not (tmp_path / "smoothing.csv").exists()


@pytest.mark.parametrize(
    ("change", "names", "message"),
    [
        (lambda table: table.iloc[:0], "m", "no predictions"),
        (lambda table: table.drop(columns="seed"), "m", "seed"),
        (lambda table: table, "mm", "Several models"),
        (lambda table: table, "x", "ModelInfo"),
    ],
)
def test_unusable_input_is_refused(change, names, message):
    with pytest.raises(UserError, match=message):
        analyse(change(make_predictions()), [ModelInfo(name) for name in names])


def test_a_simulated_model_among_real_ones_is_marked():
    table = pd.concat([make_predictions("real", 2), make_predictions("made", 0.2)])
    results = analyse(table, [ModelInfo("real"), ModelInfo("made", simulated=True)])
    assert results.finding.startswith("real is right")
    assert "Next is made (simulated)" in results.finding


@pytest.mark.parametrize(
    ("n_trials", "facts", "words"),
    [
        (4, {}, "too few trials for any result"),
        (12, {"shares_trials": True}, "trained on the trials that it is tested on"),
        (12, {"uses_test_labels": True}, "read the test labels"),
    ],
)
def test_it_is_said_why_nothing_can_be_significant(n_trials, facts, words):
    table = make_predictions(lead=3, n_trials=n_trials, duration_s=10, switch=False)
    results = analyse(table, [ModelInfo("m", **facts)])
    assert results.summary["n_significant"].item() == 0
    assert words in results.finding and any(words in note for note in results.notes)


def test_a_note_names_the_subject_with_too_few_trials():
    table = make_predictions(lead=3, n_trials=12, duration_s=10, switch=False)
    results = analyse(table[(table["subject"] == "007") | (table["fold"] < 4)], [ModelInfo("m")])
    assert "in 1 of 2 subjects" in results.finding
    assert results.summary["significance_level"].item() == results.scores["significance_level"].min() < 1
    assert any("too few trials for any result of m in subject 008" in note for note in results.notes)


def test_one_subject_gets_an_interval_over_trials():
    results = analyse(make_predictions(n_subjects=1, n_trials=8, duration_s=20), [ModelInfo("m")])
    (row,) = results.summary.itertuples()
    assert 0.5 < row.ci_low < row.accuracy < row.ci_high < 1
    assert "over trials" in results.finding and "(p = " in results.finding


def test_mesd_by_condition_and_by_class_is_that_of_each_groups_accuracies():
    table = make_predictions(n_subjects=1, window_s=(1, 2), classes=("a", "b", "c"), n_trials=3, lead=1.5)
    table = table.assign(condition="pair " + table["trial"], right=table["label"] == table["predicted"])
    found = analyse(table, [ModelInfo("m")], analyses=["mesd_by_condition", "mesd_by_class"]).mesd_by_group
    groups = {"pair 1": table["trial"] == "1", "b": table["label"] == "b", "all classes": table["label"].notna()}
    for group, rows in groups.items():
        expected = mesd([1, 2], table[rows].groupby("window_s")["right"].mean(), warn=False).mesd_s
        assert found.set_index("group")["mesd_s"][group] == pytest.approx(expected)
    assert len(found) == 3 + 3 + 1
