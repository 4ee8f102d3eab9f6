"""Collecting the warnings of a piece of work, to store them with its results."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager


class _Collector(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        if (message := record.getMessage()) not in self.messages:
            self.messages.append(message)
            # Having a handler silences Python's own, which is all that a notebook has.
            handlers = [*logging.getLogger("saad_dl").handlers, *logging.getLogger().handlers]
            if logging.lastResort and handlers[0] is self and all(isinstance(h, _Collector) for h in handlers):
                logging.lastResort.handle(record)


@contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """Yield a list that gathers this package's distinct warnings."""
    logger, collector = logging.getLogger("saad_dl"), _Collector()
    logger.addHandler(collector)
    try:
        yield collector.messages
    finally:
        logger.removeHandler(collector)
