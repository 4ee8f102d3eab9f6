"""The CNN's first layer, convolution over all channels, ReLU and the mean over time, with its own backward pass."""

from collections.abc import Callable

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
    # Channels stay last in memory throughout, which spares every reordering.
    image, kernels = samples[:, None].permute(0, 3, 1, 2), filters[:, None].permute(0, 3, 1, 2)
    outputs = functional.conv2d(image, kernels, bias)
    rectified = outputs.permute(0, 2, 3, 1).relu_()

    def backward(gradient: Tensor) -> tuple[Tensor, Tensor]:
        rectified.sign_().mul_((gradient.T / rectified.shape[2]).contiguous()[:, None, None])
        of_kernels = conv2d_weight(image, kernels.shape, outputs)
        return of_kernels.permute(0, 2, 3, 1)[:, 0].contiguous(), rectified.sum(dim=(0, 1, 2))

    return rectified.mean(dim=(1, 2)).T, backward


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
