"""Epochs, in memory or from a FIF or EEGLAB file: what each is called, and where its label starts.

Each epoch is a trial, labelled from its event on. `data.events` takes names, tags or codes; in a `.set`, those of the
event at time zero. A trial table sees the epochs end to end.
"""

import logging
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from saad_dl.data.io.markers import EventLabels

if TYPE_CHECKING:
    from mne.io import BaseRaw

logger = logging.getLogger(__name__)


class EpochTable(NamedTuple):
    """Epochs of `n_times` samples, whose events come `start_s` after their first.

    `names` holds what each answers to, best first; `fields` its story, speaker and condition; and `overlap`
    whether any two share samples after their events.
    """

    n_times: int
    start_s: float
    names: list[list[str]]
    fields: list[dict[str, str]]
    overlap: bool

    def labels(self, events: EventLabels) -> dict[int, str]:
        """The label of each epoch that `events` names, under its number from 0."""
        if self.overlap:
            logger.warning("Epochs overlap in time, so training and test trials can share samples; cut them shorter.")
        keys = (next(filter(None, map(events.key_of, names)), None) for names in self.names)
        return {number: label for number, key in enumerate(keys) if key and (label := events.labels[key])}


def _eeglab_names(epochs: Any, names: list[str]) -> list[list[str]]:
    """MNE names an epoch after all events in it, and numbers those names. Only the event at time zero labels it."""
    import mne

    found = [[name] for name in names]
    if any("/" in name for name in names) and epochs.filename and Path(epochs.filename).is_file():
        with mne.use_log_level("error"):
            notes = mne.read_annotations(epochs.filename)
        numbers, samples = np.divmod(notes.onset * epochs.info["sfreq"] + 0.5, len(epochs.times))
        at_zero = np.abs(samples - 0.5 + epochs.tmin * epochs.info["sfreq"]) < 1
        for own, number in zip(found, epochs.selection, strict=True):
            own[:] = [str(text) for text in notes.description[at_zero & (numbers == number)]] or own
    return found


def epoch_table(epochs: Any) -> EpochTable:
    """Describe MNE's Epochs, of which the rejected ones have been dropped."""
    texts = {code: text for text, code in epochs.event_id.items()}
    codes, sfreq = epochs.events[:, 2], epochs.info["sfreq"]
    if type(epochs).__name__ == "EpochsEEGLAB":
        names, steps = _eeglab_names(epochs, [texts[code] for code in codes]), np.zeros(0)
    else:
        names = [[texts[code], *texts[code].split("/"), str(code)] for code in codes]
        steps = np.diff(np.sort(epochs.events[:, 0]))
    rows = [{}] * len(codes) if epochs.metadata is None else [row.dropna() for _, row in epochs.metadata.iterrows()]
    fields = [{key: str(row[key]) for key in ("story", "speaker", "condition") if key in row} for row in rows]
    start_s = round(-float(epochs.tmin), 9) if epochs.tmin < 0 < epochs.tmax else 0.0
    # The events of an EpochsArray are mere numbering, also once it has been saved.
    is_numbering = type(epochs).__name__ == "EpochsArray" or 1 in steps
    overlap = not is_numbering and bool((steps < len(epochs.times) - round(start_s * sfreq) - 1).any())
    return EpochTable(len(epochs.times), start_s, names, fields, overlap)


def joined_epochs(epochs: Any) -> "BaseRaw":
    """Epochs end to end, with a `boundary` between each two and their `EpochTable` in `info["temp"]`."""
    import mne

    signal, table = np.hstack(epochs.get_data(verbose="error")), epoch_table(epochs)
    raw = mne.io.RawArray(signal, epochs.info, verbose="error")
    raw.info["temp"] = table
    seams_s = np.arange(1, len(table.names)) * table.n_times / raw.info["sfreq"]
    return raw.set_annotations(mne.Annotations(seams_s, 0, "boundary"), verbose="error")
