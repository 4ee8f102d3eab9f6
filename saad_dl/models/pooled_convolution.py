"""The CNN's first layer: convolution over all channels, ReLU and the mean over time."""

import torch
from torch import Tensor
from torch.nn import functional

# Convolution kernels fill 16 output channels at a time; with fewer, a matrix product wastes less.
_FEWEST_FOR_CONVOLUTION = 16


def pooled_convolution(windows: Tensor, filters: Tensor, bias: Tensor) -> Tensor:
    """(n_members, n_filters, n_windows) from windows (n_windows, n_chans, n_times), zero-padded at their end.

    `filters` is (n_members, n_filters, n_lags, n_chans) and `bias` is (n_members, n_filters).
    """
    n_windows, n_chans, n_times = windows.shape
    n_lags, n_outputs = filters.shape[2], bias.numel()
    samples = functional.pad(windows.transpose(1, 2), (0, 0, 0, n_lags - 1))
    if n_outputs >= _FEWEST_FOR_CONVOLUTION:
        kernels = filters.view(n_outputs, 1, n_lags, n_chans).permute(0, 3, 1, 2)
        outputs = functional.conv2d(samples[:, None].permute(0, 3, 1, 2), kernels, bias.flatten())
        return outputs.relu().mean(dim=(2, 3)).T.view(*bias.shape, n_windows)
    per_lag = filters.view(-1, n_chans) @ samples.view(-1, n_chans).T
    outputs = _AddLags.apply(per_lag.view(n_outputs, n_lags, n_windows, -1))
    return (outputs + bias.view(-1, 1, 1)).relu().mean(dim=-1).view(*bias.shape, n_windows)


def _shifted(per_lag: Tensor) -> Tensor:
    """A view of (n_outputs, n_lags, n_windows, n_padded) in which lag k starts k samples later."""
    n_outputs, n_lags, n_windows, n_padded = per_lag.shape
    strides = per_lag.stride()
    shape = (n_outputs, n_lags, n_windows, n_padded - n_lags + 1)
    return per_lag.as_strided(shape, (strides[0], strides[1] + strides[3], strides[2], strides[3]))


class _AddLags(torch.autograd.Function):
    """Shift and add. Autograd's own backward pass for a strided view is several times slower."""

    @staticmethod
    def forward(ctx: torch.autograd.function.FunctionCtx, per_lag: Tensor) -> Tensor:
        ctx.shape = per_lag.shape  # type: ignore[attr-defined]
        return _shifted(per_lag).sum(dim=1)

    @staticmethod
    def backward(ctx: torch.autograd.function.FunctionCtx, gradient: Tensor) -> Tensor:  # type: ignore[override]
        per_lag = gradient.new_zeros(ctx.shape)  # type: ignore[attr-defined]
        _shifted(per_lag).copy_(gradient[:, None])
        return per_lag
