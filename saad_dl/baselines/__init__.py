"""Classical decoders: FB-CSP, tangent space, least squares and CCA."""

from saad_dl.lazy import lazy_names

_MODULES = {"FBCSP": "fbcsp_estimator"}
__all__ = ["FBCSP"]
__getattr__ = lazy_names(__name__, _MODULES)
