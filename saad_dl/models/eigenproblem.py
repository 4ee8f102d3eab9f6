"""CSP's generalised eigenproblem inside the graph, with gradients that stay finite."""

from typing import Any

import torch
from torch import Tensor

# CSP's eigenvalues lie in (0, 1). Gaps well above this have exact gradients.
_BROADENING = 1e-6


class _BroadenedEigh(torch.autograd.Function):
    """`torch.linalg.eigh` with 1 / gap replaced by gap / (gap² + ε²) in the backward pass.

    Eigenvectors of equal eigenvalues are arbitrary within their span, so turning them there has no gradient.
    """

    @staticmethod
    def forward(ctx: Any, matrix: Tensor) -> tuple[Tensor, Tensor]:
        values, vectors = torch.linalg.eigh(matrix)
        ctx.save_for_backward(values, vectors)
        return values, vectors

    @staticmethod
    def backward(ctx: Any, values_gradient: Tensor, vectors_gradient: Tensor) -> Tensor:
        values, vectors = ctx.saved_tensors
        gaps = values[..., None, :] - values[..., :, None]
        broadening = max(_BROADENING, 1e3 * torch.finfo(values.dtype).eps)
        turning = (vectors.mT @ vectors_gradient) * gaps / (gaps**2 + broadening**2)
        gradient = vectors @ (turning + torch.diag_embed(values_gradient)) @ vectors.mT
        return (gradient + gradient.mT) / 2


def shrink(covariance: Tensor, shrinkage: float) -> Tensor:
    """Normalise (..., n, n) to unit trace and mix in a share of the identity."""
    size = covariance.shape[-1]
    trace = covariance.diagonal(dim1=-2, dim2=-1).sum(dim=-1)[..., None, None]
    identity = torch.eye(size, dtype=covariance.dtype, device=covariance.device)
    return (1 - shrinkage) * covariance / torch.where(trace > 0, trace, 1) + shrinkage / size * identity


def solve_csp(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """Solve `first w = λ (first + second) w` for (..., n, n) matrices whose sum is positive definite.

    Returns the eigenvalues (..., n) in ascending order and the filters (..., n_filters, n) as rows, scaled like
    those of `scipy.linalg.eigh`. It works in double precision wherever the device has it.
    """
    dtype = torch.float32 if first.device.type == "mps" else torch.float64
    with torch.autocast(first.device.type if first.device.type != "meta" else "cpu", enabled=False):
        target = first.to(dtype)
        factor = torch.linalg.cholesky(target + second.to(dtype))
        half = torch.linalg.solve_triangular(factor, target, upper=False)
        whitened = torch.linalg.solve_triangular(factor, half.mT, upper=False)
        values, vectors = _BroadenedEigh.apply((whitened + whitened.mT) / 2)
        filters = torch.linalg.solve_triangular(factor.mT, vectors, upper=True).mT
    result = torch.promote_types(first.dtype, torch.float32)
    return values.to(result), filters.to(result)
