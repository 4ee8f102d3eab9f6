"""From a trial table's `audio_<label>` columns to the speech of a trial."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from saad_dl.data.folder import locate
from saad_dl.data.table import Row
from saad_dl.data.trial import Speech
from saad_dl.errors import UserError
from saad_dl.storage import digest, file_digest


class TableSpeech:
    """The audio files of a table's rows. Copies of one sound share a name; different sounds never do."""

    def __init__(self, rows: Sequence[Row], folder: Path, table: Path) -> None:
        self._paths: dict[str, Path] = {}
        self._digests: dict[Path, str] = {}
        for row in rows:
            for _, text in row.audio:
                if text not in self._paths:
                    path = self._paths[text] = locate(text, folder, f"{table}, line {row.line}")
                    try:
                        self._digests[path] = file_digest(path)
                    except OSError as error:
                        raise UserError(
                            f"{table}, line {row.line}: cannot read {path} ({error.strerror}). Name an audio file."
                        ) from error
        names = {self._digests[path]: path.name for path in sorted(self._digests, reverse=True)}
        uses = Counter(names.values())
        self._names = {key: name if uses[name] == 1 else f"{name} {key[:8]}" for key, name in names.items()}

    def _pieces(self, rows: Sequence[Row], last_s: float) -> list[Speech]:
        began_s: dict[Path, float] = {}
        playing: dict[str, tuple[Path, float]] = {}
        pieces: dict[str, list[Speech]] = {}
        for row in rows:
            start_s, stop_s = row.start_s or 0.0, min(row.stop_s or last_s, last_s)
            for label, text in row.audio:
                path = self._paths[text]
                if row.audio_start_s is not None:
                    began_s[path] = row.audio_start_s
                sound = (path, began_s.setdefault(path, start_s))
                if playing.get(label) != sound and sound[1] < stop_s:
                    playing[label], from_s = sound, max(start_s, sound[1])
                    piece = Speech(label, path, start_s=from_s, stop_s=stop_s, offset_s=from_s - sound[1])
                    pieces.setdefault(label, []).append(piece)
            for heard in pieces.values():
                heard[-1] = replace(heard[-1], stop_s=stop_s)
        return [piece for label in sorted(pieces) for piece in pieces[label]]

    def fields(self, rows: Sequence[Row], last_s: float) -> Mapping[str, Any]:
        """The speech fields of the `Trial` with these rows, given in time order.

        A sound starts with the first row that names it, or at `audio_start_s`, and plays on through later
        rows: also when it moves to another label, or when their cells are empty.
        """
        pieces = self._pieces(rows, last_s)
        if not pieces:
            return {}
        sounds = [self._digests[Path(str(piece.source))] for piece in pieces]
        timing = [(piece.label, piece.start_s, piece.stop_s, piece.offset_s) for piece in pieces]
        return {
            "load_speech": partial(tuple, pieces),
            "speech_labels": tuple(dict.fromkeys(piece.label for piece in pieces)),
            "speech_fingerprint": digest(sounds, timing),
            "audio": tuple(sorted({self._names[sound] for sound in sounds})),
        }
