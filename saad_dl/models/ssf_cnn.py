"""The SSF-CNN of Cai et al. (2021): a convolutional network on maps of alpha power."""

from collections import OrderedDict
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from saad_dl.errors import UserError, check_number, check_switch
from saad_dl.features.topomaps import band_basis, interpolation_matrix, placed_rows
from saad_dl.models.base import Network
from saad_dl.models.layers.blocks import Dropout
from saad_dl.models.layers.csp import full_precision
from saad_dl.models.optimizers import RMSprop
from saad_dl.preprocessing.settings import check_band
from saad_dl.preprocessing.windows import Windows


class SSFCNN(Network):
    """Band power per electrode, a Clough-Tocher map, one convolution and two dense layers.

    Powers are shifted and scaled by two numbers from the training data, the same for all channels, so ratios
    between channels survive. Electrodes without a position are not on the map.

    Parameters
    ----------
    positions
        Per channel (x, y, z) in head coordinates, or None; supplied from the data.
    log_power
        Take the logarithm, which the paper does not. It comes before the interpolation, which overshoots zero.
    l2, lr_decay
        The penalty on the convolution's kernel, and Keras's decay of RMSprop's rate.

    References
    ----------
    S. Cai, P. Sun, T. Schultz and H. Li (2021). Low-latency auditory spatial attention detection based on
    spectro-spatial features from EEG. IEEE EMBC.
    """

    optimizer_keys = ("lr_decay",)
    basis: Tensor
    interpolation: Tensor
    centre: Tensor
    spread: Tensor
    floor: Tensor

    def __init__(
        self,
        *,
        positions: Sequence[Sequence[float] | None],
        band_hz: Sequence[float] = (8, 13),
        log_power: bool = True,
        map_size: int = 32,
        n_filters: int = 32,
        n_hidden: int = 512,
        conv_dropout: float = 0.1,
        dense_dropout: float = 0.3,
        l2: float = 0.01,
        lr: float = 3e-4,
        lr_decay: float = 1e-3,
        batch_size: int = 32,
        patience: int | None = 4,
        **signal: Any,
    ) -> None:
        super().__init__(lr=lr, batch_size=batch_size, patience=patience, **signal)
        check_switch("model.log_power", log_power)
        check_band("model.band_hz", band_hz, self.sfreq)
        for key, size in {"map_size": map_size, "n_filters": n_filters, "n_hidden": n_hidden}.items():
            check_number(f"model.{key}", size, 2, whole=True)
        check_number("model.batch_size", batch_size, 2)
        if map_size % 2:
            raise UserError(f"model.map_size={map_size} must be even, for the 2x2 pooling.")
        rates = {"conv_dropout": conv_dropout, "dense_dropout": dense_dropout, "l2": l2, "lr_decay": lr_decay}
        for key, rate in rates.items():
            check_number(f"model.{key}", rate, 0, 0.99)
        self.log_power, self.map_size, self.l2, self.lr_decay = log_power, map_size, l2, lr_decay

        self.placed = placed_rows(positions, "ssf_cnn")
        interpolation = torch.zeros(self.n_chans, map_size**2)
        weights = interpolation_matrix(np.array([positions[row] for row in self.placed]), map_size)
        interpolation[self.placed] = torch.tensor(weights, dtype=torch.float32)
        self.register_buffer("interpolation", interpolation)
        self.register_buffer("basis", torch.tensor(band_basis(self.n_times, self.sfreq, band_hz)).float())
        for name, value in (("centre", 0.0), ("spread", 1.0), ("floor", 1e-12)):
            self.register_buffer(name, torch.tensor(value))

        self.convolution = nn.Sequential(
            OrderedDict(
                convolution=nn.Conv2d(1, n_filters, 3, padding=1),
                norm=nn.BatchNorm2d(n_filters),
                relu=nn.ReLU(),
                pool=nn.AvgPool2d(2),
            )
        )
        self.dense = nn.Sequential(
            Dropout(conv_dropout),
            nn.Linear(n_filters * (map_size // 2) ** 2, n_hidden),
            nn.BatchNorm1d(n_hidden),
            nn.ReLU(),
            nn.Dropout(dense_dropout),
            nn.Linear(n_hidden, 32),
            nn.BatchNorm1d(32),
            nn.ReLU(),
            nn.Linear(32, self.n_outputs),
        )

    def forward(self, windows: Tensor) -> Tensor:
        """Logits (n_windows, n_outputs) of windows (n_windows, n_chans, n_times)."""
        return self.classify(self.encode(windows))

    def encode(self, windows: Tensor) -> Tensor:
        """Scaled band power (n_windows, n_chans)."""
        power = self._power(windows)
        return ((power + self.floor).log() - self.centre if self.log_power else power) / self.spread

    def maps(self, encoded: Tensor) -> Tensor:
        """(n_windows, map_size, map_size), nose up and left on the left."""
        return (encoded @ self.interpolation).view(-1, self.map_size, self.map_size)

    def classify(self, encoded: Tensor) -> Tensor:
        features = self.convolution(self.maps(encoded)[:, None])
        # Flattened with the filters last, as Keras does.
        return self.dense(features.permute(0, 2, 3, 1).flatten(1))

    def prepare(self, train: Windows) -> None:
        """The shift and scale of the powers."""
        power = torch.cat([self._power(torch.from_numpy(chunk).to(self.basis)) for chunk in train.chunks()])[
            :, self.placed
        ]
        # The reference electrode can have no power at all.
        self.floor.fill_(1e-3 * power.median().item() + 1e-30)
        if self.log_power:
            power = (power + self.floor).log()
            self.centre.fill_(power.mean())
        self.spread.fill_((power - self.centre).square().mean().sqrt() + 1e-30)

    def penalty(self) -> Tensor:
        return self.l2 * self.convolution.get_parameter("convolution.weight").square().sum()

    def make_optimizer(self) -> torch.optim.Optimizer:
        return RMSprop(
            self.parameters(), self.lr, decay=self.lr_decay, weight_decay=self.weight_decay, fused=self.can_fuse
        )

    def scalp_maps(self, train: Windows) -> dict[str, np.ndarray]:
        """Each class's mean map as its difference from the mean of the classes, which would otherwise hide it."""
        encoded = [self.encode(torch.from_numpy(chunk).to(self.device)) for chunk in train.chunks()]
        power = torch.cat(encoded).numpy(force=True)
        means = np.array([power[train.y == number].mean(axis=0) for number in range(self.n_outputs)])
        titles = [f"Mean SSF map, {name} minus all" for name in train.spec.classes]
        return dict(zip(titles, means - means.mean(axis=0), strict=True))

    def _power(self, windows: Tensor) -> Tensor:
        with full_precision(windows.device):
            return (windows @ self.basis).square().sum(dim=-1)
