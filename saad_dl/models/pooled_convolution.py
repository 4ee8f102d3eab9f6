"""The CNN's first layer: convolution over all channels, ReLU and the mean over time."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

# Convolution kernels fill 16 output channels at a time; with fewer, a matrix product wastes less.
_FEWEST_FOR_CONVOLUTION = 12


def pooled_convolution(windows: Tensor, filters: Tensor, bias: Tensor) -> Tensor:
    """(n_members, n_filters, n_windows) from windows (n_windows, n_chans, n_times), zero-padded at their end.

    `filters` is (n_members, n_filters, n_lags, n_chans) and `bias` is (n_members, n_filters).
    """
    n_windows, n_chans, _ = windows.shape
    n_lags, n_outputs = filters.shape[2], bias.numel()
    samples = functional.pad(windows.transpose(1, 2), (0, 0, 0, n_lags - 1))
    if n_outputs >= _FEWEST_FOR_CONVOLUTION:
        kernels = filters.view(n_outputs, 1, n_lags, n_chans).permute(0, 3, 1, 2)
        outputs = functional.conv2d(samples[:, None].permute(0, 3, 1, 2), kernels, bias.flatten())
        return _RectifiedMean.apply(outputs.permute(0, 2, 3, 1).squeeze(1)).T.view(*bias.shape, n_windows)
    per_lag = filters.view(-1, n_chans) @ samples.view(-1, n_chans).T
    outputs = _AddLags.apply(per_lag.view(n_outputs, n_lags, n_windows, -1))
    return (outputs + bias.view(-1, 1, 1)).relu().mean(dim=-1).view(*bias.shape, n_windows)


class _RectifiedMean(torch.autograd.Function):
    """`relu(x).mean(dim=1)`, whose backward pass is one product in the layout of `x`."""

    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        rectified = x.relu()
        mean = rectified.mean(dim=1)
        ctx.save_for_backward(rectified.sign_())
        return mean

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        (active,) = ctx.saved_tensors
        return active * (gradient / active.shape[1]).contiguous()[:, None]


def _shifted(per_lag: Tensor) -> Tensor:
    """A view of (n_outputs, n_lags, n_windows, n_padded) in which lag k starts k samples later."""
    n_outputs, n_lags, n_windows, n_padded = per_lag.shape
    strides = per_lag.stride()
    shape = (n_outputs, n_lags, n_windows, n_padded - n_lags + 1)
    return per_lag.as_strided(shape, (strides[0], strides[1] + strides[3], strides[2], strides[3]))


class _AddLags(torch.autograd.Function):
    """Shift and add. Autograd's own backward pass for a strided view is several times slower."""

    @staticmethod
    def forward(ctx: Any, per_lag: Tensor) -> Tensor:
        ctx.shape = per_lag.shape
        return _shifted(per_lag).sum(dim=1)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        per_lag = gradient.new_zeros(ctx.shape)
        _shifted(per_lag).copy_(gradient[:, None])
        return per_lag
