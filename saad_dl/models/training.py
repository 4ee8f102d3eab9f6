"""One fit under Lightning's Trainer, quiet, seeded and resumable."""

import logging
import pickle
import tempfile
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from lightning_fabric.plugins.environments import LightningEnvironment
from lightning_fabric.utilities.exceptions import MisconfigurationException

from saad_dl.decoding import FitContext
from saad_dl.errors import UserError
from saad_dl.models.batches import Batches
from saad_dl.models.best_epoch import BestEpoch
from saad_dl.models.network import Network
from saad_dl.preprocessing.windows import Windows
from saad_dl.storage import atomic_path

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
        warnings.filterwarnings(
            "ignore", module=r"(pytorch_lightning|lightning_fabric|lightning_utilities)\b"
        )
        for each in loggers:
            each.setLevel(logging.ERROR)
        try:
            yield
        finally:
            for each, level in zip(loggers, levels, strict=True):
                each.setLevel(level)


def make_trainer(settings: Mapping[str, Any], callbacks: Sequence[pl.Callback] = ()) -> pl.Trainer:
    """A Trainer from the `trainer` settings, in which None means the default."""
    arguments = _TRAINER_DEFAULTS | {key: value for key, value in settings.items() if value is not None}
    arguments["callbacks"] = [*callbacks, *arguments.get("callbacks", ())]  # type: ignore[misc]
    # Whatever scheduler started this process, Lightning is not to take its variables for ranks.
    arguments.setdefault("plugins", [LightningEnvironment()])
    try:
        with quiet_lightning():
            return pl.Trainer(**arguments)  # type: ignore[arg-type]
    except (MisconfigurationException, ValueError, TypeError, RuntimeError) as error:
        raise UserError(f"trainer: {error}") from error


class LastEpoch(pl.Callback):
    """Saves a checkpoint after an epoch, unless the last save was less than `every_s` ago."""

    def __init__(self, path: Path, every_s: float) -> None:
        self.path, self.every_s, self._saved = path, every_s, time.monotonic()

    def on_train_epoch_end(self, trainer: pl.Trainer, network: pl.LightningModule) -> None:
        due = time.monotonic() - self._saved >= self.every_s and not trainer.should_stop
        if trainer.strategy.broadcast(due):
            # Lightning writes to a temporary file and renames it.
            trainer.save_checkpoint(self.path, weights_only=False)
            self._saved = time.monotonic()


class _HandOver(pl.Callback):
    """Passes the result from a spawned process to the one that started it."""

    def __init__(self, best: BestEpoch, path: Path) -> None:
        self.best, self.path = best, path

    def on_train_end(self, trainer: pl.Trainer, network: pl.LightningModule) -> None:
        if trainer.is_global_zero:
            with atomic_path(self.path) as temporary:
                torch.save(self.best.members, temporary)


def train_network(
    network: Network, train: Windows, val: Windows, seeds: Sequence[int], context: FitContext
) -> tuple[list[dict[str, Any]], torch.device]:
    """Train the members. Returns `BestEpoch.members` and the device to predict on."""
    # Members share their batches, so a seed gives the same result whichever others train beside it.
    batches = Batches(train, network, order_seed=0 if network.stackable else seeds[0])
    val_batches = Batches(val, network) if len(val) else None
    best = BestEpoch(seeds, val_batches, context.on_epoch)
    saving = [LastEpoch(context.checkpoint, context.checkpoint_every_s)] if context.checkpoint else []
    trainer = make_trainer(context.trainer, [best, *saving])
    if val_batches is None:
        trainer.limit_val_batches = 0
    spawns = not isinstance(trainer.strategy, pl.strategies.SingleDeviceStrategy)
    with quiet_lightning(), tempfile.TemporaryDirectory() as folder:
        if spawns:
            best.on_epoch = None
            trainer.callbacks.append(_HandOver(best, Path(folder) / "members.pt"))  # type: ignore[attr-defined]
        resume = _usable(context.checkpoint)
        trainer.fit(network, batches, val_batches, ckpt_path=resume, weights_only=True)
        if spawns:
            best.members = torch.load(Path(folder) / "members.pt", "cpu", weights_only=True)
            for row in (
                (row for member in best.members for row in member["curve"]) if context.on_epoch else ()
            ):
                context.on_epoch(row, 1.0)  # type: ignore[misc]
    if not best.members[0]["curve"]:
        best.on_train_end(trainer, network)
    return best.members, trainer.strategy.root_device


def _usable(checkpoint: Path | None) -> Path | None:
    if checkpoint is None or not checkpoint.exists():
        return None
    try:
        torch.load(checkpoint, "cpu", weights_only=True, mmap=True)
    except (RuntimeError, OSError, EOFError, pickle.UnpicklingError):
        logger.warning("A checkpoint was damaged, so its fit started again.")
        return None
    return checkpoint
