"""Shows on standard error how far long work has come."""

import logging
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from liftloop.cli.output import is_terminal, say

_SECONDS_BETWEEN_STEPS = 15  # keeps a log file short

log = logging.getLogger("liftloop")


@contextmanager
def progress(last_round: str | None = None, *, live: bool = True) -> Iterator[None]:
    """Shows the `liftloop` logger's messages while long work runs. Ask nothing inside it.

    Args:
        last_round: The round at which the work ends, if it goes by rounds.
        live: Whether a terminal gets a live display. Work with no end should have none.
    """
    if live and is_terminal(sys.stderr):
        from liftloop.cli.live import LiveHandler

        handler = LiveHandler(last_round)
        with handler.showing(), _logging_to(handler):
            yield
    else:
        with _logging_to(_PlainHandler()):
            yield


@contextmanager
def round_progress(last_round: str | None = None) -> Iterator[None]:
    """Shows progress while rounds run, and keeps Prefect's own log lines off the terminal.

    Enter it before Prefect is imported.
    """
    os.environ.setdefault("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", "CRITICAL")
    with progress(last_round):
        yield


def count_seeds(done: int, seeds: int) -> None:
    """Says how many of a comparison's seeds are done."""
    log.debug("Seed %d of %d", done, seeds, extra={"counted": (done, seeds)})


@contextmanager
def _logging_to(handler: logging.Handler) -> Iterator[None]:
    old_level = log.level
    old_propagate = log.propagate
    log.addHandler(handler)
    log.setLevel(logging.DEBUG)
    log.propagate = False
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(old_level)
        log.propagate = old_propagate


class _PlainHandler(logging.Handler):
    """Gives each finished round and each warning a line.

    A finer step, which is logged as DEBUG, is printed only after a silence.
    """

    def __init__(self) -> None:
        super().__init__()
        self._last_printed = time.monotonic()

    def emit(self, record: logging.LogRecord) -> None:
        """Shows a message, unless it is a step that comes too soon."""
        is_step = record.levelno <= logging.DEBUG
        if not is_step or time.monotonic() - self._last_printed > _SECONDS_BETWEEN_STEPS:
            say(record.getMessage(), error=True)
            self._last_printed = time.monotonic()
