import json
import logging
import os
from types import SimpleNamespace

import pytest
import wandb

from saad_dl.cli.dashboard import main
from tests.wandb_files import private_wandb, wandb_server

pytest.importorskip("wandb_workspaces")


@pytest.fixture(autouse=True)
def logging_as_it_was(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    for name, value in (("handlers", []), ("propagate", True), ("level", 0)):
        monkeypatch.setattr(logging.getLogger("saad_dl"), name, value)


@pytest.fixture
def api(monkeypatch, tmp_path):
    """A stand-in for the client's API, which keeps the views that wandb-workspaces sends it."""
    api = SimpleNamespace(default_entity="lab", saved=[], fault=None)

    def execute_graphql(query, variables):
        if api.fault:
            raise wandb.errors.CommError(api.fault)
        api.saved.append(variables)
        return {"upsertView": {"view": {"id": "v", "name": variables["name"]}, "inserted": True}}

    api._service_api = SimpleNamespace(execute_graphql=execute_graphql, app_url="https://wandb.example/")
    with wandb_server() as (url, _), private_wandb(tmp_path, WANDB_API_KEY="0" * 40):
        monkeypatch.setattr(wandb, "Api", lambda: api)
        monkeypatch.setattr(wandb, "setup", lambda: SimpleNamespace(settings=wandb.Settings(base_url=url)))
        yield api


def test_it_saves_the_view_in_the_default_entity(api, capsys):
    main(["--project", "eeg"])
    (saved,) = api.saved
    assert (saved["entityName"], saved["projectName"]) == ("lab", "eeg")
    sections = json.loads(saved["spec"])["section"]["panelBankConfig"]["sections"]
    assert len(sections) == 5 and all(section["panels"] for section in sections)
    assert "test/accuracy" in saved["spec"]
    assert "/lab/eeg?nw=" in capsys.readouterr().out


@pytest.mark.parametrize(("key", "cause"), [("", "wandb login"), ("0" * 40, "did not save the dashboard in lab/")])
def test_a_failure_says_what_to_do(key, cause, api, capsys):
    api.fault, os.environ["WANDB_API_KEY"] = "project not found", key
    with pytest.raises(SystemExit, match="1"):
        main([])
    assert cause in capsys.readouterr().err


def test_a_dry_run_needs_no_server(tmp_path, capsys):
    with private_wandb(tmp_path):
        main(["--dry-run"])
    assert "Accuracy by window length" in capsys.readouterr().out
