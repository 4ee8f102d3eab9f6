"""A lab's own recordings, labelled by a trial table or by their annotations."""

from saad_dl.data.recordings.reader import read_recordings

__all__ = ["read_recordings"]
