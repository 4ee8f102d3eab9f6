"""One fit under Lightning's Trainer, quiet, seeded and resumable."""

import copy
import gc
import logging
import pickle
import signal
import tempfile
import threading
import time
import warnings
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from lightning_fabric.plugins.environments import ClusterEnvironment
from lightning_fabric.utilities.apply_func import move_data_to_device
from lightning_fabric.utilities.exceptions import MisconfigurationException
from pytorch_lightning.callbacks import Checkpoint, ProgressBar
from pytorch_lightning.loggers import CSVLogger
from pytorch_lightning.utilities.exceptions import SIGTERMException
from torchmetrics import Metric

from saad_dl.decoding import FitContext
from saad_dl.errors import UserError
from saad_dl.models.base import Network
from saad_dl.models.cnn import CNN
from saad_dl.models.pooled_csp import PooledCSP
from saad_dl.models.ssf_cnn import SSFCNN
from saad_dl.preprocessing.windows import Windows
from saad_dl.storage import replace_synced, write_text, writing
from saad_dl.training.batches import Batches, WindowDataModule
from saad_dl.training.best_epoch import BestEpoch
from saad_dl.training.fast_cnn import StackedCNN
from saad_dl.training.fast_pooled_csp import grouped_steps
from saad_dl.training.fast_ssf_cnn import speed_up
from saad_dl.training.hooks import (
    can_encode_once,
    has_fast_path,
    is_users_own,
    lightning_module,
    plain_because,
    reads_logs,
    withdraw_hooks,
)
from saad_dl.training.ranks import DDP_NAMES, OwnEnvironment, Rank, RanksStrategy, check_one_node, run_on_ranks

logger = logging.getLogger(__name__)

_AVERAGING = (pl.callbacks.WeightAveraging, pl.callbacks.StochasticWeightAveraging)
_OF_VALIDATION = ("val_loss", "val_accuracy")
_NO_WINDOW = "exists. Raise split.val_fraction, or monitor train_loss."
_TRAINER_DEFAULTS = {
    "accelerator": "auto",
    "devices": 1,
    "max_epochs": 50,
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
    "num_sanity_val_steps": 0,
    "use_distributed_sampler": False,
}


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hide Lightning's notes and advice, which would repeat for every fit. Callbacks and profilers still speak."""
    wanted = {"pytorch_lightning": logging.ERROR, "lightning_fabric": logging.ERROR}
    wanted |= {f"pytorch_lightning.{name}": logging.INFO for name in ("callbacks", "profilers")}
    loggers = [logging.getLogger(name) for name in wanted]
    levels = [each.level for each in loggers]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=r"(pytorch_lightning|lightning_fabric|lightning_utilities)\b")
        for each in loggers:
            each.setLevel(wanted[each.name])
        try:
            yield
        finally:
            for each, level in zip(loggers, levels, strict=True):
                each.setLevel(level)


def make_trainer(
    settings: Mapping[str, Any], callbacks: Sequence[pl.Callback] = (), rank: Rank | None = None
) -> pl.Trainer:
    """A Trainer from the `trainer` settings, in which None means the default. Several devices mean DDP."""
    arguments: dict[str, Any] = _TRAINER_DEFAULTS | {k: v for k, v in settings.items() if v is not None}
    check_one_node(arguments)
    if (precision := str(arguments.get("precision"))) in ("16-true", "bf16-true", "64-true", "64"):
        raise UserError(
            f"trainer.precision={precision} would change the weights' type, which is float32. "
            "Choose 32-true, bf16-mixed or 16-mixed."
        )
    arguments["callbacks"] = [*callbacks, *_as_list(arguments.get("callbacks"))]
    arguments["plugins"] = _as_list(arguments.get("plugins"))
    if any(isinstance(plugin, ClusterEnvironment) for plugin in arguments["plugins"]):
        raise UserError("trainer.plugins: a fit starts its own ranks. Leave the cluster environment out.")
    arguments["plugins"].append(OwnEnvironment(rank or Rank()))
    strategy = arguments.pop("strategy", "auto")
    if not isinstance(strategy, str) or strategy not in ("auto", *DDP_NAMES):
        raise UserError(
            f"trainer.strategy={strategy} is not supported. Choose auto, ddp or ddp_find_unused_parameters_true."
        )
    try:
        with quiet_lightning():
            if arguments["devices"] != 1:
                ddp = RanksStrategy(find_unused_parameters=DDP_NAMES.get(strategy, False))
                # Apple's one GPU cannot take part in DDP.
                on_mps = arguments["accelerator"] != "cpu" and torch.backends.mps.is_available()
                if not on_mps and (trainer := pl.Trainer(**arguments, strategy=ddp)).num_devices > 1:
                    return trainer
            return pl.Trainer(**arguments)
    except (MisconfigurationException, ValueError, TypeError, RuntimeError) as error:
        if arguments["accelerator"] in ("gpu", "cuda", "mps") and not torch.accelerator.is_available():
            raise UserError(
                f"trainer.accelerator={arguments['accelerator']}, but torch {torch.__version__} finds no GPU "
                "here. Choose trainer=cpu, or add spread=slurm to train on a cluster's GPUs."
            ) from error
        raise UserError(f"trainer: {error}") from error


def _as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [] if value is None else [value]


class LastEpoch(Checkpoint):
    """Saves a checkpoint after an epoch, unless the last save was less than `every_s` ago.

    As a `Checkpoint` it is called after the module's own hook and after `EarlyStopping`, and so saves their state.
    """

    def __init__(self, path: Path, every_s: float) -> None:
        self.path, self.every_s, self._saved = path, every_s, time.monotonic()
        # Lightning steps a plateau scheduler later still, so a resumed fit has to make up for that step.
        self._owed: dict[int, float] = {}

    def state_dict(self) -> dict[str, Any]:
        return {"owed": self._owed}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._owed = state_dict["owed"]

    def on_train_start(self, trainer: pl.Trainer, network: pl.LightningModule) -> None:
        for number, value in self._owed.items():
            trainer.lr_scheduler_configs[number].scheduler.step(value)  # type: ignore[arg-type]

    def on_train_epoch_end(self, trainer: pl.Trainer, network: pl.LightningModule) -> None:
        due = time.monotonic() - self._saved >= self.every_s and not trainer.should_stop
        if trainer.strategy.broadcast(due):
            self._owed = {
                number: float(trainer.callback_metrics[config.monitor])
                for number, config in enumerate(trainer.lr_scheduler_configs)
                if config.reduce_on_plateau
                and config.interval == "epoch"
                and config.monitor in trainer.callback_metrics
                if (trainer.current_epoch + 1) % config.frequency == 0
            }
            # Lightning's own temporary file is in /tmp, from where the move to a shared disk is not atomic.
            unfinished = self.path.with_name(f".{self.path.name}.part")
            with writing(self.path):
                trainer.save_checkpoint(unfinished, weights_only=False)
                if trainer.is_global_zero:
                    replace_synced(unfinished, self.path)
            self._saved = time.monotonic()


class _KeepSigterm(pl.Callback):
    """Gives SIGTERM back to its owner. Lightning would exit with status 0, before submitit can requeue."""

    def __init__(self) -> None:
        self.handler = signal.getsignal(signal.SIGTERM)

    def on_train_start(self, trainer: pl.Trainer, network: pl.LightningModule) -> None:
        if self.handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self.handler)


def train_network(
    network: Network | StackedCNN, train: Windows, val: Windows, seeds: Sequence[int], context: FitContext
) -> tuple[list[dict[str, Any]], torch.device]:
    """Train a prepared network, or a stack of them. Returns `BestEpoch.members` and the device to predict on."""
    networks = network.networks if isinstance(network, StackedCNN) else [network]
    fit = partial(_fit, networks, train, val, seeds)
    with tempfile.TemporaryDirectory() as scratch:
        context = replace(context, log_dir=context.log_dir or Path(scratch))
        if context.trainer.get("devices") not in (None, 1):
            trainer = make_trainer(context.trainer)
            if trainer.num_devices > 1:
                each = partial(fit, replace(context, on_epoch=None))
                return run_on_ranks(each, trainer.num_devices, context.on_epoch)[0]
        return fit(context, None)


def _fit(
    networks: Sequence[Network],
    train: Windows,
    val: Windows,
    seeds: Sequence[int],
    context: FitContext,
    rank: Rank | None,
) -> tuple[list[dict[str, Any]], torch.device]:
    _keep_freed_memory()
    network = networks[0]
    is_fast = has_fast_path(type(network)) and not plain_because(type(network), context)
    is_stacked = is_fast and isinstance(network, CNN)
    if is_fast and isinstance(network, SSFCNN):
        speed_up(network)
    module = StackedCNN(networks) if is_stacked else lightning_module(network)  # type: ignore[arg-type]
    data = WindowDataModule(network, train, val, seed=seeds[0], augment=context.augment)
    data.on_device, data.encodes = True, can_encode_once(network, context)

    best = BestEpoch(seeds, None, rank.report if rank else context.on_epoch, None if is_stacked else network)
    trainer = make_trainer(_with_callbacks(module, context, is_stacked), [_KeepSigterm(), best], rank)
    if context.checkpoint:
        # Added now, as the constructor would take it for the user's checkpointing.
        trainer.callbacks.append(LastEpoch(context.checkpoint, context.checkpoint_every_s))  # type: ignore[attr-defined]
    if trainer.strategy.root_device.type != "cpu":
        # The last fit's network is still reachable from its trainer's cycles.
        gc.collect()
    data.trainer = trainer
    best.val = data.val_dataloader() if len(val) else None
    sources: dict[str, Any] = {"datamodule": data}
    given = {key for key, value in context.trainer.items() if value is not None}
    own_steps: AbstractContextManager = nullcontext()
    # Several steps per loop only where no trainer setting could tell the difference.
    is_plain_loop = not rank and given <= {"accelerator", "devices", "max_epochs"} and trainer.max_epochs != -1
    if is_grouped := is_fast and is_plain_loop and not isinstance(network, SSFCNN):
        network.trainer = trainer
        batches = Batches(train, network, 0 if is_stacked else seeds[0], CNN.steps_per_loop)
        sources = {"train_dataloaders": batches, "val_dataloaders": best.val}
        if isinstance(network, PooledCSP):
            own_steps = grouped_steps(network, network.total_epochs() * len(Batches(train, network, 0)))
    if not len(val):
        trainer.limit_val_batches = 0
        if any(getattr(callback, "monitor", None) in _OF_VALIDATION for callback in trainer.callbacks):  # type: ignore[attr-defined]
            raise UserError(f"callbacks: one monitors the validation, but no validation window {_NO_WINDOW}")
        if context.scheduler and context.scheduler.get("monitor") in _OF_VALIDATION:
            raise UserError(f"scheduler.monitor={context.scheduler['monitor']}, but no validation window {_NO_WINDOW}")
    if trainer.overfit_batches:  # type: ignore[attr-defined]
        # Here the validation loss is meant to rise.
        module.patience = network.patience = None  # type: ignore[assignment]
    network.logs_train_loss = reads_logs(network, context)
    compiled = compilable(module) if context.compile else []
    for part in compiled:
        part.compile()
    try:
        with quiet_lightning(), _usual_exits(), own_steps:
            trainer.fit(module, **sources, ckpt_path=_usable(context.checkpoint, module), weights_only=True)
        if context.log_dir and trainer.is_global_zero and (profile := trainer.profiler.summary()):  # type: ignore[attr-defined]
            write_text(context.log_dir / "profile.txt", profile)
        # Lightning skips this hook when no epoch is left to train.
        best.on_train_end(trainer, module)
        if any(isinstance(each, _AVERAGING) for each in trainer.callbacks):  # type: ignore[attr-defined]
            # They hand their average over when training ends, so it stands in place of the best epoch.
            best.members[0]["weights"] = {name: value.clone() for name, value in network.member_state(0).items()}
        return move_data_to_device(best.members, "cpu") if rank else best.members, trainer.strategy.root_device
    except RuntimeError as error:
        if context.compile and type(error).__module__.startswith(("torch._dynamo", "torch._inductor")):
            raise UserError(f"compile=true: {str(error).splitlines()[0]}. Set compile=false.") from error
        if str(error).startswith("Early stopping conditioned"):
            raise UserError(f"callbacks: {error}") from error
        raise
    finally:
        # A trainer is full of cycles, so what it reaches would stay on the device until the next collection.
        data.release()
        best.release()
        if is_grouped:
            sources["train_dataloaders"].dataset.release()
        for part in compiled:
            part._compiled_call_impl = None
        network.trainer, network.logs_train_loss = None, True
        withdraw_hooks(network)


def _keep_freed_memory() -> None:
    """Keep glibc from handing a step's tensors back to the system, to be faulted in again in the next step.

    It keeps blocks as large as the largest that was freed so far, up to 32 MiB. This one is never touched.
    """
    torch.empty(31 * 2**20, dtype=torch.uint8)


def compilable(module: pl.LightningModule) -> list[torch.nn.Module]:
    """The module, and its layers for a step that does not go through `forward`."""
    return [part for part in (module, *module.children()) if not isinstance(part, Metric)]


def own_callbacks(module: pl.LightningModule) -> list[pl.Callback]:
    """Those that a module brings."""
    return _as_list(module.configure_callbacks())


def _with_callbacks(module: pl.LightningModule, context: FitContext, is_stacked: bool) -> dict[str, Any]:
    """The trainer's settings with the user's callbacks, and with the logger and switches that those need."""
    settings = {key: value for key, value in context.trainer.items() if value is not None}
    given = [*context.callbacks, *_as_list(settings.get("callbacks"))]
    # What one fit teaches a callback, such as the best score so far, must not reach the next.
    settings["callbacks"] = [copy.deepcopy(callback) if callback.state_dict() else callback for callback in given]
    every = [*given, *own_callbacks(module)]
    if not settings.get("barebones"):
        if every or (not is_stacked and is_users_own(module)):
            settings.setdefault("logger", CSVLogger(str(context.log_dir), name=""))
        if every or settings.get("profiler") or settings.get("enable_checkpointing"):
            settings.setdefault("default_root_dir", context.log_dir)
    for switch, kind in (("enable_checkpointing", Checkpoint), ("enable_progress_bar", ProgressBar)):
        settings.setdefault(switch, any(isinstance(callback, kind) for callback in given))
    return settings


@contextmanager
def _usual_exits() -> Iterator[None]:
    try:
        yield
    except SIGTERMException:
        raise SystemExit(128 + signal.SIGTERM) from None
    except SystemExit as error:
        # Lightning turns Ctrl-C into an exit, which would end a notebook's kernel.
        if isinstance(error.__context__, KeyboardInterrupt):
            raise error.__context__ from None
        raise
    except MisconfigurationException as error:
        raise UserError(f"Lightning refuses this training: {error}") from error


def _usable(checkpoint: Path | None, module: pl.LightningModule) -> Path | None:
    if checkpoint is None or not checkpoint.exists():
        return None
    try:
        with zipfile.ZipFile(checkpoint) as archive:
            if archive.testzip():  # torch reads past a wrong checksum.
                raise zipfile.BadZipFile
        saved = torch.load(checkpoint, "cpu", weights_only=True, mmap=True)["state_dict"]
    except (RuntimeError, OSError, EOFError, KeyError, pickle.UnpicklingError, zipfile.BadZipFile):
        logger.warning("A checkpoint was damaged, so its fit started again.")
        return None
    # An earlier version may have trained other tensors, for which its optimiser state would be.
    return checkpoint if saved.keys() >= module.state_dict().keys() - {"class_weight", "is_prepared"} else None
