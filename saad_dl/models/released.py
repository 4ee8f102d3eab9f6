"""What the first release's networks offered and today's do not need: members, and the CNN's stacked parameters.

Programs written against those names keep working, and decoder files keep their layout. Nothing here is needed
to read or write a network.
"""

import importlib
import inspect
from collections.abc import Callable, Sequence
from functools import partial, wraps
from typing import Any

from torch import Tensor

#: The CNN's parameters by their names in decoder files, where each has a first axis for the member.
CNN_PARAMETERS = {
    "filters": "convolution.weight",
    "filter_bias": "convolution.bias",
    "hidden": "dense.weight",
    "hidden_bias": "dense.bias",
    "output": "head.weight",
    "output_bias": "head.bias",
}
_OF_TRAINING = ("class_weight", "is_prepared")


def _stacked(name: str, value: Tensor) -> Tensor:
    """A view of one of the CNN's parameters in the layout of decoder files."""
    if name == "filters":
        return value.mT[None]
    return value[None, :, None] if name in ("hidden_bias", "output_bias") else value[None]


def _cnn_parameter(name: str, network: Any) -> Tensor:
    return _stacked(name, network.get_parameter(CNN_PARAMETERS[name]))


class ReleasedNames:
    """A network as a stack of one member."""

    stackable = False
    steps_per_loop = 1
    n_members = 1

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if cls.__module__ == "saad_dl.models.cnn":
            for name, value in vars(_CNNNames).items():
                if not name.startswith("__"):
                    setattr(cls, name, value)
            for name in CNN_PARAMETERS:
                setattr(cls, name, property(partial(_cnn_parameter, name)))
        elif "member_logits" in vars(cls) and "training_loss" not in vars(cls):
            cls.training_loss = _loss_with_labels  # type: ignore[attr-defined]
        is_ours = cls.__module__.startswith("saad_dl.")
        for name in () if is_ours else {"training_step", "validation_step"} & set(vars(cls)):
            calls = set(inspect.unwrap(vars(cls)[name]).__code__.co_names)
            if calls & {"classify", "member_logits"} and not calls & {"encode", "batch_encoded", "is_encoded"}:
                setattr(cls, name, _given_encoded(vars(cls)[name]))

    def set_members(self, n_members: int) -> None:
        self.n_members = n_members

    def member_logits(self: Any, encoded: Tensor, labels: Tensor | None = None) -> Tensor:
        """Logits (1, n_windows, n_outputs)."""
        return self.classify(encoded)[None]

    def member_state(self: Any, member: int) -> dict[str, Tensor]:
        """The weights as a decoder file holds them."""
        return {name: value for name, value in self.state_dict().items() if name not in _OF_TRAINING}

    @classmethod
    def stack(cls, networks: Sequence[Any]) -> Any:
        """One module whose members are these networks; only CNNs have one."""
        raise NotImplementedError

    def window_losses(self: Any, logits: Tensor, labels: Tensor) -> Tensor:
        """Cross-entropy (n_members, n_windows)."""
        return self.cross_entropy(logits.flatten(0, 1), labels.repeat(len(logits))).view(len(logits), -1)

    def set_gradients(self: Any, encoded: Tensor, labels: Tensor) -> Tensor:
        """Set every parameter's gradient and return each member's loss."""
        losses = self.window_losses(self.member_logits(encoded, labels), labels).mean(dim=1)
        self.zero_grad()
        losses.sum().backward()
        return losses.detach()

    def take_train_loss(self: Any) -> list[float]:
        """The mean training loss since the last call, or since the epoch began."""
        loss = float(self.train_loss.compute())
        self.train_loss.reset()
        return [loss]

    def validation_scores(self: Any) -> list[tuple[float, float]]:
        """The loss and accuracy of the validation that is under way."""
        return [(float(self.val_loss.compute()), float(self.val_accuracy.compute()))]

    def _upgrade(self, state: dict[str, Tensor], prefix: str) -> None:
        """Give a decoder file's weights, in place, the names and shapes of the network's layers."""


class _CNNNames:
    stackable = True
    steps_per_loop = 64

    @classmethod
    def stack(cls, networks: Sequence[Any]) -> Any:
        # By name, since `training` lies above `models`.
        return importlib.import_module("saad_dl.training.fast_cnn").StackedCNN(networks)

    def member_state(self: Any, member: int) -> dict[str, Tensor]:
        state = ReleasedNames.member_state(self, member)
        old = {name: _stacked(name, state.pop(new)) for name, new in CNN_PARAMETERS.items() if new in state}
        return old | state

    def _upgrade(self: Any, state: dict[str, Tensor], prefix: str) -> None:
        for name, new in CNN_PARAMETERS.items():
            if prefix + name in state:
                value = state.pop(prefix + name)[0]
                state[prefix + new] = value.mT if name == "filters" else value.flatten() if "bias" in name else value


def _loss_with_labels(network: Any, batch: Sequence[Tensor]) -> Tensor:
    """For a network that reads the labels of its training batches in `member_logits`."""
    logits = network.member_logits(network.batch_encoded(batch), batch[1])
    return network.window_losses(logits, batch[1]).mean()


def _given_encoded(step: Callable[..., Any]) -> Callable[..., Any]:
    """For a step that classifies its batch without encoding it, since batches used to arrive encoded."""

    @wraps(step)
    def encoding_first(network: Any, batch: Any, *more: Any, **named: Any) -> Any:
        pair = (network.batch_encoded(batch), batch[1])
        encoded = type(batch)(pair, batch.extras, is_encoded=True) if hasattr(batch, "extras") else pair
        return step(network, encoded, *more, **named)

    return encoding_first
