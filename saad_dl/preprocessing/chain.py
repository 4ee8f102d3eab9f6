"""Resampling and filtering in one go: the part of preprocessing that is not fitted."""

import numpy as np

from saad_dl.preprocessing.filters import CausalFilter, design_filters
from saad_dl.preprocessing.resampling import CausalResampler, resample
from saad_dl.preprocessing.settings import Preprocessing


class CausalChain:
    """Resamples and filters chunk by chunk; the result does not depend on how the signal is cut."""

    def __init__(self, settings: Preprocessing, sfreq: float, n_chans: int) -> None:
        self.steps: list[CausalResampler | CausalFilter] = [CausalResampler(sfreq, settings.sfreq, n_chans)]
        self.steps += [CausalFilter(design, n_chans) for design in design_filters(settings)]
        self.offset: np.ndarray | None = None

    def push(self, chunk: np.ndarray) -> np.ndarray:
        """Take the next (n_chans, n_times) samples."""
        if not chunk.shape[1]:
            return chunk.astype(np.float32)
        if self.offset is None:
            # Starting from the first sample spares the filters a step as large as the amplifier's offset.
            self.offset = chunk[:, :1].astype(float)
        chunk = chunk - self.offset
        for step in self.steps:
            chunk = step.push(chunk)
        return chunk.astype(np.float32)


def resample_and_filter(data: np.ndarray, sfreq: float, settings: Preprocessing) -> np.ndarray:
    """(n_chans, n_times) at `sfreq` to float32 at `settings.sfreq`.

    Filtering comes second, so that recordings at any rate pass through the very same filter.
    """
    if settings.causal:
        return CausalChain(settings, sfreq, len(data)).push(data)
    data = resample(data, sfreq, settings.sfreq)
    for design in design_filters(settings):
        data = design.zero_phase(data, settings.sfreq)
    return data.astype(np.float32)
