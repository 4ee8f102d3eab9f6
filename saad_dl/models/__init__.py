"""The networks, as Lightning modules on one base, and their layers."""

from saad_dl.lazy import lazy_names

# Imported on first use, so that CSPLayer alone does not load Lightning.
_MODULES = {
    "CNN": "cnn",
    "CSPLayer": "layers.csp",
    "CSPNet": "csp_net",
    "Network": "base",
    "SSFCNN": "ssf_cnn",
}
__all__ = ["CNN", "SSFCNN", "CSPLayer", "CSPNet", "Network"]
__getattr__ = lazy_names(__name__, _MODULES)
