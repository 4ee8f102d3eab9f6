import mne
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import periodogram
from scipy.stats import binom, ttest_1samp
from sklearn.metrics import balanced_accuracy_score

from saad_dl.metrics import score_table, significance_level
from saad_dl.metrics.accuracy import Design, nearest_to_one_second, subject_scores


def windows(labels, predicted, hop_s=1.0, **columns):
    base = {"model": "m", "subject": "007", "trial": "1", "fold": 0, "seed": 0, "window_s": 1.0}
    start_s = hop_s * np.arange(len(labels))
    return pd.DataFrame({**base, **columns, "start_s": start_s, "label": list(labels), "predicted": list(predicted)})


@given(st.integers(1, 10**7), st.integers(2, 5), st.sampled_from([0.05, 0.025, 0.001]))
def test_significance_level_is_the_binomial_quantile(n, n_classes, alpha):
    assert significance_level(n, n_classes, alpha) == binom.ppf(1 - alpha, n, 1 / n_classes) / n


def test_folds_are_pooled_and_seeds_averaged():
    rows = [windows("aaab", "aaaa"), windows("bb", "ab", fold=1, trial="2"), windows("aaab", "aaab", seed=1)]
    (score,) = score_table(pd.concat(rows)).itertuples()
    assert (score.subject, score.n_windows) == ("007", 6)
    assert score.accuracy == pytest.approx((4 / 6 + 1) / 2)
    first_seed = balanced_accuracy_score(list("aaabbb"), list("aaaaab"))
    assert score.balanced_accuracy == pytest.approx((first_seed + 1) / 2)


def test_overlap_and_repeats_do_not_lower_the_binomial_level():
    labels = "a" * 100 + "b" * 100
    rows = pd.concat(windows(labels, labels, 0.5, fold=fold, seed=seed) for fold in (0, 1) for seed in (0, 1))
    (score,) = score_table(rows).itertuples()
    assert (score.n_windows, score.binomial_level) == (100, 0.58)
    assert score_table(rows, {"m": 0.025})["binomial_level"].item() == 0.6


def test_always_naming_the_commonest_class_is_not_significant():
    (score,) = score_table(windows("a" * 80 + "b" * 20, "a" * 100)).itertuples()
    assert score.binomial_level == binom.ppf(0.95, 100, 0.8) / 100 > score.accuracy
    assert score.balanced_accuracy == 0.5


def test_models_keep_their_order_and_subjects_sort_naturally():
    rows = pd.concat(windows("ab", "ab", model=m, subject=s) for m in "za" for s in ("S10", "S2"))
    scores = score_table(rows)
    assert list(scores["model"] + scores["subject"]) == ["zS2", "zS10", "aS2", "aS10"]


def test_a_stimulus_decoder_cannot_gain_from_unbalanced_classes():
    rows = [windows("a" * 100, "a" * 100, model="cca", r_a=0.1, r_b=0.0), windows("a" * 100, "a" * 100)]
    assert score_table(pd.concat(rows))["binomial_level"].tolist() == [0.58, 1]


def trials(shares, n_windows=30, **columns):
    """Trials of alternating classes, two to a fold, each right on its share of the windows."""
    rows = []
    for number, share in enumerate(shares):
        label, other = "ab" if number % 2 else "ba"
        predicted = (label * round(share * n_windows)).ljust(n_windows, other)
        rows.append(windows(label * n_windows, predicted, **{"trial": str(number), "fold": number // 2} | columns))
    return pd.concat(rows, ignore_index=True)


def outcome(rows, **design):
    return subject_scores(rows, {"m": Design(**design)}).iloc[0]


SHARES = [1, 0.9, 0.1, 0.8, 0.9, 0.2, 1, 0.7, 0, 0.9, 0.8, 0.3]


def test_windows_of_the_same_trials_are_no_more_evidence():
    few, many = outcome(trials(SHARES)), outcome(trials(SHARES, 3000))
    assert few.binomial_level < few.accuracy < few.significance_level
    for name in ("p_value", "significance_level", "ci_low", "ci_high"):
        assert many[name] == pytest.approx(few[name])


def test_seeds_repeats_and_overlap_are_no_more_evidence():
    once = trials(SHARES)
    copies = [once.assign(seed=1), once.assign(fold=once["fold"] + 9), once.assign(start_s=once["start_s"] + 0.5)]
    for copy in copies:
        pd.testing.assert_series_equal(outcome(pd.concat([once, copy])), outcome(once))


def test_blocks_of_one_recording_count_as_trials_and_a_gap_makes_none():
    rows = trials(SHARES)
    blocks = outcome(rows.assign(trial="1", fold=0, start_s=rows.index * 1.0))
    assert (blocks.n_units, blocks.p_value) == (12, outcome(rows).p_value)
    assert outcome(rows.assign(start_s=rows["start_s"] * 5)).n_units == 12


@pytest.mark.parametrize(("n_trials", "untestable"), [(4, "too few trials"), (6, "too few trials"), (8, None)])
def test_a_perfect_decoder_needs_eight_trials_under_cross_validation(n_trials, untestable):
    score = outcome(trials([1] * n_trials, 600))
    assert score.untestable == untestable
    assert (score.p_value <= 0.05) == (score.accuracy > score.significance_level) == (untestable is None)


def test_one_known_fold_gets_the_exact_test():
    rows = trials([1] * 6, fold=0)
    assert outcome(rows, folds_known=True).p_value == 1 / 20
    assert outcome(rows).p_value > 0.05


def test_nothing_is_significant_where_the_decoder_had_the_tested_labels():
    rows = trials([1] * 12)
    segments = rows.assign(fold=rows["start_s"] // 10)
    for score, reason in [
        (outcome(segments), "shared trials"),
        (outcome(rows.assign(fold=0), shares_trials=True), "shared trials"),
        (outcome(rows, uses_test_labels=True), "test labels"),
    ]:
        assert (score.p_value, score.significance_level, score.untestable) == (1, 1, reason)
    assert outcome(segments.assign(r_a=0.1, r_b=0.0), shares_trials=True).p_value < 0.01


def test_folds_may_divide_a_recording_between_its_many_blocks():
    rows = trials([1] * 12).assign(trial="1", start_s=lambda table: table.index * 1.0)
    assert outcome(rows, shares_trials=True).p_value < 0.05
    assert outcome(rows.assign(fold=rows.index // 45), shares_trials=True).p_value == 1
    pairs = rows.assign(trial=(rows.index // 60).astype(str), fold=rows.index // 30)
    assert outcome(pairs, shares_trials=True).p_value == 1


def test_one_subjects_interval_is_the_t_interval_over_trials():
    score = outcome(trials(SHARES, fold=0), folds_known=True)
    assert (score.ci_low, score.ci_high) == pytest.approx(tuple(ttest_1samp(SHARES, 0).confidence_interval()))
    assert outcome(trials(SHARES)).ci_low < score.ci_low
    assert outcome(trials([1] * 8)).ci_low < 1


@pytest.mark.parametrize(("lengths", "nearest"), [([0.25, 2], 2), ([2, 0.5], 0.5), ([0.1, 5, 10], 5), ([10, 0.1], 0.1)])
def test_nearness_to_one_second_is_a_ratio(lengths, nearest):
    assert nearest_to_one_second(lengths) == nearest


def band_powers(folder):
    """A subject's six runs as 24 trials of 30 windows: (24, 30, n_features)."""
    runs = [
        mne.io.read_raw_edf(path, verbose="error").get_data()[::4, : 120 * 160] for path in sorted(folder.glob("*.edf"))
    ]
    power = periodogram(np.hstack(runs).reshape(16, 24, 30, 160), 160, "hann")[1]
    features = np.log(np.add.reduceat(power, [1, 4, 8, 13, 30], axis=-1)[..., :4]).transpose(1, 2, 0, 3)
    return (features - features.mean(axis=(0, 1))).reshape(24, 30, -1)


def cross_validated(features, labels, subject, rng):
    """A ridge classifier's decisions in four balanced folds, dealt at random as leave_trial_out deals them."""
    fold, decided = np.argsort(np.lexsort((rng.random(24), labels))) % 4, np.zeros((24, 30), int)
    for number in range(4):
        train = features[fold != number].reshape(-1, features.shape[-1])
        mean, targets = train.mean(axis=0), np.repeat(2 * labels[fold != number] - 1, 30)
        weights = np.linalg.solve(np.cov(train.T) + 0.05 * np.eye(len(mean)), (train - mean).T @ targets)
        decided[fold == number] = (features[fold == number] - mean) @ weights > 0
    trial = np.repeat(np.arange(24), 30)
    return windows(labels[trial], decided.ravel(), subject=subject, trial=trial, fold=fold[trial])


@pytest.mark.slow
def test_random_labels_on_real_eeg_are_seldom_significant_and_a_planted_effect_is(real_data):
    rng, null, planted = np.random.default_rng(0), [], []
    for folder in sorted((real_data / "eegmmidb").glob("S*")):
        features = band_powers(folder)
        for draw in range(30):
            labels = rng.permutation(np.arange(24) % 2)
            null.append(cross_validated(features, labels, f"{folder.name} {draw}", rng))
        # Alpha power at four electrodes, doubled for one class.
        effect = np.log(2) * labels[:, None, None] * np.isin(np.arange(64), [2, 6, 10, 14])
        planted.append(cross_validated(features + effect, labels, folder.name, rng))
    scores = score_table(pd.concat(null))
    assert (scores["accuracy"] > scores["binomial_level"]).mean() > 0.2
    assert (scores["accuracy"] > scores["significance_level"]).mean() == (scores["p_value"] <= 0.05).mean() <= 0.07
    assert (score_table(pd.concat(planted))["p_value"] <= 0.05).sum() >= 4


def test_a_stimulus_decoder_without_correlations_is_tested_among_the_talkers():
    rows = pd.DataFrame({"trial": np.repeat(range(8), 7), "start_s": np.tile(range(7), 8), "label": "a"})
    rows = rows.assign(model="m", subject="1", window_s=1, fold=rows["trial"], predicted="a", p_a=0.9, p_b=0.1)
    by_speech, by_columns, spatial = (
        subject_scores(table, {"m": Design(needs_speech=flag)})["p_value"][0]
        for table, flag in ((rows, True), (rows.assign(r_a=0.2, r_b=0.1), False), (rows, False))
    )
    assert by_speech == by_columns < 0.05 < spatial
