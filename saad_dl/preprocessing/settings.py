"""The settings of preprocessing."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from saad_dl.errors import UserError, check_choice, check_number

Band = Sequence[float | None]


def check_band(key: str, band_hz: Band, sfreq: float, *, open_ended: bool = False) -> None:
    """Refuse a band that is not [low, high] within what `sfreq` can hold."""
    if not isinstance(band_hz, list | tuple) or len(band_hz) != 2:
        raise UserError(f"{key}={band_hz} must be [low, high] in hertz.")
    edges = [edge for edge in band_hz if not (open_ended and edge is None)]
    for edge in edges:
        check_number(key, edge)
    limits = [0, *edges, sfreq / 2]
    if not edges or any(low >= high for low, high in pairwise(limits)):  # type: ignore[operator]
        raise UserError(
            f"{key}={list(band_hz)} must rise from above 0 to below {sfreq / 2:g} Hz, half of the rate. "
            "Change the band, or raise preprocess.sfreq."
        )


@dataclass(frozen=True)
class Preprocessing:
    """How a recording becomes a decoder's input. The steps run in the order of the attributes.

    Attributes
    ----------
    reference
        `average`, `cz`, `mastoids` (the average where there are none), `per_ear` or `none`.
    sfreq
        The rate to resample to.
    band_hz, filter, order
        The pass band, either edge of which may be None; `butterworth` (of `order`), `equiripple` or
        `chebyshev2`.
    remove_band_hz, keep_band_hz
        A further Butterworth filter, to ask which frequencies a decoder relies on.
    artifacts, artifact_options, artifacts_fit
        Any of `mwf`, `ica`, `eog_regression` and `cca`, fitted per `subject` on training spans, or per `trial`.
    scale
        `subject`: one factor per subject from training spans; `trial`: z-score each channel of each trial;
        `none`: microvolts.
    causal
        Use past samples only. Otherwise filters have zero phase and use future samples.
    align, align_shrinkage
        `euclidean` or `riemann`: whiten each subject by that mean of their covariances, in place of the factor
        of `scale=subject`. The shrinkage is the share of the identity in that mean.
    """

    reference: str = "average"
    sfreq: float = 128.0
    band_hz: Band | None = (1.0, 32.0)
    filter: str = "butterworth"
    order: int = 4
    remove_band_hz: Band | None = None
    keep_band_hz: Band | None = None
    artifacts: Sequence[str] = ()
    artifact_options: dict[str, dict[str, float]] | None = None
    artifacts_fit: str = "subject"
    scale: str = "subject"
    causal: bool = False
    align: str = "none"
    align_shrinkage: float = 0.0

    def __post_init__(self) -> None:
        methods = [self.artifacts] if isinstance(self.artifacts, str) else self.artifacts or ()
        object.__setattr__(self, "artifacts", tuple(methods))
        object.__setattr__(self, "reference", str(self.reference).lower())
        object.__setattr__(self, "align", str(self.align).lower())
        check_choice("preprocess.reference", self.reference, ["average", "cz", "mastoids", "per_ear", "none"])
        check_choice("preprocess.filter", self.filter, ["butterworth", "equiripple", "chebyshev2"])
        check_choice("preprocess.artifacts_fit", self.artifacts_fit, ["subject", "trial"])
        check_choice("preprocess.scale", self.scale, ["subject", "trial", "none"])
        check_choice("preprocess.align", self.align, ["none", "euclidean", "riemann"])
        check_number("preprocess.align_shrinkage", self.align_shrinkage, 0, 1)
        check_number("preprocess.sfreq", self.sfreq, 1, 16384)
        check_number("preprocess.order", self.order, 1, 20, whole=True)
        for method in self.artifacts:
            check_choice("preprocess.artifacts", method, ["mwf", "ica", "eog_regression", "cca"])
        for method, options in (self.artifact_options or {}).items():
            if method not in self.artifacts or not isinstance(options, dict):
                raise UserError(
                    f"preprocess.artifact_options: '{method}' must be one of preprocess.artifacts, "
                    "with options as in {mwf: {min_ratio: 2}}."
                )
        for key in ("band_hz", "remove_band_hz", "keep_band_hz"):
            if (band := getattr(self, key)) is not None:
                check_band(f"preprocess.{key}", band, self.sfreq, open_ended=True)
        if self.causal and self.caveats():
            raise UserError(
                "preprocess.causal=true cannot be combined with scale=trial or artifacts_fit=trial, "
                "which need the whole trial."
            )

    def caveats(self) -> list[str]:
        """What a reader of the results must know about these settings."""
        caveats = []
        if self.scale == "trial":
            caveats.append(
                "Each trial is z-scored per channel, test trials included. That erases lateralisation where "
                "a trial has one attended side, and what is left can identify the trial."
            )
        if self.artifacts and self.artifacts_fit == "trial":
            caveats.append("Artifact filters are fitted per trial, test trials included, which marks each trial.")
        return caveats
