"""Starting a Hydra application, with our own help and errors."""

import logging
import os
import sys
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any

import hydra
from hydra.errors import HydraException
from omegaconf import DictConfig

from saad_dl.cli.console import program
from saad_dl.cli.launchers import launching
from saad_dl.cli.overrides import first_of_sweep, tidy_overrides
from saad_dl.config.compose import CONF_DIR, Settings, allow_user_code, choices, compose_settings
from saad_dl.errors import UserError

_FLAGS_WITH_VALUE = ("--cfg", "-c", "--package", "-p", "--config-dir", "-cd", "--info", "-i")


def split_arguments(arguments: Sequence[str]) -> tuple[list[str], list[str]]:
    """Hydra's flags with their values, and the tidied overrides."""
    flags: list[str] = []
    overrides: list[str] = []
    for previous, argument in zip(["", *arguments], arguments, strict=False):
        is_flag = argument.startswith("-") or (previous in _FLAGS_WITH_VALUE and "=" not in argument)
        (flags if is_flag else overrides).append(argument)
    return flags, tidy_overrides(overrides, is_multirun(flags))


def is_multirun(flags: Sequence[str]) -> bool:
    return "-m" in flags or "--multirun" in flags


def help_text(usage: str, groups: Sequence[str]) -> str:
    """The usage, then each group's choices."""
    listed = [f"  {group}: {', '.join(choices(group))}" for group in groups if choices(group)]
    closing = "Add --cfg job to a command to see all of its keys, and -m to sweep over a,b,c values."
    return "\n".join([usage.strip(), "", "Choices:", *listed, "", closing])


def launch(job: Callable[[DictConfig], Any], config_name: str, flags: Sequence[str], overrides: Sequence[str]) -> None:
    """Check the overrides, then let Hydra call `job` once, or once per job of a multirun."""
    allow_user_code()
    settings: Settings = {}
    if not any(flag.partition("=")[0] in ("--config-dir", "-cd") for flag in flags):
        own = [override for override in overrides if not override.lstrip("+~").startswith("hydra")]
        settings = compose_settings(first_of_sweep(own) if is_multirun(flags) else own, config_name)
    # Hydra then lets errors through, and `console.program` decides how to show them.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    logging.getLogger("HYDRA").setLevel(logging.WARNING)
    # Within a single job, since Hydra would put a line of its own before the error.
    task = job if is_multirun(flags) else program()(job)
    try:
        with launching(overrides, settings, is_multirun(flags)) if settings else nullcontext(overrides) as arguments:
            sys.argv = [sys.argv[0], *arguments, *flags]
            hydra.main(str(CONF_DIR), config_name, version_base="1.3")(task)()
    except HydraException as error:
        raise UserError(str(error).partition("\n\nConfig search path")[0]) from error
