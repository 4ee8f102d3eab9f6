"""The convolutional network of Vandecappelle et al. (eLife, 2021)."""

import copy
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from saad_dl.errors import check_number
from saad_dl.models.network import Network
from saad_dl.models.pooled_convolution import pooled_convolution
from saad_dl.preprocessing.windows import Windows


class CNN(Network):
    """Five spatio-temporal filters, ReLU, the mean over time, five sigmoid units and the output layer.

    The input is zero-padded at its end. At 64 channels, 128 Hz and two classes it has 5,487 parameters. Every
    parameter's first axis is the member, so that several seeds are one wider convolution.

    Parameters
    ----------
    kernel_s
        The filters' length; 0.13 s is 17 samples at 128 Hz.
    init_std
        The spread of the starting weights, 0.5 in the paper. None scales it by each layer's number of inputs.
    keep_best
        The paper's is `loss`. On minutes of data the loss rises early, from overconfidence, while accuracy still grows.
    milestones
        The epochs after which SGD's rate is halved.
    """

    stackable = True
    steps_per_loop = 64

    def __init__(
        self,
        *,
        n_filters: int = 5,
        kernel_s: float = 0.13,
        init_std: float | None = None,
        momentum: float = 0.9,
        milestones: Sequence[int] = (10, 35),
        lr: float = 0.09,
        weight_decay: float = 5e-4,
        batch_size: int = 20,
        patience: int | None = None,
        keep_best: str = "accuracy",
        **signal: Any,
    ) -> None:
        super().__init__(
            lr=lr, weight_decay=weight_decay, batch_size=batch_size, patience=patience, keep_best=keep_best, **signal
        )
        check_number("model.n_filters", n_filters, 1, whole=True)
        check_number("model.kernel_s", kernel_s)
        check_number("model.momentum", momentum, 0, 1)
        check_number("model.init_std", init_std or 0)
        self.momentum, self.milestones = momentum, tuple(milestones)

        def draw(n_outputs: int, *inputs: int) -> nn.Parameter:
            return nn.Parameter(torch.randn(1, n_outputs, *inputs) * (init_std or np.prod(inputs) ** -0.5))

        # (n_members, n_filters, n_lags, n_chans), ordered like the samples in memory.
        self.filters = draw(n_filters, max(round(kernel_s * self.sfreq), 1), self.n_chans)
        self.filter_bias = nn.Parameter(torch.zeros(1, n_filters))
        self.hidden, self.hidden_bias = draw(n_filters, n_filters), nn.Parameter(torch.zeros(1, n_filters, 1))
        self.output = draw(self.n_outputs, n_filters)
        self.output_bias = nn.Parameter(torch.zeros(1, self.n_outputs, 1))

    def member_logits(self, encoded: Tensor, labels: Tensor | None = None) -> Tensor:
        padded = functional.pad(encoded, (0, self.filters.shape[2] - 1))
        outputs = functional.conv1d(padded, self.filters.flatten(0, 1).mT, self.filter_bias.flatten())
        pooled = outputs.relu().mean(dim=-1).T.unflatten(0, self.filter_bias.shape)
        return self._head(pooled)[1].mT

    @torch.no_grad()
    def set_gradients(self, encoded: Tensor, labels: Tensor) -> Tensor:
        """By hand: for so small a network, autograd's bookkeeping costs as much as the arithmetic."""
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

    def _head(self, pooled: Tensor) -> tuple[Tensor, Tensor]:
        """Hidden units and logits, each (n_members, n_units, n_windows)."""
        hidden = torch.baddbmm(self.hidden_bias, self.hidden, pooled).sigmoid()
        return hidden, torch.baddbmm(self.output_bias, self.output, hidden)

    def classify(self, encoded: Tensor) -> Tensor:
        return self.member_logits(encoded)[0]

    def member_state(self, member: int) -> dict[str, Tensor]:
        return {name: value[member : member + 1] for name, value in self.state_dict().items()}

    @classmethod
    def stack(cls, networks: Sequence[Self]) -> Self:
        stacked = copy.deepcopy(networks[0])
        for name, _ in networks[0].named_parameters():
            setattr(stacked, name, nn.Parameter(torch.cat([getattr(network, name) for network in networks])))
        stacked.set_members(len(networks))
        return stacked

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.SGD(
            self.parameters(), self.lr, self.momentum, weight_decay=self.weight_decay, fused=self.can_fuse
        )
        return [optimizer], [torch.optim.lr_scheduler.MultiStepLR(optimizer, self.milestones, gamma=0.5)]

    def scalp_maps(self, train: Windows) -> dict[str, np.ndarray]:
        """The filters' power per channel, weighed by the channel's power, as both shape the output."""
        sample = train.gather(np.linspace(0, len(train) - 1, min(len(train), 200)).astype(int))
        power = (self.filters.detach()[0] ** 2).sum(dim=(0, 1)).numpy(force=True) * (sample**2).mean(axis=(0, 2))
        return {"CNN filter power": power / power.mean()}
