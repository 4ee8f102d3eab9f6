"""Every network on a device other than the CPU, and in mixed precision."""

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from saad_dl.config.compose import compose_settings, set_key
from saad_dl.errors import UserError
from saad_dl.models.base import Batch, Network, PlainNetwork
from saad_dl.runs.jobs import FoldData
from saad_dl.runs.plan import make_plan
from saad_dl.training import batches
from tests.spreading import NETWORKS, TINY_ARGUMENTS, VARIANTS, train

POOLED = {"pool_subjects": True, "trainer.max_epochs": 2}
needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


class OneDevice(TorchDispatchMode):
    """Refuses mixed devices as CUDA does; some meta kernels, such as the matrix product's, let them pass."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor) and leaf.ndim]
        if len({tensor.device for tensor in tensors}) > 1 and function is not torch.ops.aten.copy_.default:
            raise RuntimeError(f"{function} got tensors on different devices")
        return function(*args, **(kwargs or {}))


def prepared(model, changes, n_seeds=1):
    settings = compose_settings([f"model={model}", *TINY_ARGUMENTS])
    for key, value in changes.items():
        set_key(settings, key, value)
    plan = make_plan(settings)
    fold = next(iter(plan.parts.values()))
    windows, _ = FoldData.fit(plan, fold).training_windows(plan.spec(fold, 1), 0.5)
    networks = [plan.decoder.build(windows.spec, seed) for seed in range(n_seeds)]
    networks[0].prepare(windows)
    return networks[0] if n_seeds == 1 else type(networks[0]).stack(networks), windows


def step_on_meta(network, windows):
    network.to("meta").train()
    optimizers = network.configure_optimizers()
    while not isinstance(optimizers, torch.optim.Optimizer):
        optimizers = optimizers["optimizer"] if isinstance(optimizers, dict) else optimizers[0]
    index, labels = torch.arange(8).to("meta"), torch.from_numpy(windows.y[:8]).to("meta")
    with OneDevice():
        encoded = batches.make_gather(windows, network)(index)
        network.training_step(
            Batch((encoded, labels), is_encoded=type(network).encode is not Network.encode)
        ).backward()
        optimizers.step()
        forward = network.eval() if isinstance(network, Network) else lambda x: network.member_logits(x)[0]
        logits = forward(torch.from_numpy(windows.gather(np.arange(8), *network.context)).to("meta"))
    assert logits.is_meta and logits.shape == (8, 2)
    assert all(parameter.grad.is_meta for parameter in network.parameters() if parameter.requires_grad)


def test_the_three_networks_are_enrolled():
    assert {"cnn", "csp_net", "ssf_cnn"} <= set(NETWORKS)


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_training_step_needs_no_cpu_tensor(variant):
    step_on_meta(*prepared(*VARIANTS[variant]))


def test_nor_does_one_of_stacked_seeds_or_a_causal_filterbank():
    step_on_meta(*prepared("cnn", {}, n_seeds=4))
    step_on_meta(*prepared("csp_net", {"preprocess.causal": True}))


@pytest.mark.parametrize("stray", [lambda x: x + torch.ones(2), lambda x: x @ torch.eye(2)], ids=["sum", "product"])
def test_a_stray_cpu_tensor_fails_that_step(stray):
    class Careless(torch.nn.Linear):
        def forward(self, windows):
            return stray(super().forward(windows.mean(dim=-1)))

    _, windows = prepared("cnn", {})
    n_chans = len(windows.spec.channels)
    network = PlainNetwork(Careless(n_chans, 2), n_chans=n_chans, n_times=128, n_outputs=2, sfreq=128)
    with pytest.raises(RuntimeError, match="different devices"):
        step_on_meta(network, windows)


@pytest.mark.parametrize("variant", VARIANTS)
def test_mixed_precision_follows_full_precision(variant, tmp_path, monkeypatch):
    model, changes = VARIANTS[variant]
    full = train(model, tmp_path / "full", changes | POOLED, trainer="cpu")
    solved_in, eigh = set(), torch.linalg.eigh
    monkeypatch.setattr(torch.linalg, "eigh", lambda matrix: solved_in.add(matrix.dtype) or eigh(matrix))
    mixed = train(model, tmp_path / "mixed", changes | POOLED | {"trainer.precision": "bf16-mixed"}, trainer="cpu")
    losses = [run.table("curves.csv")["train_loss"].to_numpy() for run in (mixed, full)]
    assert not np.array_equal(*losses)
    np.testing.assert_allclose(*losses, atol=0.05, rtol=0.05)
    np.testing.assert_allclose(mixed.predictions["p_left"], full.predictions["p_left"], atol=0.05)
    assert solved_in == ({torch.float64} if variant == "solved" else set())


@pytest.mark.parametrize("precision", ["16-true", "bf16-true", "64-true", 64])
def test_weights_of_another_precision_are_refused(precision, tmp_path):
    with pytest.raises(UserError, match=f"trainer.precision={precision} .*bf16-mixed"):
        train("cnn", tmp_path, {"trainer.precision": precision})


@pytest.mark.parametrize("trainer", ["cpu", "gpu", "mps", "ddp", "ddp_cpu"])
def test_choosing_a_trainer_keeps_the_models_epochs(trainer):
    default, chosen = (compose_settings(["model=cnn", f"trainer={name}"])["trainer"] for name in ("auto", trainer))
    assert chosen["max_epochs"] == default["max_epochs"] != compose_settings(["~model"])["trainer"]["max_epochs"]
    assert chosen.keys() == default.keys()
    assert chosen["accelerator"] == {"ddp": "gpu", "ddp_cpu": "cpu"}.get(trainer, trainer)


@pytest.mark.skipif(torch.accelerator.is_available(), reason="needs a machine without a GPU")
@pytest.mark.parametrize("trainer", ["gpu", "mps", "ddp"])
def test_a_missing_gpu_is_refused_before_anything_is_written(trainer, tmp_path):
    with pytest.raises(UserError, match=r"finds no GPU.*trainer=cpu"):
        train("cnn", tmp_path / "run", trainer=trainer)
    assert not (tmp_path / "run").exists()


@pytest.mark.gpu
@needs_gpu
@pytest.mark.parametrize("precision", ["32-true", "16-mixed", "bf16-mixed"])
@pytest.mark.parametrize("variant", VARIANTS)
def test_a_gpu_trains_as_the_cpu_does(variant, precision, tmp_path):
    model, changes = VARIANTS[variant]
    if model == "ssf_cnn":
        # The two devices draw different random numbers.
        changes = changes | {"model.conv_dropout": 0, "model.dense_dropout": 0}
    cpu = train(model, tmp_path / "cpu", changes | POOLED, trainer="cpu")
    torch.cuda.reset_peak_memory_stats()
    gpu = train(model, tmp_path / "gpu", changes | POOLED | {"trainer.precision": precision}, trainer="gpu")
    assert torch.cuda.max_memory_allocated() > torch.cuda.memory_allocated()
    np.testing.assert_allclose(gpu.predictions["p_left"], cpu.predictions["p_left"], atol=0.1)


@pytest.mark.gpu
@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="needs two CUDA devices")
def test_two_gpus_serve_ddp_and_local_workers(tmp_path):
    model, changes = VARIANTS["solved"]
    reference = train(model, tmp_path / "ranks", changes | POOLED, trainer="ddp_cpu")
    ddp = train(model, tmp_path / "ddp", changes | POOLED, trainer="ddp")
    np.testing.assert_allclose(ddp.predictions["p_left"], reference.predictions["p_left"], atol=0.1)
    one, spread = (train("cnn", tmp_path / s, POOLED, trainer="gpu", spread=s) for s in ("here", "local"))
    np.testing.assert_allclose(spread.predictions["p_left"], one.predictions["p_left"], atol=0.01)
