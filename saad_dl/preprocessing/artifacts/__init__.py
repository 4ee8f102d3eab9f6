"""Artifact removal that is fitted on training data and applied causally."""

from saad_dl.preprocessing.artifacts.cleaner import Cleaner
from saad_dl.preprocessing.artifacts.methods import METHODS, cleaner_from_state, fit_cleaner

__all__ = ["METHODS", "Cleaner", "cleaner_from_state", "fit_cleaner"]
