"""Layers that several networks share, and that work in any other."""
