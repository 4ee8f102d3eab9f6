"""One fit under Lightning's Trainer, quiet, seeded and resumable."""

import logging
import pickle
import signal
import threading
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from lightning_fabric.plugins.environments import ClusterEnvironment
from lightning_fabric.utilities.apply_func import move_data_to_device
from lightning_fabric.utilities.exceptions import MisconfigurationException
from pytorch_lightning.utilities.exceptions import SIGTERMException

from saad_dl.decoding import FitContext
from saad_dl.errors import UserError
from saad_dl.models.network import Network
from saad_dl.preprocessing.windows import Windows
from saad_dl.training.batches import Batches
from saad_dl.training.best_epoch import BestEpoch
from saad_dl.training.ranks import DDP_NAMES, OwnEnvironment, Rank, RanksStrategy, check_one_node, run_on_ranks

logger = logging.getLogger(__name__)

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
    """Hide Lightning's notes and advice, which would repeat for every fit."""
    loggers = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    levels = [each.level for each in loggers]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=r"(pytorch_lightning|lightning_fabric|lightning_utilities)\b")
        for each in loggers:
            each.setLevel(logging.ERROR)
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


class LastEpoch(pl.Callback):
    """Saves a checkpoint after an epoch, unless the last save was less than `every_s` ago."""

    def __init__(self, path: Path, every_s: float) -> None:
        self.path, self.every_s, self._saved = path, every_s, time.monotonic()

    def on_train_epoch_end(self, trainer: pl.Trainer, network: pl.LightningModule) -> None:
        due = time.monotonic() - self._saved >= self.every_s and not trainer.should_stop
        if trainer.strategy.broadcast(due):
            # Lightning's own temporary file is in /tmp, from where the move to a shared disk is not atomic.
            unfinished = self.path.with_name(f".{self.path.name}.part")
            trainer.save_checkpoint(unfinished, weights_only=False)
            if trainer.is_global_zero:
                unfinished.replace(self.path)
            self._saved = time.monotonic()


class _KeepSigterm(pl.Callback):
    """Gives SIGTERM back to its owner. Lightning would exit with status 0, before submitit can requeue."""

    def __init__(self) -> None:
        self.handler = signal.getsignal(signal.SIGTERM)

    def on_train_start(self, trainer: pl.Trainer, network: pl.LightningModule) -> None:
        if self.handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self.handler)


def train_network(
    network: Network, train: Windows, val: Windows, seeds: Sequence[int], context: FitContext
) -> tuple[list[dict[str, Any]], torch.device]:
    """Train the members. Returns `BestEpoch.members` and the device to predict on."""
    fit = partial(_fit, network, train, val, seeds, _usable(context.checkpoint))
    if context.trainer.get("devices") not in (None, 1):
        trainer = make_trainer(context.trainer)
        if trainer.num_devices > 1:
            each = partial(fit, replace(context, on_epoch=None))
            return run_on_ranks(each, trainer.num_devices, context.on_epoch)[0]
    return fit(context, None)


def _fit(
    network: Network,
    train: Windows,
    val: Windows,
    seeds: Sequence[int],
    resume: Path | None,
    context: FitContext,
    rank: Rank | None,
) -> tuple[list[dict[str, Any]], torch.device]:
    # Members share their batches, so a seed gives the same result whichever others train beside it.
    order_seed = 0 if network.stackable else seeds[0]
    given = {key for key, value in context.trainer.items() if value is not None}
    # A subclass that changes the forward pass would not match the gradients that it inherits.
    plain = (
        "set_gradients" in vars(type(network)) and rank is None and given <= {"accelerator", "devices", "max_epochs"}
    )
    batches = Batches(train, network, order_seed, network.steps_per_loop if plain else 1)
    val_batches = Batches(val, network) if len(val) else None
    best = BestEpoch(seeds, val_batches, rank.report if rank else context.on_epoch)
    saving = [LastEpoch(context.checkpoint, context.checkpoint_every_s)] if context.checkpoint else []
    trainer = make_trainer(context.trainer, [_KeepSigterm(), best, *saving], rank)
    if val_batches is None:
        trainer.limit_val_batches = 0
    try:
        with quiet_lightning():
            trainer.fit(network, batches, val_batches, ckpt_path=resume, weights_only=True)
    except SIGTERMException:
        raise SystemExit(128 + signal.SIGTERM) from None
    except SystemExit as error:
        # Lightning turns Ctrl-C into an exit, which would end a notebook's kernel.
        if isinstance(error.__context__, KeyboardInterrupt):
            raise error.__context__ from None
        raise
    # Lightning skips this hook when no epoch is left to train.
    best.on_train_end(trainer, network)
    return move_data_to_device(best.members, "cpu") if rank else best.members, trainer.strategy.root_device


def _usable(checkpoint: Path | None) -> Path | None:
    if checkpoint is None or not checkpoint.exists():
        return None
    try:
        torch.load(checkpoint, "cpu", weights_only=True, mmap=True)
    except (RuntimeError, OSError, EOFError, pickle.UnpicklingError):
        logger.warning("A checkpoint was damaged, so its fit started again.")
        return None
    return checkpoint
