"""EEGNet (Lawhern et al., Journal of Neural Engineering, 2018), as a plain torch module."""

import torch
from torch import Tensor, nn


class EEGNet(nn.Module):
    """A temporal filterbank, spatial filters per band, and a separable convolution.

    saad-dl supplies `n_chans`, `n_times`, `n_outputs` and `sfreq`; the rest comes from conf/model/eegnet.yaml.
    """

    def __init__(
        self,
        n_chans: int,
        n_times: int,
        n_outputs: int,
        sfreq: float,
        n_bands: int = 8,
        depth: int = 2,
        dropout: float = 0.5,
    ) -> None:
        super().__init__()
        n_maps = n_bands * depth
        self.spatial = nn.Conv2d(n_bands, n_maps, (n_chans, 1), groups=n_bands, bias=False)
        self.features = nn.Sequential(
            # Half a second, made odd so that the padding is even.
            nn.Conv2d(1, n_bands, (1, int(sfreq / 2) | 1), padding="same", bias=False),
            nn.BatchNorm2d(n_bands),
            self.spatial,
            *(nn.BatchNorm2d(n_maps), nn.ELU(), nn.AvgPool2d((1, 4)), nn.Dropout(dropout)),
            nn.Conv2d(n_maps, n_maps, (1, 17), padding="same", groups=n_maps, bias=False),
            nn.Conv2d(n_maps, n_maps, 1, bias=False),
            *(nn.BatchNorm2d(n_maps), nn.ELU(), nn.AvgPool2d((1, 8)), nn.Dropout(dropout)),
            nn.Flatten(),
        )
        self.output = nn.Linear(n_maps * (n_times // 32), n_outputs)

    def forward(self, windows: Tensor) -> Tensor:
        """(n_windows, n_chans, n_times) to logits (n_windows, n_outputs)."""
        # The paper limits the norm of each spatial filter to 1, and of each output unit to 0.25.
        with torch.no_grad():
            self.spatial.weight.renorm_(2, 0, 1.0)
            self.output.weight.renorm_(2, 0, 0.25)
        return self.output(self.features(windows[:, None]))
