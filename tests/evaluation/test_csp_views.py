import numpy as np
import pytest

import saad_dl
from saad_dl.data import trial_from_array
from saad_dl.errors import UserError

NAMES = ["C3", "C4", "P3", "P4", "F3", "F4", "O1", "O2"]


@pytest.fixture(scope="module")
def drawn(tmp_path_factory):
    """Attending left makes C3 louder, and attending right C4. Both also hear the noise that only O1 records."""
    folder, rng, trials = tmp_path_factory.mktemp("views"), np.random.default_rng(0), []
    for number in range(4):
        eeg = rng.normal(size=(8, 20 * 64))
        eeg[0, :640] *= 4
        eeg[1, 640:] *= 4
        eeg[6] *= 10
        eeg[:2] += eeg[6]
        stretches = [(0, 10, "left"), (10, 20, "right")]
        trials.append(trial_from_array(eeg, 64, stretches=stretches, ch_names=NAMES, name=number, unit="uV"))
    settings = {"model.bands_hz": [[8, 13], [13, 25]], "preprocess.reference": "none", "split.n_folds": 2}
    run = saad_dl.train("fbcsp", trials, settings=settings, output_dir=folder / "run", report=False)
    analyses = ["csp_filters", "csp_output", "mesd_by_class"]
    return saad_dl.evaluate(run, trials, analyses=analyses, smoothing="none", output_dir=folder / "evaluation")


def test_six_signed_filters_cancel_the_noise_that_a_pattern_would_not_show(drawn):
    maps = drawn.results.scalp_maps.pivot(index="map", columns="channel", values="value").filter(like="filter", axis=0)
    assert len(maps) == 6
    for side, channel in (("left", "C3"), ("right", "C4")):
        weights = maps.loc[f"CSP filter, {side} 1, all data"]
        assert weights[channel] * weights["O1"] == pytest.approx(-1, abs=0.1)
        assert weights.drop([channel, "O1"]).abs().max() < 0.35


def test_the_first_output_falls_at_the_switch_away_from_its_class(drawn):
    output = drawn.results.csp_output
    assert (output["trial"].nunique(), output["favours"].iloc[0]) == (1, "left")
    size = output.groupby(output["time_s"] >= 10)["value"].std()
    assert size[False] / size[True] == pytest.approx(4, rel=0.15)


def test_each_analysis_reaches_the_report(drawn):
    page = (drawn.path / "report.html").read_text(encoding="utf-8")
    assert all(f'id="{name}"' in page for name in ("csp_output", "mesd_by_group"))
    assert (drawn.path / "mesd_by_group.csv").exists()


def test_a_mistyped_analysis_is_refused():
    with pytest.raises(UserError, match="Did you mean 'lags'"):
        saad_dl.evaluate(analyses=["lag"])
