"""Keeps the tracebacks of expected errors out of Prefect's logs. Their messages say it all."""

import logging
import os

from prefect.exceptions import FailedRun

from liftloop.errors import LiftloopError

_LOGGERS = ("prefect.engine", "prefect.flow_runs", "prefect.task_runs")


def log_refusals_plainly() -> None:
    """Applies to this process from now on, unless LIFTLOOP_DEBUG is set."""
    for name in _LOGGERS:
        logging.getLogger(name).addFilter(_drop_traceback)


def _drop_traceback(record: logging.LogRecord) -> bool:
    if not record.exc_info or os.environ.get("LIFTLOOP_DEBUG"):
        return True
    error = record.exc_info[1]
    if isinstance(error, FailedRun) and record.getMessage().startswith("Engine execution exited"):
        return False  # it calls a failed state unexpected, which has just been logged
    # For a task that returned a failed state, Prefect logs an exception of None.
    if error is None or isinstance(error, LiftloopError | FailedRun):
        record.exc_info = None
        record.exc_text = None
    return True
