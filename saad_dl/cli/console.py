"""How the programs talk: warnings once each, and a user's mistake without a traceback."""

import logging
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from saad_dl.errors import UserError

_LIBRARIES = r"(hydra|matplotlib|mne|numpy|pandas|pyriemann|scipy|sklearn|statsmodels|torch|torchmetrics)\b"


class _Terminal(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.warned: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        if record.levelno >= logging.WARNING:
            if message in self.warned:
                return
            self.warned.add(message)
            message = f"Warning: {message}"
        print(("\r\x1b[K" if sys.stderr.isatty() else "") + message, file=sys.stderr, flush=True)


def speak_to_terminal() -> None:
    """Show this package's messages and hide libraries' advice. Each job of a multirun calls it anew."""
    logger = logging.getLogger("saad_dl")
    logger.handlers = [handler for handler in logger.handlers if not isinstance(handler, _Terminal)]
    logger.addHandler(_Terminal())
    logger.setLevel(logging.INFO)
    logger.propagate = False
    if not os.environ.get("SAAD_DEBUG"):
        warnings.filterwarnings("ignore", module=_LIBRARIES)


@contextmanager
def program() -> Iterator[None]:
    """End with a few lines and status 1 on a user's mistake. `SAAD_DEBUG=1` shows the traceback."""
    speak_to_terminal()
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        yield
    except BrokenPipeError:
        # The reader, such as `head`, has all that it wants.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (UserError, OSError, MemoryError) as error:
        if os.environ.get("SAAD_DEBUG"):
            raise
        print(f"Error: {'Out of memory. ' * isinstance(error, MemoryError)}{error}", file=sys.stderr)
        sys.exit(1)
    except KeyboardInterrupt:
        sys.exit(130)
