"""A spherical head under a real montage: what each electrode sees of a dipole."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from saad_dl.data.channels import make_channels
from saad_dl.data.trial import Channel
from saad_dl.errors import check_choice

_N_SITES = 500
# Relative to the centre of the head, in metres.
_EYES = np.array([[-0.032, 0.070, -0.040], [0.032, 0.070, -0.040]])
_EOG = {
    "EOG above": (0.032, 0.092, -0.015),
    "EOG below": (0.032, 0.092, -0.065),
    "EOG right": (0.062, 0.075, -0.040),
    "EOG left": (-0.062, 0.075, -0.040),
}


@cache
def montage_channels(montage: str) -> tuple[Channel, ...]:
    """The scalp electrodes of one of MNE's montages, followed by four around the eyes."""
    import mne

    check_choice("data.montage", montage, mne.channels.get_builtin_montages())
    names = mne.channels.make_standard_montage(montage).ch_names
    placed = {c.name: c for c in make_channels(names) if c.kind == "eeg" and c.position is not None}
    return (*placed.values(), *(Channel(name, "eog") for name in _EOG))


@dataclass(frozen=True)
class Head:
    """`electrodes` (n_channels, 3), unit vectors `sites` (n_sites, 3), `gain` (n_channels, n_sites, 3)."""

    electrodes: np.ndarray
    sites: np.ndarray
    gain: np.ndarray

    def pattern(self, direction: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The unit-RMS scalp pattern of a roughly radial dipole near `direction`, placed anew per listener."""
        site = int(np.argmax(self.sites @ (direction / np.linalg.norm(direction) + rng.normal(0, 0.1, 3))))
        pattern = self.gain[:, site] @ (self.sites[site] + rng.normal(0, 0.35, 3))
        return pattern / pattern.std()

    def eye_gain(self) -> np.ndarray:
        """(2 eyes, n_channels, 3). The eyes lie outside MNE's brain sphere, so the medium is unbounded."""
        offsets = self.electrodes[None] - _EYES[:, None]
        gain = offsets / np.linalg.norm(offsets, axis=-1, keepdims=True) ** 3
        return gain / np.abs(gain).max()


@cache
def make_head(montage: str) -> Head:
    """Solve MNE's four-shell sphere for dipoles spread over the cortex."""
    import mne

    scalp = [channel for channel in montage_channels(montage) if channel.kind == "eeg"]
    centre, radius = np.array([0.0, 0.015, 0.045]), 0.095
    directions = np.array([channel.position for channel in scalp]) - centre
    directions = np.vstack([directions, list(_EOG.values())])
    on_sphere = radius * directions / np.linalg.norm(directions, axis=1, keepdims=True)

    height = np.linspace(0.995, -0.35, _N_SITES)
    angle = np.arange(_N_SITES) * np.pi * (3 - np.sqrt(5))
    ring = np.sqrt(1 - height**2)
    sites = np.column_stack([ring * np.cos(angle), ring * np.sin(angle), height])

    names = [f"E{index}" for index in range(len(on_sphere))]
    with mne.use_log_level("error"):
        info = mne.create_info(names, 100.0, "eeg")
        positions = dict(zip(names, on_sphere, strict=True))
        info.set_montage(mne.channels.make_dig_montage(positions, coord_frame="head"))
        sphere = mne.make_sphere_model((0.0, 0.0, 0.0), radius)
        sources = mne.setup_volume_source_space(pos={"rr": 0.7 * radius * sites, "nn": sites})
        forward = mne.make_forward_solution(info, None, sources, sphere, meg=False)
    gain = forward["sol"]["data"].reshape(len(names), _N_SITES, 3)
    return Head(np.vstack([on_sphere[: len(scalp)], list(_EOG.values())]), sites, gain)
