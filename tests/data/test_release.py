"""What all readers of published data sets promise."""

import dataclasses
import importlib
import inspect
import os
import pickle
import shutil
import weakref
from pathlib import Path

import numpy as np
import pytest
import yaml

from saad_dl.data import release
from saad_dl.data.avgc import read_avgc
from saad_dl.data.dtu import read_dtu
from saad_dl.data.fuglsang import read_fuglsang
from saad_dl.data.io import matlab
from saad_dl.data.kul import read_kul
from saad_dl.errors import UserError
from tests.data import layouts

MAT_SETS = {
    "kul": (read_kul, lambda root, **how: layouts.write_kul(root, duration_s=1, n_trials=3, **how)),
    "dtu": (read_dtu, lambda root, **how: layouts.write_dtu(root, sfreq=64, **how)),
    "avgc": (read_avgc, lambda root, **how: layouts.write_avgc(root, duration_s=1, **how)),
}
each_mat_set = pytest.mark.parametrize(("read", "write"), MAT_SETS.values(), ids=MAT_SETS)
each_reader = pytest.mark.parametrize("read", [read_kul, read_dtu, read_avgc, read_fuglsang])


@pytest.fixture
def opened(monkeypatch, tmp_path_factory):
    """The names of the MAT files parsed, starting with empty caches."""
    monkeypatch.setenv("SAAD_CACHE_DIR", str(tmp_path_factory.mktemp("cache")))
    release.release_memory()
    names, read_mat = [], matlab.read_mat

    def spy(path, variables=None):
        names.append(path.name)
        return read_mat(path, variables)

    monkeypatch.setattr(release, "read_mat", spy)
    monkeypatch.setattr(matlab, "read_mat", spy)
    return names


@pytest.mark.parametrize("name", ["kul", "dtu", "avgc", "bids", "fuglsang"])
def test_the_configuration_lists_every_argument_with_its_default(name):
    settings = yaml.safe_load((Path(__file__).parents[2] / "conf" / "data" / f"{name}.yaml").read_text())
    module, _, function = settings.pop("_target_").rpartition(".")
    parameters = inspect.signature(getattr(importlib.import_module(module), function)).parameters
    assert settings == {"name": name} | {key: p.default for key, p in parameters.items()} | {"root": None}


@each_mat_set
def test_v73_gives_what_v5_gives(tmp_path, read, write):
    write(tmp_path / "old", subjects=[4])
    write(tmp_path / "new", subjects=[4], version="v7.3")
    for old, new in zip(read(tmp_path / "old"), read(tmp_path / "new"), strict=True):
        same = {name: getattr(old, name) for name in ("origin", "fingerprint", "speech_fingerprint")}
        assert dataclasses.replace(new, **same) == old
        np.testing.assert_array_equal(new.load_signal(), old.load_signal())


@each_mat_set
def test_a_second_read_parses_no_file_and_warns_alike(tmp_path, read, write, opened, caplog):
    write(tmp_path, subjects=[1, 4])
    first, warned = read(tmp_path), list(caplog.messages)
    assert opened
    opened.clear()
    caplog.clear()
    release.release_memory()
    assert read(tmp_path) == first
    assert caplog.messages == warned
    assert not opened


@each_mat_set
def test_pickled_trials_load_each_file_once_and_hold_one(tmp_path, read, write, opened):
    write(tmp_path, subjects=[1, 4])
    trials = pickle.loads(pickle.dumps(read(tmp_path)))
    assert len(pickle.dumps(trials)) < 100_000
    opened.clear()
    release.release_memory()
    assert all(trial.load_signal().shape == (len(trial.channels), trial.n_times) for trial in trials)
    assert len(opened) == len(set(opened)) == 2
    assert len({trial.fingerprint for trial in trials}) == len(trials)


def test_the_held_file_is_freed_before_the_next_is_parsed(tmp_path, monkeypatch):
    paths = [layouts.save_mat(tmp_path / f"{n}.mat", {"x": np.full((9, 9), n + 0.5)}) for n in (0, 1)]
    first = weakref.ref(release.held_mat(paths[0], release.content_digest(paths[0]), ("x",))["x"])
    assert first() is not None
    monkeypatch.setattr(release, "read_mat", lambda *_: {"x": first()})
    assert release.held_mat(paths[1], release.content_digest(paths[1]), ("x",)) == {"x": None}
    release.release_memory()


@each_mat_set
def test_changing_a_loaded_signal_does_not_change_the_next_load(tmp_path, read, write):
    write(tmp_path, subjects=[1])
    trial = read(tmp_path)[0]
    trial.load_signal()[:] = 0
    assert trial.load_signal().all()


@each_mat_set
def test_subjects_sort_by_number_and_only_those_asked_for_are_parsed(tmp_path, read, write, opened):
    write(tmp_path, subjects=[10, 3, 1])
    numbers = [int(trial.subject.lstrip("Sub0s")) for trial in read(tmp_path, subjects=[10, 3])]
    assert list(dict.fromkeys(numbers)) == [3, 10]
    assert len(set(opened)) == 2
    with pytest.raises(UserError, match="7 is not in the data"):
        read(tmp_path, subjects=[7])


@each_reader
def test_no_data_says_what_was_expected_and_where_to_get_it(tmp_path, read):
    where = r".*doi\.org/10\.5281/zenodo\.\d+.*data\.download=true"
    with pytest.raises(UserError, match="data.root is not set" + where):
        read(None)
    with pytest.raises(UserError, match="does not exist" + where):
        read(tmp_path / "absent")
    with pytest.raises(UserError, match=r"holds no .*\.(mat|bdf)" + where):
        read(tmp_path)
    (tmp_path / "EEG.zip").touch()
    with pytest.raises(UserError, match=r"EEG\.zip, unpack it"):
        read(tmp_path)


def test_kul_and_dtu_files_are_told_apart_by_their_variables(tmp_path):
    layouts.write_kul(tmp_path / "kul", subjects=[1], n_trials=2, duration_s=1)
    layouts.write_dtu(tmp_path / "dtu", subjects=[1, 17], sfreq=64)
    layouts.save_mat(tmp_path / "kul" / "preprocessed" / "S1.mat", {"preproc_trials": 1})
    assert [trial.key for trial in read_kul(tmp_path)] == [("S1", "1"), ("S1", "2")]
    assert {trial.subject for trial in read_dtu(tmp_path)} == {"S1", "S17"}
    with pytest.raises(UserError, match=r"S1\.mat.*KUL.*lacks the variable trials \(found: data, expinfo\).*doi"):
        read_kul(tmp_path / "dtu")
    with pytest.raises(UserError, match=r"DTU.*lacks the variable data \(found: trials\)"):
        read_dtu(tmp_path / "kul")
    with pytest.raises(UserError, match="found: preproc_trials"):
        read_kul(tmp_path / "kul" / "preprocessed")


def test_copies_of_a_subject_are_fine_and_rivals_are_refused(tmp_path):
    layouts.write_kul(tmp_path / "a", subjects=[1], n_trials=2, duration_s=1)
    shutil.copytree(tmp_path / "a", tmp_path / "b")
    assert len(read_kul(tmp_path)) == 2
    layouts.write_kul(tmp_path / "b", subjects=[1], n_trials=3, duration_s=1)
    with pytest.raises(UserError, match="differ but name the same subject"):
        read_kul(tmp_path)


def test_the_root_may_use_the_home_folder_accents_and_links(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    layouts.write_kul(tmp_path / "disk", subjects=[1], n_trials=1, duration_s=1)
    (root := tmp_path / "mes données [1]").mkdir()
    (root / "link").symlink_to(tmp_path / "disk")
    (root / "loop").symlink_to(root)
    assert len(read_kul("~/mes données [1]")) == 1


@pytest.mark.parametrize("settled_s", [-1, 5])
def test_a_rewritten_file_is_read_anew_and_old_trials_refuse_it(tmp_path, monkeypatch, settled_s):
    monkeypatch.setattr(release, "_SETTLED_S", settled_s)
    structs = layouts.kul_trials(n_trials=1, duration_s=1)
    path = layouts.save_mat(tmp_path / "S1.mat", {"trials": layouts.cell(structs)})
    (old,) = read_kul(tmp_path)
    structs[0]["attended_ear"] = "L"
    layouts.save_mat(path, {"trials": layouts.cell(structs)})
    os.utime(path, (1, 1))
    (new,) = read_kul(tmp_path)
    assert (old.stretches[0].label, new.stretches[0].label) == ("right", "left")
    with pytest.raises(UserError, match="changed while it was in use"):
        old.load_signal()
