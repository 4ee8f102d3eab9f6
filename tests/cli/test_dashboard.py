import json
import logging

import pytest

from saad_dl.cli.dashboard import main
from tests.wandb_files import private_wandb, wandb_server

pytest.importorskip("wandb_workspaces")


@pytest.fixture(autouse=True)
def logging_as_it_was(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    for name, value in (("handlers", []), ("propagate", True), ("level", 0)):
        monkeypatch.setattr(logging.getLogger("saad_dl"), name, value)


def test_it_saves_the_view_in_the_default_entity(tmp_path, capsys):
    with wandb_server() as (variables, seen), private_wandb(tmp_path, **variables):
        main(["--project", "eeg"])
    (saved,) = (request["variables"] for request in seen if "upsertView" in request.get("query", ""))
    assert (saved["entityName"], saved["projectName"]) == ("lab", "eeg")
    sections = json.loads(saved["spec"])["section"]["panelBankConfig"]["sections"]
    assert len(sections) == 5 and all(section["panels"] for section in sections)
    assert "test/accuracy" in saved["spec"]
    assert "/lab/eeg?nw=" in capsys.readouterr().out


@pytest.mark.parametrize(("key", "cause"), [("", "wandb login"), ("0" * 40, "did not save the dashboard in lab/")])
def test_a_failure_says_what_to_do(key, cause, tmp_path, capsys):
    with (
        wandb_server(refuses="upsertView") as (variables, _),
        private_wandb(tmp_path, **variables | {"WANDB_API_KEY": key}),
        pytest.raises(SystemExit, match="1"),
    ):
        main([])
    assert cause in capsys.readouterr().err


def test_a_dry_run_needs_no_server(tmp_path, capsys):
    with private_wandb(tmp_path):
        main(["--dry-run"])
    assert "Accuracy by window length" in capsys.readouterr().out
