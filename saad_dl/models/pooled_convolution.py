"""The CNN's first layer, convolution over all channels, ReLU and the mean over time, with its own backward pass."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional
from torch.nn.grad import conv2d_weight

# Convolution kernels fill 16 output channels at a time; with far fewer, a matrix product wastes less.
_FEWEST_FOR_CONVOLUTION = 12

#: From the gradient of the output to those of the filters and the bias.
Backward = Callable[[Tensor], tuple[Tensor, Tensor]]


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
