"""The CNN's fast path: several seeds as one wider convolution, with gradients written by hand."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.grad import conv2d_weight

from saad_dl.models.base import Batch
from saad_dl.models.cnn import CNN
from saad_dl.models.released import CNN_PARAMETERS

# Convolution kernels fill 16 output channels at a time; with far fewer, a matrix product wastes less.
_FEWEST_FOR_CONVOLUTION = 12
_SETTINGS = (
    "n_chans",
    "n_times",
    "lr",
    "momentum",
    "weight_decay",
    "milestones",
    "batch_size",
    "patience",
    "keep_best",
)

#: From the gradient of the output to those of the filters and the bias.
Backward = Callable[[Tensor], tuple[Tensor, Tensor]]


class StackedCNN(pl.LightningModule):
    """Independent CNNs, the *members*, that train in the same steps. Each parameter's first axis is the member."""

    starts_fitted, needs_speech, context, encode = False, False, (0, 0), CNN.encode
    can_fuse = CNN.can_fuse
    #: (n_members, n_filters, n_lags, n_chans), ordered like the samples in memory.
    filters: nn.Parameter
    filter_bias: nn.Parameter
    hidden: nn.Parameter
    hidden_bias: nn.Parameter
    output: nn.Parameter
    output_bias: nn.Parameter
    class_weight: Tensor

    def __init__(self, networks: Sequence[CNN]) -> None:
        super().__init__()
        states = [network.member_state(0) for network in networks]
        for name in CNN_PARAMETERS:
            setattr(self, name, nn.Parameter(torch.cat([state[name] for state in states]).contiguous()))
        self.register_buffer("class_weight", networks[0].class_weight.clone(), persistent=False)
        for name in _SETTINGS:
            setattr(self, name, getattr(networks[0], name))
        #: The members as they started.
        self.networks, self.n_members = tuple(networks), len(networks)
        #: The last training step's losses (n_batches, n_members).
        self.step_loss: Tensor | None = None

    def forward(self, windows: Tensor) -> Tensor:
        """The first member's logits (n_windows, n_outputs)."""
        return self.member_logits(windows)[0]

    def member_logits(self, encoded: Tensor, labels: Tensor | None = None) -> Tensor:
        """(n_members, n_windows, n_outputs)."""
        padded = functional.pad(encoded, (0, self.filters.shape[2] - 1))
        outputs = functional.conv1d(padded, self.filters.flatten(0, 1).mT, self.filter_bias.flatten())
        pooled = outputs.relu().mean(dim=-1).T.unflatten(0, self.filter_bias.shape)
        return self._head(pooled)[1].mT

    def member_state(self, member: int) -> dict[str, Tensor]:
        """One member's weights, which a `CNN` can load."""
        return {name: value[member : member + 1] for name, value in self.state_dict().items()}

    @torch.no_grad()
    def set_gradients(self, encoded: Tensor, labels: Tensor) -> Tensor:
        """Set the gradients and return each member's loss. Autograd's bookkeeping would double the time."""
        pooled, backward = pooled_convolution(encoded, self.filters.flatten(0, 1), self.filter_bias.flatten())
        pooled = pooled.unflatten(0, self.filter_bias.shape)
        hidden, logits = self._head(pooled)
        log_proba = logits.log_softmax(dim=1)
        targets = torch.diag(self.class_weight / len(labels))[:, labels]
        of_logits = log_proba.exp().mul_(targets.sum(dim=0)).sub_(targets)
        of_hidden = torch.bmm(self.output.mT, of_logits).mul_(hidden).mul_(1 - hidden)
        of_filters, of_bias = backward(torch.bmm(self.hidden.mT, of_hidden).flatten(0, 1))
        self.filters.grad, self.filter_bias.grad = of_filters.view_as(self.filters), of_bias.view_as(self.filter_bias)
        self.hidden.grad, self.hidden_bias.grad = torch.bmm(of_hidden, pooled.mT), of_hidden.sum(2, keepdim=True)
        self.output.grad, self.output_bias.grad = torch.bmm(of_logits, hidden.mT), of_logits.sum(2, keepdim=True)
        return -log_proba.mul_(targets).sum(dim=(1, 2))

    def training_step(self, batch: Batch | Iterator[Batch], batch_idx: int = 0) -> Tensor:
        """The loss of a batch. Of several, all but the last get their optimiser step here, outside Lightning's loop."""
        earlier = []
        if isinstance(batch, Iterator):
            optimizer, last = self.trainer.optimizers[0], next(batch)
            for following in batch:
                earlier.append(self.set_gradients(*last))
                optimizer.step()
                last = following
            batch = last
        windows, labels = batch
        logits, targets = self.member_logits(windows).flatten(0, 1), labels.repeat(self.n_members)
        losses = functional.cross_entropy(logits, targets, self.class_weight, reduction="none")
        losses = losses.view(self.n_members, -1).mean(dim=1)
        self.step_loss = torch.stack([*earlier, losses.detach()])
        return losses.sum()

    def validation_step(self, batch: Batch, batch_idx: int = 0) -> Tensor:
        return self.member_logits(batch[0])

    def configure_optimizers(self) -> Any:
        like_a_cnn: Any = self
        optimizer = CNN.make_optimizer(like_a_cnn)
        return [optimizer], [CNN.make_scheduler(like_a_cnn, optimizer)]

    def _head(self, pooled: Tensor) -> tuple[Tensor, Tensor]:
        """Hidden units and logits, each (n_members, n_units, n_windows)."""
        hidden = torch.baddbmm(self.hidden_bias, self.hidden, pooled).sigmoid()
        return hidden, torch.baddbmm(self.output_bias, self.output, hidden)


def pooled_convolution(windows: Tensor, filters: Tensor, bias: Tensor) -> tuple[Tensor, Backward]:
    """(n_filters, n_windows) from windows (n_windows, n_chans, n_times), zero-padded at their end.

    `filters` is (n_filters, n_lags, n_chans) and `bias` is (n_filters,). It is meant for `torch.no_grad`.
    """
    samples = functional.pad(windows.transpose(1, 2), (0, 0, 0, filters.shape[1] - 1))
    method = _by_convolution if len(filters) >= _FEWEST_FOR_CONVOLUTION else _by_product
    return method(samples, filters, bias)


def _by_convolution(samples: Tensor, filters: Tensor, bias: Tensor) -> tuple[Tensor, Backward]:
    (n_filters, n_lags, n_chans), (n_windows, n_padded, _) = filters.shape, samples.shape
    # Two samples at a time count as one of twice the channels, and each filter comes once per phase. That fills the
    # kernels' blocks of 16 better, and costs no copy of the samples, whose channels stay last in memory.
    n_phases = 2 if n_padded % 2 == 0 and n_lags % 2 else 1
    delayed = filters.new_zeros(n_phases, n_filters, n_lags + n_phases - 1, n_chans)
    for phase in range(n_phases):
        delayed[phase, :, phase : phase + n_lags] = filters
    image = samples.view(n_windows, 1, -1, n_phases * n_chans).permute(0, 3, 1, 2)
    kernels = delayed.view(n_phases * n_filters, 1, -1, n_phases * n_chans).permute(0, 3, 1, 2)
    outputs = functional.conv2d(image, kernels, torch.cat([bias] * n_phases)).permute(0, 2, 3, 1).contiguous()
    rectified = outputs.view(n_windows, -1, n_filters).relu_()

    def backward(gradient: Tensor) -> tuple[Tensor, Tensor]:
        rectified.sign_().mul_((gradient.T / rectified.shape[1]).contiguous()[:, None])
        of_kernels = conv2d_weight(image, kernels.shape, outputs.permute(0, 3, 1, 2))
        of_delayed = of_kernels.permute(0, 2, 3, 1).reshape(delayed.shape)
        of_filters = of_delayed[0, :, :n_lags] + of_delayed[1, :, 1:] if n_phases == 2 else of_delayed[0].contiguous()
        return of_filters, rectified.sum(dim=(0, 1))

    return rectified.mean(dim=1).T, backward


def _by_product(samples: Tensor, filters: Tensor, bias: Tensor) -> tuple[Tensor, Backward]:
    (n_filters, n_lags, n_chans), (n_windows, n_padded, _) = filters.shape, samples.shape
    rows = samples.view(-1, n_chans)
    per_lag = filters.view(-1, n_chans) @ rows.T
    # In this view, lag k starts k samples later, so that summing over the lags is the convolution.
    shape = (n_filters, n_lags, n_windows, n_padded - n_lags + 1)
    shifted = per_lag.as_strided(shape, (n_lags * len(rows), len(rows) + 1, n_padded, 1))
    rectified = shifted.sum(dim=1).add_(bias[:, None, None]).relu_()

    def backward(gradient: Tensor) -> tuple[Tensor, Tensor]:
        rectified.sign_().mul_(gradient[..., None] / rectified.shape[2])
        per_lag.zero_()
        shifted.copy_(rectified[:, None])
        return (per_lag @ rows).view_as(filters), rectified.sum(dim=(1, 2))

    return rectified.mean(dim=2), backward
