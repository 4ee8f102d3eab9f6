"""The talkers' envelopes on a trial's clock."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from saad_dl.data.trial import Speech, Trial
from saad_dl.errors import UserError
from saad_dl.preprocessing.cache import cached_array
from saad_dl.preprocessing.envelopes import audio_envelope
from saad_dl.preprocessing.resampling import resample
from saad_dl.storage import digest, file_digest

_ENVELOPE_SFREQ = 128.0
_VERSION = 1
_TOLERATED_SHORTFALL_S = 1.0


def speech_of(trial: Trial, classes: Sequence[str]) -> np.ndarray:
    """(n_classes, n_times) envelopes at the trial's rate; zero for a class whose talker is absent."""
    envelopes = np.zeros((len(classes), trial.n_times))
    for piece in trial.load_speech() if trial.load_speech else ():
        if piece.label not in classes:
            continue
        values = resample(*_envelope(piece), trial.sfreq)
        start_s, stop_s = max(piece.start_s, trial.first_s), min(piece.stop_s, trial.last_s)
        start, stop = (round((time_s - trial.first_s) * trial.sfreq) for time_s in (start_s, stop_s))
        skipped = round((piece.offset_s + start_s - piece.start_s) * trial.sfreq)
        values = values[skipped : skipped + max(stop - start, 0)]
        envelopes[classes.index(piece.label), start : start + len(values)] = values
        ends_s = start_s + len(values) / trial.sfreq
        needed_s = max((min(s.stop_s, stop_s) for s in trial.stretches if s.start_s < stop_s), default=0)
        needed_s = needed_s if trial.stretches else stop_s
        if ends_s < needed_s - _TOLERATED_SHORTFALL_S:
            source = piece.source if isinstance(piece.source, Path) else f"The envelope of '{piece.label}'"
            raise UserError(
                f"{source} ends at {ends_s:.1f} s of {trial}, which needs it until {needed_s:.1f} s. "
                "Check that it is the right audio, or shorten the trial."
            )
    return envelopes


def _envelope(piece: Speech) -> tuple[np.ndarray, float]:
    if isinstance(piece.source, Path):
        key = digest("envelope", _VERSION, file_digest(piece.source))
        values = cached_array(key, partial(audio_envelope, piece.source, _ENVELOPE_SFREQ))
        return np.asarray(values, float), _ENVELOPE_SFREQ
    if piece.sfreq is None:
        raise UserError(f"The envelope of '{piece.label}' has no sampling rate; set Speech.sfreq.")
    if not np.isfinite(piece.source).all():
        raise UserError(f"The envelope of '{piece.label}' holds NaNs. Fill them, with zeros for silence.")
    return np.asarray(piece.source, float), piece.sfreq
