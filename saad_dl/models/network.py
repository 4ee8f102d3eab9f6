"""The base of all networks."""

from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor, nn
from torch.nn import functional
from torchmetrics import MeanMetric
from torchmetrics.classification import MulticlassAccuracy

from saad_dl.errors import check_choice, check_number
from saad_dl.preprocessing.windows import Windows

#: Encoded windows and their labels.
Batch = tuple[Tensor, Tensor]


class Network(pl.LightningModule):
    """Maps windows (n_windows, n_chans, n_times) to logits (n_windows, n_outputs), by `encode`, then `classify`.

    One module can hold several independent *members*, one per seed, that train in the same steps.

    Parameters
    ----------
    n_chans, n_times, n_outputs, sfreq
        Supplied from the data.
    patience
        Stop after this many epochs without a validation loss 1% below the best; None trains for all epochs.
    keep_best
        Keep the epoch with the best validation `loss`, or `accuracy` with ties going to the lower loss.
    """

    #: Whether `stack` can join several seeds.
    stackable = False
    #: Whether `prepare` leaves a working decoder, which training must beat before it is replaced.
    starts_fitted = False
    #: Optimiser steps per step of Lightning's loop, which costs as much as a tiny network. Above 1, a
    #: scheduler must step by epoch. It is 1 whenever a trainer setting could tell the difference.
    steps_per_loop = 1
    class_weight: Tensor

    def __init__(
        self,
        *,
        n_chans: int,
        n_times: int,
        n_outputs: int,
        sfreq: float,
        lr: float = 1e-3,
        weight_decay: float = 0.0,
        batch_size: int = 32,
        patience: int | None = 10,
        keep_best: str = "loss",
    ) -> None:
        super().__init__()
        check_number("model.lr", lr)
        check_number("model.weight_decay", weight_decay)
        check_number("model.batch_size", batch_size, 1, whole=True)
        if patience is not None:
            check_number("model.patience", patience, 1, whole=True)
        check_choice("model.keep_best", keep_best, ["loss", "accuracy"])
        self.keep_best = keep_best
        self.n_chans, self.n_times, self.n_outputs, self.sfreq = n_chans, n_times, n_outputs, sfreq
        self.lr, self.weight_decay, self.batch_size, self.patience = lr, weight_decay, batch_size, patience
        #: Samples before and after each window that the input includes.
        self.context = (0, 0)
        self.register_buffer("class_weight", torch.ones(n_outputs), persistent=False)
        self.set_members(1)

    def set_members(self, n_members: int) -> None:
        """Make the metrics of this many members. Every rank validates on all windows, so none is synchronised."""
        self.n_members = n_members
        self.val_loss = nn.ModuleList(MeanMetric("disable", sync_on_compute=False) for _ in range(n_members))
        self.val_accuracy = nn.ModuleList(
            MulticlassAccuracy(self.n_outputs, average="micro", validate_args=False, sync_on_compute=False)
            for _ in range(n_members)
        )
        self._losses: list[Tensor] = []

    def prepare(self, train: Windows) -> None:
        """Set whatever starts from the training data, before the first step."""

    def encode(self, windows: Tensor) -> Tensor:
        """A fixed transformation; training applies it once per window, not once per epoch."""
        return windows

    def classify(self, encoded: Tensor) -> Tensor:
        """Logits (n_windows, n_outputs)."""
        raise NotImplementedError

    def forward(self, windows: Tensor) -> Tensor:
        return self.classify(self.encode(windows))

    def member_logits(self, encoded: Tensor, labels: Tensor | None = None) -> Tensor:
        """Logits (n_members, n_windows, n_outputs). Labels are given in training steps only."""
        return self.classify(encoded)[None]

    def member_state(self, member: int) -> dict[str, Tensor]:
        """One member's weights, as the state of a network that has only that member."""
        return self.state_dict()

    @classmethod
    def stack(cls, networks: Sequence[Self]) -> Self:
        """One module whose members are these networks."""
        raise NotImplementedError

    def penalty(self) -> Tensor | None:
        """A term added to the training loss."""
        return None

    def scalp_maps(self, train: Windows) -> dict[str, np.ndarray]:
        """Titled (n_chans,) values that show what was learned."""
        return {}

    def window_losses(self, logits: Tensor, labels: Tensor) -> Tensor:
        """Cross-entropy (n_members, n_windows), with classes weighted to count equally."""
        targets = labels.repeat(len(logits))
        losses = functional.cross_entropy(logits.flatten(0, 1), targets, self.class_weight, reduction="none")
        return losses.view(len(logits), -1)

    def training_step(self, batch: Batch | Iterator[Batch], batch_idx: int = 0) -> Tensor:
        """The loss of a batch. Of several batches, all but the last get their optimiser step here."""
        if isinstance(batch, Iterator):
            optimizer, last = self.trainer.optimizers[0], next(batch)
            for following in batch:
                self._losses.append(self.set_gradients(*last))
                optimizer.step()
                last = following
            batch = last
        encoded, labels = batch
        losses = self.window_losses(self.member_logits(encoded, labels), labels).mean(dim=1)
        # Logging here would cost as much as a small network's step.
        self._losses.append(losses.detach())
        penalty = self.penalty()
        return losses.sum() if penalty is None else losses.sum() + penalty

    def set_gradients(self, encoded: Tensor, labels: Tensor) -> Tensor:
        """Set every parameter's gradient and return each member's loss; needed with `steps_per_loop` above 1."""
        raise NotImplementedError

    def take_train_loss(self) -> list[float]:
        """Each member's mean training loss since the last call."""
        losses, self._losses = self._losses, []
        return torch.stack(losses).float().mean(dim=0).tolist() if losses else [float("nan")] * self.n_members

    def on_validation_epoch_start(self) -> None:
        for metric in (*self.val_loss, *self.val_accuracy):
            metric.reset()

    def validation_step(self, batch: Batch, batch_idx: int = 0) -> Tensor:
        """Update the metrics, and return (n_members, n_windows) whether each decision is right."""
        encoded, labels = batch
        logits = self.member_logits(encoded).to(self.class_weight.dtype)
        for member, losses in enumerate(self.window_losses(logits, labels)):
            self.val_loss[member].update(losses)  # type: ignore[operator]
            self.val_accuracy[member].update(logits[member], labels)  # type: ignore[operator]
        return logits.argmax(dim=-1) == labels

    def validation_scores(self) -> list[tuple[float, float]]:
        """Each member's loss and accuracy in the last validation."""
        pairs = zip(self.val_loss, self.val_accuracy, strict=True)
        return [(float(loss.compute()), float(accuracy.compute())) for loss, accuracy in pairs]  # type: ignore[operator]

    def on_validation_epoch_end(self) -> None:
        loss, accuracy = np.mean(self.validation_scores(), axis=0)
        self.log_dict({"val_loss": float(loss), "val_accuracy": float(accuracy)}, sync_dist=True)

    def configure_optimizers(self) -> Any:
        return torch.optim.AdamW(self.parameters(), self.lr, weight_decay=self.weight_decay, fused=self.can_fuse)

    @property
    def can_fuse(self) -> bool:
        """Whether an optimiser can do its update in one kernel; mixed precision cannot clip gradients then."""
        clips = self._trainer is not None and bool(self._trainer.gradient_clip_val)
        return self.device.type in ("cpu", "cuda") and not clips
