"""A fitted decoder with its preprocessing, as one safetensors file that holds no code."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from saad_dl.decoding import Decoder
from saad_dl.errors import UserError
from saad_dl.preprocessing.pipeline import Pipeline, with_prefix
from saad_dl.preprocessing.windows import InputSpec
from saad_dl.runs.building import build_decoder
from saad_dl.storage import atomic_path

#: Of run folders and decoder files. Every earlier version must stay readable.
FORMAT_VERSION = 1


def check_format(version: Any, path: Path) -> None:
    """Refuse what a later release wrote."""
    if not isinstance(version, int) or version > FORMAT_VERSION:
        raise UserError(
            f"{path} has format version {version}; this saad-dl reads up to {FORMAT_VERSION}. Upgrade saad-dl."
        )


@dataclass
class FittedDecoder:
    """A decoder, the preprocessing fitted with it, and the `model` settings that built it."""

    decoder: Decoder
    pipeline: Pipeline
    model: dict[str, Any]

    def save(self, path: Path) -> None:
        """Write atomically."""
        plain, arrays = self.pipeline.get_state()
        arrays = {f"pipeline.{name}": array for name, array in arrays.items()}
        arrays |= {f"decoder.{name}": array for name, array in self.decoder.get_state().items()}
        spec = self.decoder.spec
        header = {"format_version": FORMAT_VERSION, "model": self.model, "pipeline": plain}
        header |= {"classes": spec.classes, "window_s": spec.window_s}
        contiguous = {name: np.asarray(array, order="C") for name, array in arrays.items()}
        with atomic_path(path) as temporary:
            temporary.write_bytes(save(contiguous, {"saad_dl": json.dumps(header)}))

    @classmethod
    def load(cls, path: Path) -> "FittedDecoder":
        """Read what `save` wrote."""
        try:
            with safe_open(path, "numpy") as file:
                header = json.loads(file.metadata()["saad_dl"])
                arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        except (OSError, SafetensorError, KeyError, TypeError, ValueError) as error:
            raise UserError(f"{path} is missing or is not a saved decoder ({error}). Repeat its run.") from error
        check_format(header.get("format_version"), path)
        pipeline = Pipeline.from_state(header["pipeline"], with_prefix(arrays, "pipeline."))
        settings, channels = pipeline.settings, pipeline.derivation.channels
        spec = InputSpec(channels, tuple(header["classes"]), settings.sfreq, header["window_s"], settings.causal)
        decoder = build_decoder(header["model"])
        try:
            decoder.set_state(spec, with_prefix(arrays, "decoder."))
        except (KeyError, RuntimeError) as error:
            raise UserError(
                f"{path} does not fit {header['model']['_target_']} as it is now ({str(error)[:200]}). "
                "Restore the model's code, or train again."
            ) from error
        return cls(decoder, pipeline, header["model"])
