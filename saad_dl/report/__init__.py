"""Figures and the HTML page. They read the tables of a `Results` and compute nothing."""

from saad_dl.analysis.results import ModelInfo, Results

__all__ = ["ModelInfo", "Results"]
