"""A hash of the code of a user's model, so that editing it is a change of settings."""

import inspect
import sys
from collections.abc import Iterator
from pathlib import Path
from types import CodeType
from typing import Any

from saad_dl.decoding.targets import import_target
from saad_dl.storage import digest, file_digest


def code_fingerprint(model: dict[str, Any]) -> str:
    """Covers the file of every `_target_` that is not ours; in a script or notebook, all that it refers to there."""
    parts: list[Any] = []
    for target in map(import_target, (name for name in _targets(model) if not name.startswith("saad_dl."))):
        file = getattr(sys.modules[target.__module__], "__file__", None)
        # A script holds more than the model, and a notebook has no file.
        in_own_file = file and target.__module__ != "__main__"
        parts.append(file_digest(Path(str(file))) if in_own_file else _describe(target, target.__module__, set()))
    return digest(parts) if parts else ""


def _targets(value: Any) -> Iterator[str]:
    if isinstance(value, dict):
        yield from [value["_target_"]] if "_target_" in value else []
        value = list(value.values())
    for item in value if isinstance(value, list) else ():
        yield from _targets(item)


def _describe(value: Any, module: str, seen: set[int]) -> Any:
    """Plain values that change with `value`'s code and constants, but not with line numbers or addresses."""
    value = getattr(value, "__func__", getattr(value, "fget", value))
    if isinstance(value, str | int | float | bytes | None):
        return repr(value)
    if isinstance(value, tuple | list | set | frozenset | dict):
        items = [_describe(item, module, seen) for item in (value.items() if isinstance(value, dict) else value)]
        return sorted(items, key=repr) if isinstance(value, set | frozenset) else items
    if isinstance(value, CodeType):
        own = vars(sys.modules[module])
        named = [own[name] for name in value.co_names if name in own]
        return [value.co_code.hex(), value.co_names, _describe([value.co_consts, named], module, seen)]
    if not (inspect.isclass(value) or inspect.isfunction(value)):
        return type(value).__name__
    if value.__module__ != module or id(value) in seen:
        return value.__qualname__
    seen.add(id(value))
    if inspect.isfunction(value):
        return _describe([value.__code__, value.__defaults__, value.__kwdefaults__], module, seen)
    # Python and pickling add underscored data to a class as it is used.
    members = {name: item for name, item in vars(value).items() if not name.startswith("__") or callable(item)}
    return _describe([value.__bases__, dict(sorted(members.items()))], module, seen)
