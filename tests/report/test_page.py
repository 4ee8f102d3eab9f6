import html
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

from saad_dl.analysis.analyse import analyse
from saad_dl.analysis.results import ModelInfo
from saad_dl.report.accuracy_figures import by_subject, by_window
from saad_dl.report.feature_figures import project, scalp_maps
from saad_dl.report.page import write_results
from saad_dl.report.smoothing_figures import lags
from tests.prediction_tables import make_predictions

ODD = r"_<script>x</script> $\a$ 5% | =&模"
FIGURES = {"accuracy_by_window", "subjects", "mesd", "confusion", "conditions", "over_time", "traces"}
FIGURES |= {"trade_off", "sweeps", "training", "scalp_maps"}
# The page forbids scripts, so a wrapper page measures it from outside a frame.
PROBE = """<iframe id="f" src="{page}" width="{width}"></iframe><script>onload = () => {{
  const page = f.contentDocument, root = page.documentElement;
  document.body.textContent = JSON.stringify({{
    images: [...page.images].map(image => image.naturalWidth), scripts: page.scripts.length,
    overflow: root.scrollWidth - root.clientWidth, cell: page.querySelectorAll("td.name")[1].textContent,
    requests: f.contentWindow.performance.getEntriesByType("resource").length }}) }}</script>"""


@pytest.fixture(scope="module")
def results():
    options = {"n_subjects": 3, "window_s": (1, 2)}
    table = pd.concat([make_predictions("cnn", **options), make_predictions(ODD, 0.4, correlations=True, **options)])
    fit = {"model": "cnn", "subject": "all", "fold": 0, "seed": 0, "window_s": 1, "epoch": [0, 1]}
    places = {"channel": ["T7", "T8", "Cz"], "x": [-0.09, 0.09, 0], "y": 0.0, "z": [0.04, 0.04, 0.13]}
    return analyse(
        table.assign(condition=table["trial"].map({"0": ODD, "1": "video"})),
        [
            ModelInfo("cnn", "By trial.", "x", True, True),
            ModelInfo(ODD, "By trial.", "x", True, caveats=[ODD]),
        ],
        curves=pd.DataFrame(fit | {"train_loss": [1, 0.5], "val_loss": [1, 0.7], "val_accuracy": [0.5, 0.6]}),
        scalp_maps=pd.DataFrame({"model": "cnn", "map": ODD, "subject": "007", **places, "value": [-1, 1, 0]}),
        smoothing={"p_switch": [0.001, 0.1], "switch_every_s": [None, 20], "accuracy_shift": 1},
        audit={"cnn": {"gaze": {"flagged": True, "summary": "Eyes <b>alone</b> do it."}, "other": None}},
        warnings=["A channel was flat."],
        title=ODD,
    )


@pytest.fixture(scope="module")
def folder(results, tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    write_results(results, folder)
    return folder


def test_every_figure_is_saved_in_both_formats(folder):
    for suffix, magic in (("pdf", b"%PDF"), ("png", b"\x89PNG")):
        paths = list((folder / "figures").glob(f"*.{suffix}"))
        assert {path.stem for path in paths} == FIGURES
        assert all(path.read_bytes().startswith(magic) for path in paths)


def test_the_top_of_the_page_says_what_limits_the_result(folder, results):
    top = html.unescape((folder / "report.html").read_text().partition("</header>")[0])
    for words in (
        results.finding,
        "Simulated data",
        "By trial.",
        "same trials",
        "Eyes <b>alone</b>",
        "was flat",
    ):
        assert words in top


def test_names_stay_text(folder):
    assert "<script" not in (folder / "report.html").read_text()
    latex, markdown = ((folder / name).read_text() for name in ("table.tex", "table.md"))
    assert r"\$\textbackslash{}a\$ 5\% \textbar{} =\&" in latex
    assert r"| \_\<script\>x\</script\> \$\\a\$ 5% \| =\&模 \* | 3 |" in markdown
    assert "Simulated data" in latex and "Simulated data" in markdown


@pytest.mark.parametrize("width", [400, 1200])
def test_the_page_opens_alone_in_chromium(folder, tmp_path, width):
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not on PATH")
    shutil.copy(folder / "report.html", tmp_path)
    (tmp_path / "probe.html").write_text(PROBE.format(page="report.html", width=width))
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    flags += "--disable-component-update --disable-sync --allow-file-access-from-files --dump-dom"
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [
        chromium,
        *flags.split(),
        f"--user-data-dir={tmp_path / 'profile'}",
        (tmp_path / "probe.html").as_uri(),
    ]
    page = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=60, check=True).stdout
    seen = json.loads(html.unescape(re.search(r"<body>(\{.*\})", page)[1]))
    assert len(seen["images"]) == len(FIGURES) and min(seen["images"]) > 300
    assert (seen["scripts"], seen["requests"], seen["overflow"], seen["cell"]) == (0, 0, 0, f"{ODD} *")


def test_figures_draw_the_tables_values(results):
    lines = by_window(results).figure.axes[0].lines
    np.testing.assert_allclose(lines[0].get_ydata(), 100 * results.summary.query("model == 'cnn'")["accuracy"])


@pytest.mark.parametrize(("level", "column"), [("permutation", "significance_level"), ("binomial", "binomial_level")])
def test_figures_draw_the_chosen_level_and_name_it(level, column):
    table = make_predictions(window_s=(1, 2), n_trials=8, duration_s=20)
    results = analyse(table, [ModelInfo("m")], level=level)
    drawn = by_window(results)
    np.testing.assert_allclose(drawn.figure.axes[0].lines[-1].get_ydata(), 100 * results.summary[column])
    assert column.replace("_", " ") in drawn.caption and column.replace("_", " ") in by_subject(results).caption
    assert any("binomial level, as the paper does" in note for note in results.notes) == (level == "binomial")


def test_the_first_lag_is_the_autocorrelation_of_the_tables():
    results = analyse(make_predictions(), [ModelInfo("m")], analyses=["lags"])
    curve = lags(results).figure.axes[0].lines[-1]
    assert list(curve.get_xdata()) == list(range(1, 21))
    assert curve.get_ydata()[0] == pytest.approx(results.autocorrelation["autocorrelation"].mean())


def test_models_on_other_folds_are_not_joined():
    table = pd.concat([make_predictions("a"), make_predictions("b")])
    for folds_id, n_joins in (("x", 2), ("y", 0)):
        drawn = by_subject(analyse(table, [ModelInfo("a", folds_id="x"), ModelInfo("b", folds_id=folds_id)]))
        assert sum(line.get_linestyle() == "-" for line in drawn.figure.axes[0].lines) == n_joins


def test_the_left_ear_is_on_the_left_and_the_nose_up(results):
    left, front = project(np.array([[-0.09, 0, 0.04], [0, 0.09, 0.04]]))
    assert left[0] < -0.9 and front[1] > 0.9
    middle_row = scalp_maps(results).figure.axes[0].images[0].get_array()[24]
    assert middle_row[1] == pytest.approx(-1, abs=0.05) and middle_row[-2] == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    ("table", "expected"),
    [
        (make_predictions().iloc[:1].assign(condition=None), {"subjects", "confusion", "mesd"}),
        (
            make_predictions(n_subjects=1, classes=("a", "b", "c"), switch=False),
            {"subjects", "confusion", "over_time", "traces"},
        ),
    ],
    ids=["one window", "three classes without a switch"],
)
def test_sections_without_data_are_left_out_and_old_figures_removed(folder, tmp_path, table, expected):
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    write_results(analyse(table, [ModelInfo("m")], smoothing={"emissions": "auto"}), tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert {path.stem for path in (tmp_path / "figures").iterdir()} == expected
    assert set(re.findall(r'<section id="(\w+)"', page)) & FIGURES == expected
    assert not re.search(r"\bnan\b|\bNone\b|imulated", re.sub(r'"data:[^"]*"', "", page))
