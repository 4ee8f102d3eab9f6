"""Scores and statistics, as pure functions of arrays and tables."""

from saad_dl.metrics.accuracy import score_table, significance_level

__all__ = ["score_table", "significance_level"]
