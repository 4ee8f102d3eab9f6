"""Logging to Weights & Biases: one W&B run per run folder, offline whenever the server is out of reach."""

import logging
import os
import shlex
import threading
import uuid
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from saad_dl.analysis.tables import read_table
from saad_dl.config.compose import Settings
from saad_dl.errors import UserError, check_choice, check_number, import_extra
from saad_dl.processes import changed_environment
from saad_dl.runs.folder import read_json
from saad_dl.runs.loggers.service import Service
from saad_dl.runs.plan import slug
from saad_dl.storage import digest, write_json

logger = logging.getLogger(__name__)

DEFAULT_PROJECT = "saad-dl"
_JOB_TYPES = {"run": "train", "evaluation": "evaluate", "trial": "search"}
_PROBE_S = 5.0
# W&B's own limits.
_MOST_TABLE_ROWS = 200_000
_LONGEST_TAG = 64
_FIGURES = ("accuracy_by_window", "subjects", "mesd", "confusion", "traces", "trade_off", "training")


def why_unreachable(client: Any, timeout_s: float = _PROBE_S) -> str | None:
    """Why a client with these `wandb.Settings` cannot log online, or None if it can.

    The client itself would prompt for a key, or retry for minutes.
    """
    import requests
    from wandb.errors import AuthenticationError
    from wandb.sdk.lib import wbauth

    try:
        # As wandb.init looks for them. wandb.login would go to the server, and write settings.
        found = wbauth.authenticate_session(host=client.base_url, source="saad-dl", prompt=False, update_session=False)
    except AuthenticationError as error:
        return f"your login is not valid: {str(error).rstrip('.')} (wandb login --relogin)"
    if found is None:
        return "you are not logged in (wandb login)"
    login = ("api", found.api_key) if isinstance(found, wbauth.AuthApiKey) else None
    answers: list[str | None] = []

    def ask() -> None:
        try:
            status = requests.post(
                f"{client.base_url}/graphql",
                json={"query": "query Viewer { viewer { id } }"},
                auth=login,
                timeout=timeout_s,
                verify=not client.insecure_disable_ssl,
            ).status_code
        except requests.RequestException:
            return
        if login and status in (401, 403):
            answers.append(f"{client.base_url} refused your key (wandb login --relogin)")
        elif status < 500:
            answers.append(None)

    # A name lookup ignores the timeout.
    thread = threading.Thread(target=ask, daemon=True)
    thread.start()
    thread.join(timeout_s)
    return answers[0] if answers else f"{client.base_url} does not answer"


class WandbService(Service):
    """Never touches `wandb.run`, so jobs in one process and a user's own run stay apart."""

    title = "W&B"

    def __init__(self, settings: Settings, folder: Path) -> None:
        import wandb
        from wandb.sdk.wandb_setup import singleton

        super().__init__(settings, folder)
        self.options = options = settings["logger"]
        self.timeout_s = options.get("timeout_s", 60)
        check_number("logger.timeout_s", self.timeout_s, 0.1)
        if options.get("mode") is not None:
            check_choice("logger.mode", options["mode"], ("online", "offline", "disabled"))
        self.project = str(options.get("project") or os.environ.get("WANDB_PROJECT") or DEFAULT_PROJECT)
        if set(self.project) & set("/\\#?%:") or len(self.project) > 128:
            raise UserError(
                f"logger.project={self.project} must have at most 128 characters and none of / \\ # ? % :. "
                "A team goes in logger.entity."
            )
        self.wandb: Any = wandb
        # The client's settings also hold what `wandb offline` and `wandb disabled` have written.
        self.mode = options.get("mode") or os.environ.get("WANDB_MODE") or singleton().settings.mode
        # A sweep's agent names the run, and may hand out the same settings twice.
        self._agent_id = os.environ.get("WANDB_RUN_ID") if os.environ.get("WANDB_SWEEP_ID") else None
        destination = digest(self.project, options.get("entity"), self._agent_id)[:8]
        self.home = folder / "tracking" / f"wandb-{destination}"
        self._run: Any = None

    def start(self) -> None:
        state = read_json(self.home / "id.json") or {"id": self._agent_id or uuid.uuid4().hex[:12]}
        write_json(self.home / "id.json", state)
        if self.mode not in ("offline", "dryrun"):
            cause = why_unreachable(self.wandb.setup().settings, min(self.timeout_s, _PROBE_S))
            if cause is None:
                try:
                    self._run = self._init(state["id"], "online")
                    logger.info("W&B run: %s", self._run.url)
                except Exception as error:
                    cause = f"the run could not start ({' '.join(str(error).split())[:200]})"
                    # The client holds on to the id until it ends, which would end a user's own run too.
                    if self.wandb.run is None:
                        self.wandb.teardown()
                    else:
                        state["id"] = uuid.uuid4().hex[:12]
            if self._run is None:
                logger.warning("W&B logs offline, since %s.", cause)
        if self._run is None:
            self._run = self._init(state["id"], "offline")
        self._step = self._run.step
        self._run.define_metric("fit/*", summary="none")
        self._run.define_metric("curves/*", step_metric="curves/epoch", summary="none")
        self._run.define_metric("by_window/*", step_metric="by_window/window_s", summary="none")

    def send_row(self, row: Mapping[str, Any], step: int) -> None:
        # Offline, the client would count from 0 again; online, it drops a step that the server has.
        self._step = max(self._step, step)
        self._run.log(dict(row), step=self._step, commit=True)
        self._step += 1

    def send_summary(self, summary: Mapping[str, float]) -> None:
        self._run.summary.update(dict(summary))

    def send_files(self, tables: Mapping[str, pd.DataFrame], figures: Sequence[Path], step: int) -> None:
        if self.options.get("predictions"):
            tables = {**tables, "predictions": read_table(self.folder / "predictions.parquet")}
        media = {f"figures/{path.stem}": self.wandb.Image(str(path)) for path in figures}
        for name, table in tables.items():
            if len(table) > _MOST_TABLE_ROWS:
                logger.warning("The %s table has more rows than W&B takes, and was not logged.", name)
                continue
            cells = table.astype(object).where(table.notna(), None).to_numpy().tolist()
            media[f"tables/{name}"] = logged = self.wandb.Table(list(table.columns), cells, allow_mixed_types=True)
            if self._run.offline:
                self._store(logged, f"tables/{name}", max(self._step, step))
        self.send_row(media, step)
        if self.options.get("artifacts") and self.kind == "run":
            artifact = self.wandb.Artifact(f"{slug(self.info['name'])}-{self.info['identity'][:8]}", type="model")
            # Offline, the copies that wait for the upload stay in the run folder.
            with changed_environment({"WANDB_DATA_DIR": str(self.home.absolute())} if self._run.offline else {}):
                artifact.add_dir(str(self.folder / "decoders"), name="decoders")
                for file in ("run.json", "config.yaml", "folds.csv"):
                    artifact.add_file(str(self.folder / file))
            self._run.log_artifact(artifact)

    def finish(self, failed: bool) -> None:
        if self._run is None:
            return
        offline, own = self._run.offline, Path(self._run.dir).parent
        try:
            self._run.finish(exit_code=int(failed))
        except TimeoutError:
            logger.warning("W&B did not take everything in time. To finish: wandb sync %s", shlex.quote(str(own)))
        if offline and "search" not in self.info:
            logger.info("To upload to W&B: %s", sync_command(self.home))

    def _store(self, table: Any, key: str, step: int) -> None:
        """Make a table a file of the run, so that the folder can be synced from wherever it is copied to.

        Otherwise the client makes it an artifact, whose files it knows by their absolute paths.
        """
        usual, self.wandb.Table.MAX_ROWS = self.wandb.Table.MAX_ROWS, _MOST_TABLE_ROWS
        try:
            table.bind_to_run(self._run, key, step)
        finally:
            self.wandb.Table.MAX_ROWS = usual

    def _init(self, run_id: str, mode: str) -> Any:
        options, info = self.options, self.info
        parts = {
            key: str(config["name"])
            for key in ("model", "data", "split")
            if "name" in (config := self.settings.get(key) or {})
        }
        flags = [flag for flag in ("simulated", "shares_trials", "uses_test_labels") if info.get(flag)]
        own = options.get("tags") or []
        tags = [*parts.values(), *flags, *(own if isinstance(own, list) else [own])]
        usual_group = "-".join(parts[key] for key in ("data", "split")) if "split" in parts else "evaluations"
        facts = {key: info[key] for key in ("identity", "folds_id", "git_commit", "versions") if key in info}
        return self.wandb.init(
            id=run_id,
            resume="allow" if mode == "online" else None,
            reinit="create_new",
            mode=mode,
            dir=str(self.home.absolute()),
            project=self.project,
            entity=options.get("entity") and str(options["entity"]),
            group=str(options.get("group") or info.get("search") or usual_group),
            job_type=_JOB_TYPES[self.kind],
            name=str(options.get("run_name") or self.folder.resolve().name),
            tags=list(dict.fromkeys(str(tag)[:_LONGEST_TAG] for tag in tags if str(tag))),
            config=self.settings | {"run": facts},
            settings=self.wandb.Settings(
                silent=True,
                console="off",
                save_code=False,
                init_timeout=self.timeout_s,
                finish_timeout=self.timeout_s,
                finish_timeout_raises=True,
            ),
        )


def sync_command(folder: Path, levels: str = "") -> str:
    """The shell command that uploads the offline runs in `folder`, or at the glob `levels` below it."""
    return f"wandb sync {shlex.quote(str(folder))}/{levels}wandb/offline-run-*"


def build_workspace(entity: str, project: str, name: str) -> Any:
    """An unsaved `wandb_workspaces.workspaces.Workspace`."""
    ws = import_extra("wandb_workspaces.workspaces", "wandb", "The dashboard")
    wr = import_extra("wandb_workspaces.reports.v2", "wandb", "The dashboard")

    def line(title: str, x: str, *y: str) -> Any:
        return wr.LinePlot(title=title, x=x, y=list(y))

    def bar(title: str, metric: str) -> Any:
        return wr.BarPlot(title=title, metrics=[metric])

    def table(name: str) -> Any:
        return wr.WeavePanelSummaryTable(table_name=f"tables/{name}")

    sections = {
        "Test scores": [
            bar("Accuracy at the window nearest 1 s", "test/accuracy"),
            line("Accuracy by window length", "by_window/window_s", "by_window/accuracy"),
            bar("Median MESD (s)", "test/mesd_s"),
            bar("Subjects above their significance level", "test/n_significant"),
        ],
        "Subjects and comparisons": [table(name) for name in ("scores", "summary", "paired_tests", "smoothing")],
        "Training": [
            line("Loss, mean over fits", "curves/epoch", "curves/train_loss", "curves/val_loss"),
            line("Validation accuracy, mean over fits", "curves/epoch", "curves/val_accuracy"),
            line("Loss of one fit after the other", "Step", "fit/train_loss", "fit/val_loss"),
        ],
        "Figures": [wr.MediaBrowser(title=name, media_keys=[f"figures/{name}"]) for name in _FIGURES],
        "Searches": [
            bar("Balanced validation accuracy", "validation/balanced_accuracy"),
            bar("Validation loss", "validation/loss"),
            wr.ParameterImportancePlot(with_respect_to="validation/balanced_accuracy"),
        ],
    }
    return ws.Workspace(
        entity=entity,
        project=project,
        name=name,
        sections=[ws.Section(name=title, panels=panels, is_open=True) for title, panels in sections.items()],
    )
