"""Decode from EEG where a listener is attending."""
