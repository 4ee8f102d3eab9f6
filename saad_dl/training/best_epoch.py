"""Per member: the training curve, the best validation epoch and early stopping."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor

from saad_dl.models.network import Network
from saad_dl.training.batches import Batches

# Standard deviations by which an epoch must beat a fitted start in a sign test. It is strict because every
# epoch gets a try, and because validation windows share trials with training and so flatter it.
_SIGN_TEST_Z = 2.5
# An epoch renews the patience if it lowers the best validation loss by this share.
_LEAST_PROGRESS = 0.01


class BestEpoch(pl.Callback):
    """Keeps each member's weights of the best validation epoch, and stops when all have run out of patience.

    A member that has stopped is no longer looked at, so its result does not depend on the others.
    """

    def __init__(
        self,
        seeds: Sequence[int],
        val: Batches | None,
        on_epoch: Callable[[dict[str, float], float], None] | None,
    ) -> None:
        self.val, self.on_epoch = val, on_epoch
        self.members: list[dict[str, Any]] = [
            {"seed": seed, "loss": math.inf, "epoch": 0, "weights": None, "start_right": None, "curve": []}
            | {"stopped": False, "rank": [0.0, math.inf]}
            for seed in seeds
        ]
        self._right: list[Tensor] = []

    def state_dict(self) -> dict[str, Any]:
        return {"members": self.members}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.members = state_dict["members"]

    def on_train_start(self, trainer: pl.Trainer, network: Network) -> None:  # type: ignore[override]
        if not network.starts_fitted or self.members[0]["weights"] is not None:
            return
        self.members[0]["weights"] = _copy(network.member_state(0))
        if self.val is not None:
            network.eval()
            with torch.no_grad():
                right = [network.validation_step(batch) for batch in self.val]
            self.members[0]["start_right"] = torch.cat(right, dim=1)[0]
            network.train()

    def on_train_epoch_start(self, trainer: pl.Trainer, network: pl.LightningModule) -> None:
        # Dropout then depends on the epoch and not on what ran before, such as an interruption.
        identity = [self.members[0]["seed"], trainer.current_epoch, trainer.global_rank]
        torch.manual_seed(int(np.random.SeedSequence(identity).generate_state(1)[0]))
        self._right = []

    def on_validation_epoch_start(self, trainer: pl.Trainer, network: pl.LightningModule) -> None:
        self._right = []

    def on_validation_batch_end(
        self, trainer: pl.Trainer, network: Any, outputs: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        self._right.append(outputs)

    def on_train_epoch_end(self, trainer: pl.Trainer, network: Network) -> None:  # type: ignore[override]
        epoch = trainer.current_epoch + 1
        scores = network.validation_scores() if self._right else [(math.nan, math.nan)] * len(self.members)
        train_losses = network.take_train_loss()
        if trainer.world_size > 1:
            own = torch.tensor(train_losses, device=network.device)
            train_losses = trainer.strategy.reduce(own, reduce_op="mean").tolist()
        for number, (train_loss, (loss, accuracy)) in enumerate(zip(train_losses, scores, strict=True)):
            member = self.members[number]
            if member["stopped"]:
                continue
            row = {"seed": member["seed"], "epoch": epoch, "train_loss": train_loss}
            member["curve"].append(row | {"val_loss": loss, "val_accuracy": accuracy})
            if self.on_epoch:
                expected = min(trainer.max_epochs or math.inf, epoch + 2 * (network.patience or math.inf))
                self.on_epoch(member["curve"][-1], epoch / max(expected, epoch))
            if loss < (1 - _LEAST_PROGRESS) * member["loss"]:
                member["epoch"] = epoch
            member["loss"] = min(member["loss"], loss)
            rank = [-accuracy if network.keep_best == "accuracy" else 0.0, loss]
            if math.isfinite(loss) and rank < member["rank"]:
                member["rank"] = rank
                if self._beats_start(member, number):
                    member["weights"] = _copy(network.member_state(number))
            waited = epoch - member["epoch"]
            out_of_patience = bool(self._right) and network.patience is not None and waited >= network.patience
            member["stopped"] = out_of_patience or not math.isfinite(train_loss)
        if trainer.strategy.reduce_boolean_decision(self.all_stopped, all=False):
            trainer.should_stop = True

    def on_train_end(self, trainer: pl.Trainer, network: Network) -> None:  # type: ignore[override]
        for number, member in enumerate(self.members):
            never_validated = all(math.isnan(row["val_loss"]) for row in member["curve"])
            if member["weights"] is None and never_validated:
                member["weights"] = _copy(network.member_state(number))

    @property
    def all_stopped(self) -> bool:
        return all(member["stopped"] for member in self.members)

    def _beats_start(self, member: dict[str, Any], number: int) -> bool:
        if member["start_right"] is None:
            return True
        right = torch.cat(self._right, dim=1)[number]
        start = member["start_right"][: len(right)].to(right.device)
        gained, lost = int((right & ~start).sum()), int((start & ~right).sum())
        return gained - lost > _SIGN_TEST_Z * math.sqrt(gained + lost)


def _copy(state: dict[str, Tensor]) -> dict[str, Tensor]:
    return {name: value.detach().clone() for name, value in state.items()}
