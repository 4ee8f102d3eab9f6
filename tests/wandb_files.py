"""Reading back what the W&B client wrote, and stand-ins for going online. The real client only ever logs offline."""

import json
import os
import struct
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

_BLOCK = 32768


def records(path):
    """The records of a .wandb file, which is in LevelDB's log format after a header of 7 bytes."""
    from wandb.proto.wandb_internal_pb2 import Record

    data, at, pending = path.read_bytes(), 7, b""
    while at + 7 <= len(data):
        if _BLOCK - at % _BLOCK < 7:
            at += _BLOCK - at % _BLOCK
            continue
        _, length, kind = struct.unpack_from("<IHB", data, at)
        pending += data[at + 7 : at + 7 + length]
        at += 7 + length
        if kind in (1, 4):
            yield Record.FromString(pending)
            pending = b""


def _values(items):
    return {"/".join(item.nested_key) or item.key: json.loads(item.value_json) for item in items}


class LoggedRun:
    def __init__(self, path):
        self.folder, self.history, self.summary, self.artifacts, self.files = path.parent, [], {}, [], []
        for record in records(path):
            kind = record.WhichOneof("record_type")
            if kind == "run" and not hasattr(self, "run"):
                self.run, self.config = record.run, _values(record.run.config.update)
            elif kind == "history":
                self.history.append(_values(record.history.item))
            elif kind == "summary":
                self.summary |= _values(record.summary.update)
            elif kind == "artifact":
                self.artifacts.append(record.artifact)
            elif kind == "files":
                self.files += [file.path for file in record.files.files]
            elif kind == "exit":
                self.exit_code = record.exit.exit_code

    def rows(self, key):
        return [row for row in self.history if key in row]

    @property
    def keys(self):
        return {key for row in self.history for key in row} | set(self.summary)

    def table(self, name):
        import pandas as pd

        (row,) = self.rows(f"tables/{name}/path")
        content = json.loads((self.folder / "files" / row[f"tables/{name}/path"]).read_text())
        return pd.DataFrame(content["data"], columns=content["columns"])


def logged_runs(folder):
    import wandb

    # The client closes its files some time after a run has finished.
    wandb.teardown()
    return [LoggedRun(path) for path in sorted(Path(folder).rglob("run-*.wandb")) if "latest-run" not in path.parts]


@contextmanager
def private_wandb(folder, **variables):
    """A new client that knows nothing of the user's login, settings or server."""
    import wandb

    wandb.teardown()
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("WANDB_")]:
            patch.delenv(name)
        folders = {f"WANDB_{name}_DIR": Path(folder, name.lower()) for name in ("DATA", "CACHE", "CONFIG")}
        own = {"WANDB_MODE": "offline", "WANDB_ERROR_REPORTING": "false", "NETRC": Path(folder, "netrc")}
        assert variables.get("WANDB_MODE", "offline") == "offline"
        for name, value in (folders | own | {"NO_PROXY": "127.0.0.1"} | variables).items():
            patch.setenv(name, str(value))
        try:
            yield
        finally:
            wandb.teardown()


@contextmanager
def wandb_server(status=200):
    """A loopback server for our own check of the login. Yields its address, and each request's Authorization."""
    seen = []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            self.rfile.read(int(self.headers.get("Content-Length", 0)))
            seen.append(self.headers["Authorization"])
            self.send_response(status)
            self.end_headers()

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}", seen
        finally:
            server.shutdown()


class _SeemsOnline:
    offline, url = False, "https://wandb.example/run"

    def __init__(self, run):
        self.run = run

    def __getattr__(self, name):
        return getattr(self.run, name)


def stand_in_for_init(monkeypatch, fault=None):
    """Let a run that is asked to be online say so, and write its records offline. Returns the modes asked for."""
    import wandb

    modes, real = [], wandb.init

    def init(*, mode, resume, **arguments):
        modes.append(mode)
        if mode == "online" and fault:
            raise wandb.errors.CommError(fault)
        run = real(mode="offline", **arguments)
        return _SeemsOnline(run) if mode == "online" else run

    monkeypatch.setattr(wandb, "init", init)
    return modes
