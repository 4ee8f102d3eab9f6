"""The base of all networks: Lightning's steps, so that a network's own file holds only its layers and recipe."""

import inspect
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.data import DataLoader, IterableDataset
from torchmetrics import MeanMetric
from torchmetrics.classification import MulticlassAccuracy

from saad_dl.data.trial import Channel
from saad_dl.decoding.targets import import_target
from saad_dl.errors import UserError, check_choice, check_number
from saad_dl.models.optimizers import build_optimizer, build_scheduler
from saad_dl.models.released import ReleasedNames
from saad_dl.preprocessing.windows import InputSpec, Piece, Signal, Windows


class Batch(tuple):
    """`(windows, labels)`.

    Attributes
    ----------
    extras
        What `Network.batch_extras` gave for these windows.
    is_encoded
        Whether the windows have passed `Network.encode`. Only steps that are known to expect it get such a batch.
    """

    extras: dict[str, Tensor]
    is_encoded: bool

    def __new__(
        cls, pair: Iterable[Tensor], extras: Mapping[str, Tensor] | None = None, is_encoded: bool = False
    ) -> "Batch":
        batch = super().__new__(cls, pair)
        batch.extras, batch.is_encoded = dict(extras or {}), is_encoded
        return batch

    def to(self, device: torch.device) -> "Batch":
        extras = {name: value.to(device) for name, value in self.extras.items()}
        return Batch((part.to(device) for part in self), extras, self.is_encoded)


class Network(ReleasedNames, pl.LightningModule):
    """A Lightning module from windows (n_windows, n_chans, n_times) to logits (n_windows, n_outputs).

    A network defines `forward`, or `encode` and `classify` if part of its work is fixed. It logs `train_loss`,
    `val_loss`, `val_accuracy`, `test_loss` and `test_accuracy`, and its constructor's arguments are saved as
    hyperparameters.

    Parameters
    ----------
    n_chans, n_times, n_outputs, sfreq
        Supplied from the data, as are `ch_names`, `positions`, `classes` and `causal` if a constructor names them.
    lr, weight_decay
        Of the optimiser.
    batch_size
        Windows per training step and device.
    patience
        `train.py` stops after this many epochs without a validation loss 1% below the best; None never stops.
    keep_best
        `train.py` keeps the epoch with the best validation `loss`, the best `accuracy` with ties going to the
        lower loss, or the `last`.
    optimizer, scheduler
        A `_target_` and its arguments, in place of `make_optimizer` and `make_scheduler`.
    """

    #: Whether `prepare` leaves a working decoder, which training must beat before it is replaced.
    starts_fitted = False
    #: The standard deviations by which it must, in a sign test on the validation windows. Every epoch gets a try,
    #: and validation shares trials with training, so it is strict. Below zero, training has the benefit of the doubt.
    start_z = 2.5
    #: Whether each window has a row more per class, with that talker's envelope; an absent talker's is zero.
    needs_speech = False
    #: The augmentations of the network's recipe with their settings by name, as in conf/augment.
    own_augment: ClassVar[Mapping[str, Mapping[str, Any]]] = {}
    #: Arguments that only `make_optimizer` or `make_scheduler` reads. Changing one is refused where that is replaced.
    optimizer_keys: ClassVar[tuple[str, ...]] = ()
    scheduler_keys: ClassVar[tuple[str, ...]] = ()
    #: Logging costs a small network a fifth of its step, so `train.py` leaves it out where nothing would read it.
    logs_train_loss = True
    class_weight: Tensor
    is_prepared: Tensor

    def __init__(
        self,
        *,
        n_chans: int,
        n_times: int,
        n_outputs: int,
        sfreq: float,
        lr: float = 1e-3,
        weight_decay: float | None = 0.0,
        batch_size: int = 32,
        patience: int | None = 10,
        keep_best: str = "loss",
        optimizer: Mapping[str, Any] | None = None,
        scheduler: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__()
        self._save_arguments()
        check_number("model.lr", lr)
        weight_decay = 0.0 if weight_decay is None else weight_decay
        check_number("model.weight_decay", weight_decay)
        check_number("model.batch_size", batch_size, 1, whole=True)
        if patience is not None:
            check_number("model.patience", patience, 1, whole=True)
        check_choice("model.keep_best", keep_best, ["loss", "accuracy", "last"])
        self.n_chans, self.n_times, self.n_outputs, self.sfreq = n_chans, n_times, n_outputs, sfreq
        self.lr, self.weight_decay, self.batch_size = lr, weight_decay, batch_size
        self.patience, self.keep_best = patience, keep_best
        self._optimizer, self._scheduler = optimizer, scheduler
        for key in ("lr", "weight_decay"):
            if optimizer and optimizer.get(key) is not None:
                check_number(f"optimizer.{key}", optimizer[key])
                setattr(self, key, optimizer[key])
        #: Samples before and after each window that the input includes.
        self.context = (0, 0)
        #: The last training step's loss, without the penalty.
        self.step_loss: Tensor | None = None
        self.register_buffer("class_weight", torch.ones(n_outputs))
        self.register_buffer("is_prepared", torch.tensor(False))
        self.train_loss, self.val_loss, self.test_loss = (MeanMetric("disable") for _ in range(3))
        self.val_accuracy, self.test_accuracy = (
            MulticlassAccuracy(n_outputs, average="micro", validate_args=False) for _ in range(2)
        )

    # What a network defines

    def forward(self, windows: Tensor, *more: Any, **extras: Any) -> Tensor:
        """Logits (n_windows, n_outputs)."""
        return self.classify(self.encode(windows), *more, **extras)

    def encode(self, windows: Tensor) -> Tensor:
        """A transformation without parameters; `train.py` applies it once per window, not once per epoch."""
        return windows

    def classify(self, encoded: Tensor, *more: Any, **extras: Any) -> Tensor:
        """Logits (n_windows, n_outputs) from what `encode` gives."""
        raise NotImplementedError(f"{type(self).__name__} must define forward or classify.")

    def prepare(self, train: Windows) -> None:
        """Fit buffers and starting weights to the training windows, once, unless weights were loaded.

        A tensor whose shape is known only here is registered empty; loading gives it the saved shape.
        """

    def batch_extras(self, windows: Windows) -> dict[str, np.ndarray]:
        """Arrays (n_windows, ...), such as each window's subject, that `forward` takes as optional keywords."""
        return {}

    def training_loss(self, batch: Batch) -> Tensor:
        """The scalar that is logged as `train_loss`."""
        return self.cross_entropy(self.batch_logits(batch), batch[1]).mean()

    def penalty(self) -> Tensor | None:
        """A term added to the training loss."""
        return None

    def parameter_groups(self) -> Iterable[Any]:
        """What the optimiser gets: parameters, or groups with settings of their own."""
        return self.parameters()

    def make_optimizer(self) -> torch.optim.Optimizer:
        """The optimiser of the network's own recipe."""
        return torch.optim.AdamW(self.parameter_groups(), self.lr, weight_decay=self.weight_decay, fused=self.can_fuse)

    def make_scheduler(self, optimizer: torch.optim.Optimizer) -> Any:
        """The recipe's scheduler, which steps by epoch, or Lightning's dictionary for one, or None."""
        return None

    def scalp_maps(self, train: Windows) -> dict[str, np.ndarray]:
        """Titled (n_chans,) values that show what was learned."""
        return {}

    def caveats(self) -> list[str]:
        """What a reader of the results must know about this network."""
        return []

    # What it may call

    def batch_encoded(self, batch: Sequence[Tensor]) -> Tensor:
        """A batch's windows after `encode`."""
        return batch[0] if self._is_encoded(batch) else self.encode(batch[0])

    def batch_logits(self, batch: Sequence[Tensor]) -> Tensor:
        """A batch's logits (n_windows, n_outputs)."""
        function = self.classify if self._is_encoded(batch) else self
        return function(batch[0], **getattr(batch, "extras", {}))

    def cross_entropy(self, logits: Tensor, labels: Tensor) -> Tensor:
        """Each window's loss (n_windows,), with the classes weighted to count equally in the training data."""
        weight = self.class_weight.to(logits.device)
        return functional.cross_entropy(logits.to(weight.dtype), labels, weight, reduction="none")

    def total_epochs(self) -> int:
        """How many epochs the trainer will run at most."""
        if self.trainer.max_epochs is not None and self.trainer.max_epochs >= 0:
            return max(self.trainer.max_epochs, 1)
        steps = self.total_steps()
        return -(-steps * self.trainer.accumulate_grad_batches // int(max(self.trainer.num_training_batches, 1)))

    def total_steps(self) -> int:
        """How many optimiser steps the trainer will take at most."""
        steps = self.trainer.estimated_stepping_batches
        if not 0 <= steps < float("inf"):
            raise UserError("The scheduler needs the length of the training. Set trainer.max_epochs or max_steps.")
        return max(int(steps), 1)

    @property
    def can_fuse(self) -> bool:
        """Whether an optimiser can do its update in one kernel."""
        trainer = self._trainer
        # A fused update cannot be clipped under mixed precision. Where the loss is scaled, fused SGD takes an
        # overflowing first step as done, and goes on from momentum that it never initialised.
        if trainer and (trainer.gradient_clip_val or getattr(trainer.precision_plugin, "scaler", None)):
            return False
        return all(parameter.device.type in ("cpu", "cuda") for parameter in self.parameters())

    def start_from(self, train: Windows, counts: np.ndarray | None = None) -> None:
        """Weigh the classes by their `counts` in training, and `prepare` unless that is done or weights were loaded."""
        counts = np.bincount(train.y, minlength=self.n_outputs) if counts is None else counts
        self.class_weight.copy_(torch.from_numpy(counts.mean() / counts.clip(1)))
        if not self.is_prepared:
            self.prepare(train)
            self.is_prepared.fill_(True)

    # Lightning's hooks

    def setup(self, stage: str) -> None:
        if stage == "fit" and not self.is_prepared:
            # Lightning's public `train_dataloader` is still None here, and later hooks follow the optimiser's making.
            loader = self.trainer.fit_loop._data_source.dataloader()
            dataset: Any = getattr(loader, "dataset", None)
            if isinstance(getattr(dataset, "windows", None), Windows):
                self.start_from(dataset.windows, dataset.class_counts())
            else:
                self.start_from(self._windows_of(loader))

    def training_step(self, batch: Batch, batch_idx: int = 0) -> Tensor:
        loss, penalty = self.training_loss(batch), self.penalty()
        self.step_loss = loss.detach()
        if self.logs_train_loss:
            self._log("train_loss", self.step_loss)
        return loss if penalty is None else loss + penalty

    def validation_step(self, batch: Batch, batch_idx: int = 0) -> Tensor:
        """Log the loss and accuracy, and return the logits."""
        return self._score("val", batch)

    def test_step(self, batch: Batch, batch_idx: int = 0) -> Tensor:
        """Log the loss and accuracy, and return the logits."""
        return self._score("test", batch)

    def predict_step(self, batch: Batch | Tensor, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        """Probabilities (n_windows, n_outputs), of a batch or of bare windows."""
        return self.batch_logits([batch] if isinstance(batch, Tensor) else batch).float().softmax(dim=1)

    def configure_optimizers(self) -> Any:
        if self._optimizer:
            optimizer = build_optimizer(self._optimizer, self.parameter_groups(), self.lr, self.weight_decay)
        else:
            optimizer = self.make_optimizer()
        if self._scheduler:
            scheduler = build_scheduler(self._scheduler, optimizer, self.total_epochs, self.total_steps)
        else:
            scheduler = self.make_scheduler(optimizer)
        return optimizer if scheduler is None else ([optimizer], [scheduler])

    def _is_encoded(self, batch: Sequence[Tensor]) -> bool:
        # A bare pair does not say, but windows have three axes.
        return getattr(batch, "is_encoded", batch[0].ndim != 3 and type(self).encode is not Network.encode)

    def _score(self, stage: str, batch: Batch) -> Tensor:
        logits = self.batch_logits(batch)
        self._log(f"{stage}_loss", self.cross_entropy(logits, batch[1]))
        self._log(f"{stage}_accuracy", logits, batch[1])
        return logits

    def _log(self, name: str, *values: Tensor) -> None:
        metric = getattr(self, name)
        metric.update(*values)
        if self._trainer is not None:
            self.log(name, metric, on_step=False, on_epoch=True, prog_bar=True)

    def _save_arguments(self) -> None:
        """Save the outermost constructor's alone: what it passes on by itself would arrive twice on loading."""
        frame: Any = inspect.currentframe()
        while frame.f_back.f_code.co_name == "__init__" and frame.f_back.f_locals.get("self") is self:
            frame = frame.f_back
        self.save_hyperparameters(
            frame=frame, ignore=["module"] if isinstance(frame.f_locals.get("module"), nn.Module) else None
        )
        self.hparams.update(_plain(dict(self.hparams)))

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *others: Any) -> None:
        self._upgrade(state, prefix)
        # A decoder file holds weights alone, which `prepare` must then leave as they are.
        state.setdefault(prefix + "is_prepared", torch.tensor(True))
        state.setdefault(prefix + "class_weight", self.class_weight)
        for name, tensor in self.state_dict(prefix=prefix, keep_vars=True).items():
            if isinstance(tensor, Tensor) and not tensor.numel() and name in state:
                tensor.data = torch.empty_like(state[name], device=tensor.device)
        super()._load_from_state_dict(state, prefix, *others)

    def _windows_of(self, loader: Any) -> Windows:
        """What a user's own loader yields, each window as a signal of its own."""
        if isinstance(loader, DataLoader) and loader.batch_size and not isinstance(loader.dataset, IterableDataset):
            # Every rank must see the same windows, whichever share its sampler gives it.
            loader = DataLoader(loader.dataset, 256, collate_fn=loader.collate_fn)
        names = self.hparams.get("ch_names") or map(str, range(self.n_chans))
        classes = self.hparams.get("classes") or map(str, range(self.n_outputs))
        channels, causal = tuple(map(Channel, names)), self.hparams.get("causal", False)
        spec = InputSpec(channels, tuple(classes), self.sfreq, self.n_times / self.sfreq, causal)
        pieces = list(self._pieces_of(loader))
        numbers = np.arange(len(pieces))
        return Windows(spec, pieces, numbers, np.full_like(numbers, self.context[0]), np.zeros(len(pieces)))

    def _pieces_of(self, loader: Iterable[Sequence[Tensor]]) -> Iterator[Piece]:
        shape = (self.n_chans + self.n_outputs * self.needs_speech, self.n_times + sum(self.context))
        keeps_samples = type(self).prepare is not Network.prepare
        for windows, labels, *_ in loader:
            if keeps_samples and windows.shape[1:] != shape:
                raise UserError(
                    f"{type(self).__name__} takes windows of shape (n_windows, {shape[0]}, {shape[1]}), with "
                    f"{sum(self.context)} samples of context; the training loader gave {tuple(windows.shape)}."
                )
            for window, label in zip(windows.float().numpy(force=True), labels.tolist(), strict=True):
                signal = Signal("", "", window[: self.n_chans] if keeps_samples else np.empty((0, 0)))
                if keeps_samples and self.needs_speech:
                    signal.speech, signal.has_speech = window[self.n_chans :], (True,) * self.n_outputs
                yield Piece(signal, self.context[0], self.context[0] + self.n_times, label)


class PlainNetwork(Network):
    """Trains any torch module that maps (n_windows, n_chans, n_times) to logits.

    Parameters
    ----------
    module
        The module, or its `_target_` and arguments, from which a checkpoint can build it again.
    """

    def __init__(self, module: nn.Module | Mapping[str, Any], **settings: Any) -> None:
        super().__init__(**settings)
        if not isinstance(module, nn.Module):
            arguments = dict(module)
            module_class = import_target(arguments.pop("_target_"))
            if not (inspect.isclass(module_class) and issubclass(module_class, nn.Module)):
                raise UserError(f"{module['_target_']} is not a torch.nn.Module class.")
            module = module_class(**arguments)
        self.module: nn.Module = module

    def classify(self, encoded: Tensor) -> Tensor:
        logits = self.module(encoded.contiguous())
        if not isinstance(logits, Tensor) or logits.shape != (len(encoded), self.n_outputs):
            found = tuple(logits.shape) if isinstance(logits, Tensor) else type(logits).__name__
            raise UserError(
                f"{type(self.module).__name__} must return logits of shape (n_windows, n_outputs), here "
                f"({len(encoded)}, {self.n_outputs}); it returned {found}."
            )
        return logits


def _plain(value: Any) -> Any:
    """NumPy's values as Python's, which `torch.load(weights_only=True)` accepts."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(_plain, value))
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value
