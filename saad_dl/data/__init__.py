"""Trials, and where they come from: the simulator, a lab's files, public data sets and plain arrays."""

from saad_dl.data.trial import Channel, Speech, Stretch, Trial
from saad_dl.lazy import lazy_names

# Imported on first use, since each reader brings its own libraries.
_MODULES = {
    "read_avgc": "avgc",
    "read_bids": "bids",
    "read_dtu": "dtu",
    "read_fuglsang": "fuglsang",
    "read_kul": "kul",
    "read_recordings": "recordings",
    "simulate": "simulator",
    "trial_from_array": "arrays",
    "trials_from_epochs": "arrays",
    "trials_from_raw": "arrays",
}
__all__ = ["Channel", "Speech", "Stretch", "Trial"]
__all__ += _MODULES
__getattr__ = lazy_names(__name__, _MODULES)
