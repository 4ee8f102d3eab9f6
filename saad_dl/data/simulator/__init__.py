"""Simulated listeners, whose attention and confounds are known."""

from saad_dl.data.simulator.trials import simulate

__all__ = ["simulate"]
