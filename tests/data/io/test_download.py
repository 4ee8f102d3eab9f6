"""Downloads, from a loopback server that answers like Zenodo."""

import hashlib
import json
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import unquote

import pytest

from saad_dl import __version__
from saad_dl.data.avgc import read_avgc
from saad_dl.data.dtu import read_dtu
from saad_dl.data.fuglsang import read_fuglsang
from saad_dl.data.io import download
from saad_dl.data.io.download import Download, Record
from saad_dl.data.kul import read_kul
from saad_dl.data.trial import subjects_of
from saad_dl.errors import UserError
from tests.data import layouts

RECORD = Record("demo", "Demo", 7, "CC0")
CONTENT = bytes(range(256)) * 1024


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server, parts = self.server, self.path.split("/")
        name = unquote(parts[5]) if len(parts) > 5 else "record"
        server.asked.append(name)
        server.records.add(parts[3])
        listing = [
            {"key": key, "size": len(body), "checksum": f"md5:{hashlib.md5(body).hexdigest()}"}
            for key, body in server.files.items()
        ]
        body = json.dumps({"files": listing}).encode() if name == "record" else server.files[name]
        fault = server.faults[name].pop(0) if server.faults.get(name) else None
        server.agents.add(self.headers["User-Agent"])
        if self.headers["User-Agent"].startswith("python-requests"):
            fault = 403
        if isinstance(fault, int):
            self.send_response(fault)
            if server.retry_after:
                self.send_header("Retry-After", server.retry_after)
            self.end_headers()
            return
        if fault == "login page":
            body, fault = b"<html>", "no ranges"
        start = int(self.headers["Range"][6:-1]) if self.headers["Range"] and fault != "no ranges" else 0
        body = (bytes(len(body)) if fault == "garbled" else body)[start:]
        server.starts.append(start)
        self.send_response(206 if start else 200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body[: len(body) // 2] if fault == "cut" else body)

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setattr(download, "RETRY_WAITS_S", (0, 0))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.url = f"http://127.0.0.1:{server.server_port}"
        server.files, server.faults = {"a b.mat": CONTENT}, {}
        server.asked, server.starts, server.records = [], [], set()
        server.agents, server.retry_after = set(), None
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def fetch(server, folder):
    Download(RECORD, folder, server.url).fetch(["a b.mat"])
    return (folder / "a b.mat").read_bytes()


def publish(server, folder, archives):
    """Offer the files in `folder`, and the named subfolders as archives."""
    for name, kind in archives.items():
        shutil.make_archive(str(folder / name), kind, folder, name)
    server.files = {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def files_in(folder):
    return {path.name for path in folder.rglob("*") if path.is_file()} - {"files.json", "lock"}


def test_size_and_licence_come_before_the_transfer(server, tmp_path, capsys, caplog):
    server.faults = {"a b.mat": [404]}
    with pytest.raises(UserError, match=r"a b\.mat.*answered 404.*doi\.org"):
        fetch(server, tmp_path)
    shown = capsys.readouterr().err
    assert "262 kB" in shown and "CC0" in shown
    assert server.asked == ["record", "a b.mat"]
    assert not caplog.messages


@pytest.mark.parametrize(
    ("faults", "attempts"), [([503, 429], 3), (["garbled"], 2), (["cut", "no ranges"], 2), (["cut", "garbled"], 3)]
)
def test_passing_faults_are_retried(server, tmp_path, faults, attempts):
    server.faults = {"a b.mat": list(faults), "record": [500, "garbled"]}
    assert fetch(server, tmp_path) == CONTENT
    assert server.asked.count("a b.mat") == attempts
    assert files_in(tmp_path) == {"a b.mat"}


def test_it_says_who_asks(server, tmp_path):
    assert fetch(server, tmp_path) == CONTENT
    assert server.agents == {f"saad-dl/{__version__}"}


@pytest.mark.parametrize("as_date", [False, True])
def test_it_waits_as_long_as_the_server_asks(server, tmp_path, monkeypatch, capsys, as_date):
    slept = []
    monkeypatch.setattr(download, "time", SimpleNamespace(time=lambda: 1e9, sleep=slept.append))
    server.retry_after = formatdate(1e9 + 60, usegmt=True) if as_date else "60"
    server.faults = {"record": [429], "a b.mat": [503]}
    assert fetch(server, tmp_path) == CONTENT
    assert slept == [60, 60] and "Waiting 60 s" in capsys.readouterr().err

    server.retry_after, server.faults = "86400", {"record": [429]}
    with pytest.raises(UserError, match="pause of 86400 s"):
        fetch(server, tmp_path / "again")
    assert len(slept) == 2


def test_a_transfer_goes_on_as_long_as_bytes_arrive(server, tmp_path, monkeypatch):
    monkeypatch.setattr(download, "_CHUNK_BYTES", 256)
    server.faults = {"a b.mat": ["cut"] * 8}
    assert fetch(server, tmp_path) == CONTENT
    assert server.starts[1:] == [len(CONTENT) - len(CONTENT) // 2**n for n in range(9)]


@pytest.mark.parametrize(("fault", "cause"), [(503, "answered 503"), ("login page", "not the file")])
def test_the_next_run_needs_only_the_rest(server, tmp_path, monkeypatch, fault, cause):
    server.faults = {"a b.mat": ["cut", fault, fault]}
    with pytest.raises(UserError, match=cause):
        fetch(server, tmp_path)
    assert not (tmp_path / "a b.mat").exists()
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=len(CONTENT) // 2))
    assert fetch(server, tmp_path) == CONTENT
    assert server.starts[-1] == len(CONTENT) // 2
    assert files_in(tmp_path) == {"a b.mat"}


def test_a_file_that_is_always_garbled_is_given_up_and_not_kept(server, tmp_path):
    server.faults = {"a b.mat": ["garbled"] * 3}
    with pytest.raises(UserError, match="checksum is wrong"):
        fetch(server, tmp_path)
    assert not files_in(tmp_path)
    assert fetch(server, tmp_path) == CONTENT


def test_parallel_jobs_download_once(server, tmp_path):
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(lambda _: fetch(server, tmp_path), range(3))) == [CONTENT] * 3
    assert server.asked.count("a b.mat") == 1


def test_a_full_disk_is_refused_first(server, tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
    with pytest.raises(UserError, match=r"needs 262 kB, but .* has 1 kB free"):
        fetch(server, tmp_path)
    assert server.asked == ["record"]


def test_a_users_differing_archive_is_neither_used_nor_replaced(server, tmp_path):
    server.files = {"set.zip": CONTENT}
    (tmp_path / "set.zip").write_text("mine")
    with pytest.raises(UserError, match=r"set\.zip does not have the checksum"):
        Download(RECORD, tmp_path, server.url).fetch(archives={"set.zip": lambda _: True})
    assert (tmp_path / "set.zip").read_text() == "mine"


def test_kul_fetches_the_subjects_asked_for_into_the_default_folder(server, tmp_path, monkeypatch):
    monkeypatch.setenv("SAAD_DATA_DIR", str(tmp_path / "data"))
    layouts.write_kul(tmp_path / "record", subjects=[1, 2, 3], n_trials=1, duration_s=1, audio=True)
    publish(server, tmp_path / "record", {"stimuli": "zip"})
    (trial,) = read_kul(None, [2], download=True, zenodo_url=server.url)
    assert (Path(trial.origin), trial.speech_labels) == (tmp_path / "data/kul/S2.mat", ("left", "right"))
    assert (server.asked, server.records) == (["record", "S2.mat", "stimuli.zip"], {"4004271"})
    (tmp_path / "data/kul/stimuli.zip").unlink()
    for _ in range(2):
        assert subjects_of(read_kul(None, download=True, zenodo_url=server.url)) == ["S1", "S2", "S3"]
    assert server.asked[3:] == ["S1.mat", "S3.mat"]


def test_a_copy_of_ones_own_and_a_mistyped_subject_need_no_network(server, tmp_path):
    layouts.write_kul(tmp_path / "deep", subjects=[1], n_trials=1, duration_s=1, audio=True)
    assert len(read_kul(tmp_path, [1], download=True, zenodo_url=server.url)) == 1
    with pytest.raises(UserError, match="19 is not in the data"):
        read_dtu(tmp_path, [19], download=True, zenodo_url=server.url)
    assert not server.asked


def test_avgc_fetches_the_subjects_asked_for(server, tmp_path):
    layouts.write_avgc(tmp_path / "record", subjects=[1, 3], duration_s=1)
    publish(server, tmp_path / "record", {})
    assert subjects_of(read_avgc(tmp_path / "root", [3], download=True, zenodo_url=server.url)) == ["sub03"]
    assert (server.asked[1:], server.records) == (["2024-AV-GC-AAD-sub03_preprocessed.mat"], {"11058711"})


def test_dtu_unpacks_the_subjects_asked_for(server, tmp_path):
    root, options = tmp_path / "root", {"download": True, "zenodo_url": server.url}
    layouts.write_dtu(tmp_path / "record", subjects=[1, 2], sfreq=32, audio=True, form="struct")
    layouts.write_dtu_preprocessed(tmp_path / "record", subject=1)
    publish(server, tmp_path / "record", dict.fromkeys(("EEG", "AUDIO", "DATA_preproc"), "zip"))
    assert read_dtu(root, [2], **options)[0].speech_labels == ("left", "right")
    assert files_in(root / "EEG") == {"S2.mat"}
    assert read_dtu(root, [1], signals="preprocessed", **options)[0].sfreq == 64
    assert (server.asked[1:], server.records) == (["AUDIO.zip", "EEG.zip", "DATA_preproc.zip"], {"1199011"})


def test_fuglsang_unpacks_the_subjects_and_the_task_asked_for(server, tmp_path):
    published, root = tmp_path / "record" / "ds-eeg-snhl", tmp_path / "root"
    layouts.write_fuglsang(published, sfreq=32)
    (published / "sub-002/eeg/sub-002_task-rest_eeg.bdf").touch()
    publish(server, tmp_path / "record", {"ds-eeg-snhl": "tar"})
    trials = read_fuglsang(root, [2], download=True, hearing="hi", zenodo_url=server.url)
    assert (subjects_of(trials), trials[0].speech_labels) == (["sub-002"], ("left", "right"))
    assert not [*root.rglob("sub*001*"), *root.rglob("*task-rest*")]
    assert server.records == {"3618205"}
