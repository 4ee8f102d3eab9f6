"""Dropout for wide layers."""

import torch
from torch import Tensor, nn
from torch.nn import functional


class Dropout(nn.Module):
    """`nn.Dropout`, which on a CPU cuts four 16-bit draws from each random number; drawing is most of its cost."""

    def __init__(self, p: float) -> None:
        super().__init__()
        self.n_dropped = round(p * 2**16)

    def forward(self, x: Tensor) -> Tensor:
        if not self.training or not self.n_dropped:
            return x
        # GPUs draw quickly, Apple's refuses the full 64-bit range, and the compiler has no kernel for it.
        if x.device.type != "cpu" or torch.compiler.is_compiling():
            return functional.dropout(x, self.n_dropped / 2**16)
        draws = torch.empty(-(-x.numel() // 4), dtype=torch.int64).random_(-(2**63), None)
        kept = draws.view(torch.int16)[: x.numel()].view(x.shape) >= self.n_dropped - 2**15
        return x * kept.view(torch.uint8).to(x.dtype).mul_(2**16 / (2**16 - self.n_dropped))
