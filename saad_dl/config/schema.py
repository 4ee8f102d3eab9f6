"""Settings as frozen dataclasses, checked once."""

from typing import Any

from saad_dl.errors import check_number

PATH_KEYS = ("root", "table")


def window_lengths(value: Any) -> list[float]:
    """`window_s` as a sorted list."""
    values = list(value) if isinstance(value, list | tuple) else [value]
    for length in values or [value]:
        check_number("window_s", length, 1e-6)
    return sorted({float(length) for length in values})
