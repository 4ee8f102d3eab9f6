"""Reading back what the W&B client wrote, and a stand-in for its server on the loopback interface."""

import gzip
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
        self.folder, self.history, self.summary, self.artifacts = path.parent, [], {}, []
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
        assert variables.get("WANDB_MODE") != "online" or "//127.0.0.1:" in variables["WANDB_BASE_URL"]
        for name, value in (folders | own | {"NO_PROXY": "127.0.0.1"} | variables).items():
            patch.setenv(name, str(value))
        try:
            yield
        finally:
            wandb.teardown()


def _answer(request):
    query, variables = request.get("query", ""), request.get("variables") or {}
    project = {"id": "p", "name": "saad-dl", "entity": {"id": "e", "name": "lab"}}
    if "upsertBucket" in query:
        bucket = {"id": "b", "name": variables.get("name"), "displayName": "run", "project": project}
        return {"upsertBucket": {"bucket": bucket, "inserted": True}}
    if "createRunFiles" in query:
        return {"createRunFiles": {"runID": "b", "uploadHeaders": [], "files": []}}
    if "upsertView" in query:
        return {"upsertView": {"view": {"id": "v", "name": variables["name"]}, "inserted": True}}
    if "viewer" in query:
        return {"viewer": {"id": "u", "entity": "lab", "username": "lab", "flags": "{}", "teams": {"edges": []}}}
    return {}


@contextmanager
def wandb_server(status=200, refuses=None):
    """Yield the variables that lead a client to it, and the list of requests that it gets."""
    seen = []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            request = json.loads(gzip.decompress(body) if body[:2] == b"\x1f\x8b" else body or b"{}")
            seen.append(request)
            reply = json.dumps({"data": _answer(request)}).encode()
            self.send_response(400 if refuses and refuses in request.get("query", "") else status)
            self.send_header("Content-Type", "application/json")
            self.send_header("Content-Length", str(len(reply)))
            self.end_headers()
            self.wfile.write(reply)

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}"
        try:
            yield {"WANDB_MODE": "online", "WANDB_BASE_URL": url, "WANDB_API_KEY": "0" * 40}, seen
        finally:
            server.shutdown()
