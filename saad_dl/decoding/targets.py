"""Finding the class or function that a `_target_` names."""

import importlib
from typing import Any

from saad_dl.errors import UserError


def import_target(target: str) -> Any:
    """Import `package.module.name`. Nothing is called."""
    module, _, name = str(target).rpartition(".")
    # Importing a package's __main__ would run its program.
    if not module or module.endswith(".__main__"):
        raise UserError(f"_target_: '{target}' must name a class or function as module.name.")
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError) as error:
        raise UserError(
            f"_target_: cannot import {target} ({error}). "
            "Run from the folder that holds its module, or install the module."
        ) from error


def target_of(named: Any) -> str:
    """The `_target_` of a class or function."""
    return f"{named.__module__}.{named.__qualname__}"
