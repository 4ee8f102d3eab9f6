"""Per seed: the training curve, the best validation epoch and early stopping."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor
from torch.nn import functional

from saad_dl.models.base import Batch, Network
from saad_dl.training.hooks import defines

# An epoch renews the patience if it lowers the best validation loss by this share.
_LEAST_PROGRESS = 0.01


class BestEpoch(pl.Callback):
    """Keeps each member's weights of the best validation epoch, and stops when all have run out of patience.

    A member is one seed's network; only a `StackedCNN` has several. One that has stopped is no longer looked at,
    so its result does not depend on the others. The validation loss is the `val_loss` that a module's own
    `validation_step` logs, else the cross-entropy.

    Parameters
    ----------
    val
        The validation batches, on which a fitted start is scored.
    network
        Holds the settings and the weights, if the module that is fitted does not.
    """

    def __init__(
        self,
        seeds: Sequence[int],
        val: Iterable[Batch] | None,
        on_epoch: Callable[[dict[str, float], float], None] | None,
        network: Network | None = None,
    ) -> None:
        self.val, self.on_epoch, self.network = val, on_epoch, network
        self.members: list[dict[str, Any]] = [
            {"seed": seed, "loss": math.inf, "epoch": 0, "weights": None, "start_right": None, "curve": []}
            | {"stopped": False, "rank": [0.0, math.inf]}
            for seed in seeds
        ]
        self._train_losses: list[Tensor] = []
        # Per validation batch, each (n_members, n_windows).
        self._losses: list[Tensor] = []
        self._right: list[Tensor] = []

    def state_dict(self) -> dict[str, Any]:
        return {"members": self.members}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.members = state_dict["members"]

    def release(self) -> None:
        """Let go of the weights."""
        self.members = []

    def on_train_start(self, trainer: pl.Trainer, network: Any) -> None:
        network = self.network or network
        if not network.starts_fitted or network.keep_best == "last" or self.members[0]["weights"] is not None:
            return
        if self.val is not None or network.start_z > 0:
            self.members[0]["weights"] = _copy(network.member_state(0))
        if self.val is not None:
            modes = {module: module.training for module in network.modules()}
            with torch.no_grad():
                right = [network.eval().batch_logits(batch).argmax(dim=1) == batch[1] for batch in self.val]
            self.members[0]["start_right"] = torch.cat(right)
            for module, training in modes.items():
                module.training = training

    def on_train_epoch_start(self, trainer: pl.Trainer, network: pl.LightningModule) -> None:
        # Dropout then depends on the epoch and not on what ran before, such as an interruption.
        identity = [self.members[0]["seed"], trainer.current_epoch, trainer.global_rank]
        torch.manual_seed(int(np.random.SeedSequence(identity).generate_state(1)[0]))
        self._train_losses, self._losses, self._right = [], [], []

    def on_train_batch_end(self, trainer: pl.Trainer, network: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        # Ours leave the penalty out. Of a user's own step there is only what it returned.
        loss = None if self.network and defines(network, "training_step") else getattr(network, "step_loss", None)
        if loss is None and isinstance(outputs, dict) and "loss" in outputs:
            loss = outputs["loss"] * trainer.accumulate_grad_batches
        if loss is not None:
            self._train_losses.append(loss.detach().view(-1, len(self.members)))

    def on_validation_epoch_start(self, trainer: pl.Trainer, network: pl.LightningModule) -> None:
        self._losses, self._right = [], []

    def on_validation_batch_end(
        self, trainer: pl.Trainer, network: Any, outputs: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        if self.network and defines(network, "validation_step"):
            outputs = self.network.batch_logits(batch)
        labels, weight = batch[1], (self.network or network).class_weight.to(outputs.device)
        logits = outputs.to(weight.dtype).reshape(len(self.members), len(labels), -1)
        losses = functional.cross_entropy(logits.flatten(0, 1), labels.repeat(len(logits)), weight, reduction="none")
        self._losses.append(losses.view(len(logits), -1))
        self._right.append(logits.argmax(dim=-1) == labels)

    def on_train_epoch_end(self, trainer: pl.Trainer, network: Any) -> None:
        scores = self._scores(trainer, network)
        network, epoch = self.network or network, trainer.current_epoch + 1
        may_stop = epoch >= (trainer.min_epochs or 0) and trainer.global_step >= (trainer.min_steps or 0)
        for number, (train_loss, loss, accuracy) in enumerate(scores):
            member = self.members[number]
            if member["stopped"]:
                continue
            row = {"seed": member["seed"], "epoch": epoch, "train_loss": train_loss}
            member["curve"].append(row | {"val_loss": loss, "val_accuracy": accuracy})
            if self.on_epoch:
                expected = min(trainer.max_epochs or math.inf, epoch + 2 * (network.patience or math.inf))
                self.on_epoch(member["curve"][-1], epoch / max(expected, epoch))
            # A user's own loss may be negative.
            if loss < member["loss"] * (1 - math.copysign(_LEAST_PROGRESS, member["loss"])):
                member["epoch"] = epoch
            member["loss"] = min(member["loss"], loss)
            waited = epoch - member["epoch"]
            out_of_patience = bool(self._right) and network.patience is not None and waited >= network.patience
            diverged = bool(self._train_losses) and not math.isfinite(train_loss)
            member["stopped"] = (out_of_patience and may_stop) or diverged
            rank = [-accuracy if network.keep_best == "accuracy" else 0.0, loss]
            if network.keep_best == "last":
                member["weights"] = _copy(network.member_state(number)) if member["stopped"] else None
            elif math.isfinite(loss) and rank < member["rank"]:
                member["rank"] = rank
                if member["start_right"] is None or self._beats_start(member, number, network.start_z):
                    member["weights"] = _copy(network.member_state(number))
        if trainer.strategy.reduce_boolean_decision(self.all_stopped, all=False):
            trainer.should_stop = True

    def on_train_end(self, trainer: pl.Trainer, network: Any) -> None:
        network = self.network or network
        for number, member in enumerate(self.members):
            never_validated = all(math.isnan(row["val_loss"]) for row in member["curve"])
            is_last = network.keep_best == "last" and not member["stopped"]
            if is_last or (member["weights"] is None and never_validated):
                member["weights"] = _copy(network.member_state(number))

    @property
    def all_stopped(self) -> bool:
        return all(member["stopped"] for member in self.members)

    def _scores(self, trainer: pl.Trainer, module: pl.LightningModule) -> list[list[float]]:
        """Each member's training loss, validation loss and validation accuracy in this epoch."""
        scores = torch.full((3, len(self.members)), math.nan, device=module.device)
        if self._train_losses:
            scores[0] = trainer.strategy.reduce(torch.cat(self._train_losses).float().mean(dim=0), reduce_op="mean")
        elif "train_loss" in trainer.callback_metrics:
            scores[0] = trainer.callback_metrics["train_loss"]
        if self._right:
            # Every rank validates on all windows.
            scores[1], scores[2] = (
                torch.cat(parts, dim=1).float().mean(dim=1) for parts in (self._losses, self._right)
            )
            if self.network and defines(module, "validation_step") and "val_loss" in trainer.callback_metrics:
                scores[1] = trainer.callback_metrics["val_loss"]
        return scores.T.tolist()

    def _beats_start(self, member: dict[str, Any], number: int, z: float) -> bool:
        right = torch.cat(self._right, dim=1)[number]
        start = member["start_right"][: len(right)].to(right.device)
        gained, lost = int((right & ~start).sum()), int((start & ~right).sum())
        return gained - lost > z * math.sqrt(max(gained + lost, 1))


def _copy(state: dict[str, Tensor]) -> dict[str, Tensor]:
    return {name: value.detach().clone() for name, value in state.items()}
