"""Topomaps, filterbanks and covariances as plain array functions."""
