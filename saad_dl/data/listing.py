"""Short lists of names for messages."""

from collections.abc import Iterable

from saad_dl.data.trial import natural_key


def listed(names: Iterable[object], limit: int = 6) -> str:
    """The distinct names in order, as "a, b and 7 more" past `limit`."""
    ordered = sorted({str(name) for name in names}, key=natural_key)
    more = f" and {len(ordered) - limit} more" if len(ordered) > limit else ""
    return ", ".join(ordered[:limit]) + more
