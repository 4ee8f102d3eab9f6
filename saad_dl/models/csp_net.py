"""FB-CSP as a network: a learnable filterbank, a CSP layer and a linear head."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from saad_dl.baselines.fbcsp import DEFAULT_N_FILTERS, FBCSPDecoder, as_bands, fit_head, pattern_maps
from saad_dl.errors import check_choice, check_number
from saad_dl.models.base import Batch, Network
from saad_dl.models.layers.csp import CSPLayer, full_precision, log_energy
from saad_dl.models.layers.filterbank import LearnableFilterbank
from saad_dl.preprocessing.settings import check_band
from saad_dl.preprocessing.windows import Windows


class CSPNet(Network):
    """Starts from the closed-form solution with an LDA head; in `learned` mode that is FB-CSP itself.

    Its input holds `context` samples around each window, for the filterbank. The start is kept unless an epoch
    decides significantly more validation windows rightly.

    Parameters
    ----------
    mode, shrinkage, momentum
        Of `CSPLayer`. `learned` mode starts from Ledoit-Wolf covariances and needs no shrinkage.
    bands_hz, n_filters
        As for FB-CSP.
    band_lr
        Adam's rate for the band edges; 0 keeps them.

    References
    ----------
    S. Geirnaert, T. Francart and A. Bertrand (2021). Fast EEG-based decoding of the directional focus of auditory
    attention using common spatial patterns. IEEE Transactions on Biomedical Engineering, 68(5).
    """

    starts_fitted = True
    feature_mean: Tensor
    feature_std: Tensor
    _labels: Tensor | None = None

    def __init__(
        self,
        *,
        mode: str = "learned",
        bands_hz: Sequence | None = None,
        n_filters: int | None = None,
        shrinkage: float = 0.01,
        momentum: float = 0.02,
        band_lr: float = 3e-3,
        causal: bool = False,
        lr: float = 1e-3,
        batch_size: int = 64,
        patience: int | None = 5,
        **signal: Any,
    ) -> None:
        super().__init__(lr=lr, batch_size=batch_size, patience=patience, **signal)
        check_choice("model.mode", mode, ["learned", "solved"])
        check_number("model.band_lr", band_lr)
        self.start_bands_hz, self.band_lr = as_bands(bands_hz), band_lr
        for band in self.start_bands_hz:
            check_band("model.bands_hz", band, self.sfreq)
        # A reference takes one dimension away.
        n_filters = (
            max(min(DEFAULT_N_FILTERS, self.n_chans - 1), min(self.n_chans, 2)) if n_filters is None else n_filters
        )
        self.filterbank = LearnableFilterbank(self.start_bands_hz, self.sfreq, causal)
        self.context = self.filterbank.context
        self.csp = CSPLayer(
            len(self.start_bands_hz), self.n_chans, n_filters, mode, self.n_outputs, shrinkage, momentum
        )
        self.register_buffer("feature_mean", torch.zeros(self.csp.n_features))
        self.register_buffer("feature_std", torch.ones(self.csp.n_features))
        self.head = nn.Linear(self.csp.n_features, 1 if self.n_outputs == 2 else self.n_outputs)

    def forward(self, windows: Tensor) -> Tensor:  # type: ignore[override]
        """Logits (n_windows, n_outputs) of windows (n_windows, n_chans, n_times with context)."""
        return self.classify(self.encode(windows))

    def classify(self, encoded: Tensor) -> Tensor:
        log_odds = self.head((self.log_energies(encoded, self._labels) - self.feature_mean) / self.feature_std)
        if self.n_outputs == 2:
            log_odds = torch.cat([-log_odds, log_odds], dim=1)
        return functional.logsigmoid(log_odds)

    def training_loss(self, batch: Batch) -> Tensor:
        # A solved layer needs the labels, also below a subclass's `forward` or `classify`.
        self._labels = batch[1]
        try:
            return super().training_loss(batch)
        finally:
            self._labels = None

    def log_energies(self, windows: Tensor, labels: Tensor | None = None) -> Tensor:
        """(n_windows, n_features)."""
        with full_precision(windows.device):
            n_windows, n_chans, length = windows.shape
            if self.csp.mode == "solved" and self.training:
                bands = self.filterbank(windows.reshape(1, -1, length))
                return self.csp(bands.unflatten(1, (n_windows, n_chans)).transpose(0, 1), labels)
            # Spatial and temporal filters commute, and there are far fewer outputs than channels.
            mixed = self.csp.filters.flatten(0, 1) @ windows.transpose(1, 2).reshape(-1, n_chans).T
            outputs = self.filterbank(mixed.view(self.csp.n_bands, -1, length))
            return log_energy(outputs.unflatten(1, (-1, n_windows)).permute(2, 0, 1, 3))

    @torch.no_grad()
    def prepare(self, train: Windows) -> None:
        """Start as FB-CSP with its LDA."""
        classical = FBCSPDecoder(self.start_bands_hz, self.csp.n_filters)
        bank = classical.fit_bank(train)
        if self.csp.mode == "learned":
            self.csp.set_filters(torch.from_numpy(bank.filters), torch.from_numpy(bank.whitener))
            classical.filters_ = bank.filters
        else:
            self.csp.set_covariances(torch.from_numpy(bank.covariances))
            classical.filters_ = self.csp.filters.numpy(force=True)
        features = classical.features(train)
        coef, intercept = fit_head(features, train.y, self.n_outputs, self.csp.n_bands)
        mean, std = features.mean(axis=0), features.std(axis=0) + 1e-6
        starts = [(self.feature_mean, mean), (self.feature_std, std), (self.head.weight, coef * std)]
        for tensor, value in [*starts, (self.head.bias, intercept + coef @ mean)]:
            tensor.copy_(torch.from_numpy(value))

    def parameter_groups(self) -> list[dict[str, Any]]:
        edges = list(self.filterbank.parameters())
        others = [parameter for parameter in self.parameters() if all(parameter is not edge for edge in edges)]
        # Decay would pull every band towards the same frequencies.
        return [{"params": others}, {"params": edges, "lr": self.band_lr, "weight_decay": 0.0}]

    def scalp_maps(self, train: Windows) -> dict[str, np.ndarray]:
        covariance = FBCSPDecoder(self.start_bands_hz, self.csp.n_filters).fit_bank(train).covariances.mean(axis=0)
        importance = (self.head.weight / self.feature_std).abs().sum(dim=0).view(self.csp.n_bands, -1)
        patterns = self.csp.filters.numpy(force=True) @ covariance
        return pattern_maps(patterns, importance.numpy(force=True), self.start_bands_hz, train.spec.classes)
