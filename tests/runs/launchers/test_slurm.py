"""`spread=slurm`: on submitit's local executor, on a mock of SLURM's commands, and on a real cluster.

For the last, SAAD_TEST_SLURM names the folder of a cluster that scripts/one_node_slurm.sh has started.
"""

import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import pytorch_lightning as pl

from saad_dl.config.compose import compose_settings, set_key
from saad_dl.errors import UserError
from saad_dl.runs.finished import Run
from saad_dl.runs.folder import RunFolder
from saad_dl.runs.loggers.tracker import Tracker
from saad_dl.runs.running import run_training
from tests.spreading import (
    ROOT,
    TINY_ARGUMENTS,
    NearestMean,
    assert_same_results,
    fits,
    held,
    hold,
    one_thread,
    settings_of,
    train,
    wait_until,
)

ON_THIS_MACHINE = {"spread": "slurm", "spread.cluster": "local", "spread.workers": 2}


def completed(folder):
    wait_until(lambda: RunFolder(folder).info["status"] == "complete", "the last job merges")
    return Run(folder)


def test_a_waiting_command_merges_and_tracks_the_serial_results(tmp_path, monkeypatch):
    results = []
    serial = train("fbcsp", tmp_path / "serial", window_s=[1, 2])
    monkeypatch.setattr(Tracker, "log_results", lambda self, found: results.append(found))
    assert_same_results(train("fbcsp", tmp_path / "a run", ON_THIS_MACHINE, window_s=[1, 2]), serial)
    assert len(results) == 1
    assert not list(tmp_path.rglob("plan.pkl"))


def test_a_preempted_job_is_requeued_and_the_last_job_merges(tmp_path):
    serial = train(NearestMean, tmp_path / "serial", {"model.cues": tmp_path}, seeds=2, name="NearestMean")
    fits(tmp_path)
    (tmp_path / "hold").touch()
    overrides = [f"{key}={value}" for key, value in ON_THIS_MACHINE.items()]
    overrides += ["spread.wait=false", "overwrite=true", "seeds=2"]
    assert run_training(settings_of(NearestMean, tmp_path / "run", *overrides, cues=str(tmp_path))) is None
    pid, _ = held(tmp_path)
    wait_until(lambda: len(list(tmp_path.glob("run/decoders/*seed*"))) == 4, "the other job ends")
    assert RunFolder(tmp_path / "run").info["status"] == "incomplete"
    os.kill(pid, signal.SIGUSR2)
    assert_same_results(completed(tmp_path / "run"), serial)
    assert len(fits(tmp_path)) == 8 + 1


def test_a_failed_job_is_reported_with_its_cause(tmp_path):
    (tmp_path / "fail").touch()
    with pytest.raises(UserError, match=r"7 fits to do\. This fit was told to fail\. Logs: "):
        train(
            NearestMean,
            tmp_path / "run",
            ON_THIS_MACHINE | {"model.cues": tmp_path, "spread.workers": 1},
            seeds=2,
        )
    assert RunFolder(tmp_path / "run").info["status"] == "incomplete"


@pytest.fixture
def mock_slurm(tmp_path, monkeypatch):
    """Commands that keep each submitted script in `submitted`, and run nothing."""
    folder = tmp_path / "bin"
    folder.mkdir()
    scripts = {
        "sbatch": f'cat "$1" >>"{folder}/submitted"; env >"{folder}/env"; echo Submitted batch job 41',
        "squeue": f'grep -e --comment "{folder}/submitted"; exit 0',
        "srun": "",
    }
    for name, script in scripts.items():
        (folder / name).write_text(f"#!/bin/sh\n{script}\n")
        (folder / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{os.environ['PATH']}")
    return folder


def submit(folder, *overrides):
    common = ["model=cnn", *TINY_ARGUMENTS, "spread=slurm", "spread.wait=false", f"output_dir='{folder}'"]
    return run_training(compose_settings([*common, *overrides]))


@pytest.mark.parametrize(("trainer", "n_gpus", "n_cpus"), [("cpu", 0, 1), ("gpu", 1, 1), ("ddp", 2, 2)])
def test_gpus_follow_the_trainer_even_on_a_login_node_without_any(trainer, n_gpus, n_cpus, tmp_path, mock_slurm):
    submit(tmp_path / "run", f"trainer={trainer}", "spread.partition=short", "spread.setup=['module load x']")
    lines = (mock_slurm / "submitted").read_text().splitlines()
    options = dict(line[10:].partition("=")[::2] for line in lines if line.startswith("#SBATCH --"))
    assert options.get("gpus-per-node") == (str(n_gpus) if n_gpus else None)
    expected = {"ntasks-per-node": "1", "cpus-per-task": str(n_cpus), "array": "0-1%2", "partition": "short"}
    assert expected.items() <= options.items() and "module load x" in lines


def test_a_queued_run_is_neither_submitted_twice_nor_overwritten(tmp_path, mock_slurm):
    for _ in range(2):
        submit(tmp_path / "run")
    assert (mock_slurm / "submitted").read_text().count("--array") == 1
    with pytest.raises(UserError, match="scancel 41"):
        submit(tmp_path / "run", "overwrite=true")
    (mock_slurm / "submitted").write_text("#SBATCH --comment=another job with the same id\n")
    submit(tmp_path / "run")
    assert (mock_slurm / "submitted").read_text().count("--array") == 1


def test_jobs_inherit_the_cluster_but_not_the_submitters_allocation(tmp_path, mock_slurm, monkeypatch):
    for name, value in {"SLURM_JOB_ID": "3", "SLURM_MEM_PER_CPU": "1", "SLURM_CONF": str(tmp_path)}.items():
        monkeypatch.setenv(name, value)
    submit(tmp_path / "run", "spread.threads=3")
    inherited = (mock_slurm / "env").read_text().splitlines()
    assert [line for line in inherited if line.startswith("SLURM_")] == [f"SLURM_CONF={tmp_path}"]
    assert "OMP_NUM_THREADS=3" in inherited
    assert os.environ["SLURM_JOB_ID"] == "3" and "SRUN_CPUS_PER_TASK" not in os.environ


def test_sbatchs_refusal_is_passed_on(tmp_path, mock_slurm):
    (mock_slurm / "sbatch").write_text("#!/bin/sh\necho 'invalid partition specified: x' >&2; exit 1\n")
    with pytest.raises(UserError, match="invalid partition specified: x"):
        submit(tmp_path / "run")


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["trainer=ddp", "spread.gpus=1"], "spread.gpus=1 contradicts trainer.devices=2"),
        (["trainer=ddp", "+spread.additional_parameters.ntasks=2"], "ntasks=2 contradicts trainer.devices=2"),
        (["trainer=ddp", "trainer.devices=auto"], "Set spread.gpus"),
        (["spread.timeout_min=1"], "spread.timeout_min=1"),
        (["spread.setup=conda"], "list of shell lines"),
    ],
)
def test_bad_settings_submit_nothing(overrides, message, tmp_path, mock_slurm):
    with pytest.raises(UserError, match=message):
        submit(tmp_path / "run", *overrides)
    assert not (tmp_path / "run").exists() and not (mock_slurm / "submitted").exists()


def test_what_is_missing_is_named(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(UserError, match=r"needs SLURM's sbatch.*spread=local"):
        submit(tmp_path / "run")
    monkeypatch.setitem(sys.modules, "submitit", None)
    with pytest.raises(UserError, match=r"pip install '\.\[cluster\]'"):
        submit(tmp_path / "run")


@pytest.fixture
def cluster(monkeypatch):
    if not (folder := os.environ.get("SAAD_TEST_SLURM")):
        pytest.skip("SAAD_TEST_SLURM does not name the folder of a running one-node SLURM")
    monkeypatch.setenv("SLURM_CONF", str(Path(folder, "slurm.conf").resolve(strict=True)))


class HoldInThirdEpoch(pl.Callback):
    def __init__(self, cues):
        self.cues = Path(cues)

    def on_train_epoch_start(self, trainer, network):
        with (self.cues / "epochs").open("a") as file:
            file.write(f"{trainer.current_epoch + 1}\n")
        if trainer.current_epoch == 2:
            hold(self.cues)


@pytest.mark.parametrize("how", ["killed and requeued", "warned of its time limit"])
def test_a_real_array_survives_the_loss_of_a_job(how, cluster, tmp_path):
    def settings(name, *overrides):
        common = ["model=cnn", *TINY_ARGUMENTS, "trainer=cpu", "trainer.max_epochs=4", "checkpoint_every_s=0"]
        composed = compose_settings([*common, "seeds=2", *overrides])
        callback = {"_target_": f"{__name__}.HoldInThirdEpoch", "cues": str(tmp_path)}
        set_key(composed, "trainer.callbacks", [callback])
        return composed | {"output_dir": str(tmp_path / name)}

    def disturb():
        _, job = held(tmp_path)
        # SLURM follows a requeue with SIGTERM, and then with SIGKILL.
        command = ["scontrol", "requeue"] if how.startswith("killed") else ["scancel", "--signal=USR2"]
        subprocess.run([*command, elements()[job]], check=True)

    def elements():
        listing = subprocess.run(["squeue", "-h", "-o", "%A %i"], capture_output=True, text=True, check=True)
        return dict(line.split() for line in listing.stdout.splitlines())

    with one_thread():
        serial = run_training(settings("serial"))
    (tmp_path / "epochs").unlink()
    (tmp_path / "hold").touch()
    wait = how.startswith("killed")
    with ThreadPoolExecutor() as threads:
        disturbing = threads.submit(disturb)
        run = run_training(settings("run", "spread=slurm", "spread.mem_gb=1", f"spread.wait={wait}", "overwrite=true"))
        disturbing.result()
    assert (run is not None) == wait
    assert_same_results(completed(tmp_path / "run"), serial)
    assert sorted((tmp_path / "epochs").read_text().split()) == list("112233344")


def test_a_real_multirun(cluster, tmp_path):
    command = [sys.executable, ROOT / "train.py", "-m", "model=fbcsp,riemann", *TINY_ARGUMENTS]
    launcher = ["hydra/launcher=slurm", "hydra.launcher.mem_gb=1", "hydra.launcher.cpus_per_task=1"]
    subprocess.run([*command, *launcher], cwd=tmp_path, check=True)
    assert {Run(path.parent).info["name"] for path in tmp_path.rglob("run.json")} == {"fbcsp", "riemann"}
