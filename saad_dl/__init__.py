"""Decode from EEG where a listener is attending."""

from typing import TYPE_CHECKING

from saad_dl.errors import UserError
from saad_dl.lazy import lazy_names

if TYPE_CHECKING:
    from saad_dl.experiment.api import evaluate, train
    from saad_dl.experiment.applying.trained import load_decoder
    from saad_dl.experiment.contract import check_model

__version__ = "0.1.0"
__all__ = ["UserError", "check_model", "evaluate", "load_decoder", "train"]

_MODULES = {
    "check_model": "experiment.contract",
    "evaluate": "experiment.api",
    "train": "experiment.api",
    "load_decoder": "experiment.applying.trained",
}
__getattr__ = lazy_names(__name__, _MODULES)
