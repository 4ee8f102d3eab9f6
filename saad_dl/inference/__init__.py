"""Trained decoders on new recordings, offline and in real time."""
