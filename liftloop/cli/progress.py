"""Shows on standard error how far long work has come."""

import logging
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from liftloop.cli.output import CONTROL_CHARACTERS, say

_STEP_WIDTH = 78  # a line that wrapped on an 80-column terminal could not be overwritten
_SECONDS_BETWEEN_STEPS = 15  # keeps a log file short
_ERASE_LINE = "\r\x1b[K"


@contextmanager
def progress() -> Iterator[None]:
    """Shows the `liftloop` logger's messages while long work runs."""
    logger = logging.getLogger("liftloop")
    old_level = logger.level
    old_propagate = logger.propagate
    handler = _ProgressHandler()
    logger.addHandler(handler)
    logger.setLevel(logging.DEBUG)
    logger.propagate = False
    try:
        yield
    finally:
        handler.erase_step()
        logger.removeHandler(handler)
        logger.setLevel(old_level)
        logger.propagate = old_propagate


@contextmanager
def round_progress() -> Iterator[None]:
    """Shows progress while rounds run, and keeps Prefect's own log lines off the terminal.

    Enter it before Prefect is imported.
    """
    os.environ.setdefault("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", "CRITICAL")
    with progress():
        yield


class _ProgressHandler(logging.Handler):
    """Gives each finished round and each warning a line.

    Finer steps, which are logged as DEBUG, overwrite each other on a terminal. Elsewhere one is
    printed only after a silence.
    """

    def __init__(self) -> None:
        super().__init__()
        self._last_printed = time.monotonic()

    def emit(self, record: logging.LogRecord) -> None:
        """Shows a message, unless it is a step that comes too soon."""
        self.erase_step()
        is_step = record.levelno <= logging.DEBUG
        if is_step and sys.stderr.isatty():
            text = CONTROL_CHARACTERS.sub("", record.getMessage())
            print(text[:_STEP_WIDTH], end="", file=sys.stderr, flush=True)
        elif not is_step or time.monotonic() - self._last_printed > _SECONDS_BETWEEN_STEPS:
            say(record.getMessage(), error=True)
            self._last_printed = time.monotonic()

    def erase_step(self) -> None:
        """Erases the step that a terminal is showing."""
        if sys.stderr.isatty():
            print(_ERASE_LINE, end="", file=sys.stderr, flush=True)
