"""A Butterworth filterbank whose band edges are parameters."""

import math
from collections.abc import Sequence

import torch
from scipy.fft import next_fast_len
from torch import Tensor, nn
from torch.nn import functional

from saad_dl.features.filterbank import ORDER, design_length, filter_context

# A short window is mostly context, for which an FFT would compute outputs too.
_LONGEST_BY_PRODUCT = 160


class LearnableFilterbank(nn.Module):
    """Starts as `features.filterbank.Filterbank`, and like it reads `context` samples around its output.

    The response is Butterworth's in closed form, so it is differentiable in the edges. Those are kept in order
    and below half the rate by construction.
    """

    def __init__(self, bands_hz: Sequence[Sequence[float]], sfreq: float, causal: bool = False) -> None:
        super().__init__()
        self.sfreq, self.causal, self.context = sfreq, causal, filter_context(sfreq, causal)
        low, high = torch.tensor(bands_hz, dtype=torch.float64).T / (sfreq / 2)
        self.edges = nn.Parameter(torch.stack([low, (high - low) / (1 - low)]).logit().float())

    @property
    def bands_hz(self) -> Tensor:
        """(n_bands, 2)."""
        low, share = self.edges.sigmoid().clamp(1e-4, 1 - 1e-4)
        return torch.stack([low, low + (1 - low) * share], dim=1) * (self.sfreq / 2)

    def forward(self, x: Tensor) -> Tensor:
        """Filter (n_bands or 1, n_signals, n_times with context), and drop the context."""
        kernels, reach = self._kernels(), sum(self.context)
        n_times = x.shape[-1] - reach
        if n_times <= _LONGEST_BY_PRODUCT:
            # Row t of each band's matrix holds the reversed kernel from sample t on.
            rows = functional.pad(kernels.flip(-1), (0, n_times)).repeat(1, n_times)
            return x @ rows[:, : n_times * x.shape[-1]].view(len(kernels), n_times, -1).mT
        n_fft = 2 * next_fast_len(-(-x.shape[-1] // 2), real=True)
        response = torch.fft.rfft(kernels, n_fft)[:, None]
        return torch.fft.irfft(torch.fft.rfft(x, n_fft) * response)[..., reach : x.shape[-1]]

    def _kernels(self) -> Tensor:
        low, high = torch.tan(math.pi * self.bands_hz / self.sfreq).T[..., None]
        angle = torch.linspace(0, math.pi / 2, design_length(self.sfreq) // 2 + 1, device=low.device)
        # The low-pass prototype's frequency is offset / width; apart, both stay finite at 0 Hz and Nyquist.
        offset = angle.sin() ** 2 - low * high * angle.cos() ** 2
        width = (high - low) * angle.sin() * angle.cos()
        size = torch.hypot(offset, width)
        offset, width = offset / size, width / size
        if self.causal:
            response = torch.complex(width**ORDER, torch.zeros_like(width))
            for pole in range(ORDER // 2):
                damping = 2 * math.sin(math.pi * (2 * pole + 1) / (2 * ORDER))
                response = response / torch.complex(width**2 - offset**2, damping * offset * width)
        else:
            response = width ** (2 * ORDER) / (width ** (2 * ORDER) + offset ** (2 * ORDER))
        return torch.fft.irfft(response).roll(self.context[1], dims=-1)[:, : sum(self.context) + 1]
