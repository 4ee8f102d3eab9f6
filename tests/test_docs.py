"""The manual's `sh` and `python` blocks run, page by page; every other command at least has valid settings."""

import re
import shlex
import shutil
from pathlib import Path

import mne
import pytest

from saad_dl.cli import evaluate, predict, train
from saad_dl.cli.hydra_app import split_arguments
from saad_dl.cli.overrides import first_of_sweep
from saad_dl.config.compose import compose_settings
from tests.data.layouts import write_kul
from tests.small import raw_of, small_trials

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
PROGRAMS = {
    "python train.py": train,
    "saad-train": train,
    "python evaluate.py": evaluate,
    "saad-evaluate": evaluate,
    "saad-predict": predict,
}
SMALLER = ["data.n_subjects=2", "data.trial_s=12", "trainer.max_epochs=1", "report=false"]


def blocks(page):
    return re.findall(r"(?ms)^```(\w*)\n(.*?)^```", page.read_text(encoding="utf-8"))


def commands(text):
    for line in text.replace("\\\n", " ").splitlines():
        for start, program in PROGRAMS.items():
            if line.startswith(start):
                yield program, shlex.split(line.removeprefix(start), comments=True)


def made_smaller(program, arguments):
    if program is evaluate:
        return [*arguments, "report=false"]
    if program is predict or any(item.startswith(("--", "data=", "experiment=")) for item in arguments):
        return arguments
    keys = {item.partition("=")[0] for item in arguments}
    return [*arguments, *(item for item in SMALLER if item.partition("=")[0] not in keys)]


def lay_out_files(folder, page):
    """The files that the page's examples speak of."""
    if page.stem == "extending":
        shutil.copytree(ROOT / "examples" / "eegnet", folder, dirs_exist_ok=True)
    if page.stem == "public-data":
        write_kul(folder / "kul", n_trials=8)
    if page.stem in ("apply", "own-data", "README"):
        (folder / "eeg").mkdir()
        rows = ["file,subject,label"]
        for trial in small_trials(montage="biosemi64"):
            raw = raw_of(trial).set_annotations(mne.Annotations([0, 7], 6, ["T1", "T2"]))
            raw.save(folder / "eeg" / f"S001R0{trial.name}_raw.fif", verbose="error")
            rows.append(f"eeg/S001R0{trial.name}_raw.fif,1,{trial.stretches[0].label}")
        (folder / "trials.csv").write_text("\n".join(rows))
        raw.save(folder / "recording.fif", verbose="error")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_examples_work(page, command, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.syspath_prepend(tmp_path)
    lay_out_files(tmp_path, page)
    namespace = {"__name__": "manual"}
    for language, text in blocks(page):
        if language == "python":
            exec(text, namespace)
        for program, arguments in commands(text):
            if language == "sh":
                status, _, errors = command(program, *made_smaller(program, arguments))
                assert status == 0, (arguments, errors)
            elif program is not predict:
                overrides = [item for item in split_arguments(arguments)[1] if not item.startswith("hydra")]
                assert compose_settings(first_of_sweep(overrides), "train" if program is train else "evaluate")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", path.read_text(encoding="utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    assert [page.name for page in PAGES[2:] if f"docs/{page.name}" not in readme] == []
