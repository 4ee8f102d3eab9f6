"""Each notebook runs from top to bottom, and is committed with small pictures and no machine's paths."""

import json
import re
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def outputs_of(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def n_pictures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs_of(notebook))


def test_there_are_three():
    assert len(NOTEBOOKS) == 3


@each_notebook
def test_it_runs_and_draws_its_pictures(path, tmp_path, monkeypatch):
    # A kernel of this interpreter, whichever one the user has registered as python3.
    kernel = tmp_path / "jupyter" / "kernels" / "tested"
    kernel.mkdir(parents=True)
    argv = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    (kernel / "kernel.json").write_text(json.dumps({"argv": argv, "display_name": "", "language": "python"}))
    monkeypatch.setenv("JUPYTER_PATH", str(tmp_path / "jupyter"))
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))

    notebook = nbformat.read(path, as_version=4)
    committed = n_pictures(notebook)
    options = {"kernel_name": "tested", "timeout": None, "startup_timeout": 600}
    NotebookClient(notebook, resources={"metadata": {"path": str(tmp_path)}}, **options).execute()
    assert n_pictures(notebook) == committed


@each_notebook
def test_it_is_committed_small_marked_as_simulated_and_without_paths(path):
    notebook = nbformat.read(path, as_version=4)
    assert n_pictures(notebook) >= 2
    assert path.stat().st_size < 250_000
    assert "All data here are simulated" in notebook.cells[0].source
    for output in outputs_of(notebook):
        text = output.get("text") or output["data"]["text/plain"]
        assert not re.search(r"(^|[\s'\"(])(/\w+/|[A-Z]:\\)", text)
