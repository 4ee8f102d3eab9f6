"""Settings: composed by Hydra, then checked once and frozen."""
