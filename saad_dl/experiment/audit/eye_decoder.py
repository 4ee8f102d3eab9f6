"""The decoder that the audit fits on the eye channels alone."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from saad_dl.baselines.fbcsp import FBCSPDecoder
from saad_dl.decoding import FitContext
from saad_dl.features.lda import fit_lda
from saad_dl.preprocessing.windows import Windows


@dataclass(eq=False)
class EyeDecoder(FBCSPDecoder):
    """FB-CSP, as Rotaru et al. use on the EOG, and each channel's mean: power lacks a saccade's direction."""

    def fit(self, train: Windows, val: Windows, seed: int = 0, context: FitContext | None = None) -> Self:
        bank = self.fit_bank(train)
        self.filters_, self.patterns_, self.seed_ = bank.filters, bank.patterns, seed
        features, n_classes = self.features(train), len(train.spec.classes)
        heads = [fit_lda(features, train.y == target) for target in ([1] if n_classes == 2 else range(n_classes))]
        self.coef_, self.intercept_ = (np.array(part) for part in zip(*heads, strict=True))
        return self

    def features(self, windows: Windows) -> np.ndarray:
        """Log-energies and means, (n_windows, n_bands * n_filters + n_chans)."""
        means = np.concatenate([chunk.mean(axis=-1) for chunk in windows.chunks()])
        return np.hstack([super().features(windows), means])

    def scalp_maps(self, train: Windows) -> dict[str, np.ndarray]:
        return {}
