"""Printing. Results go to standard output, and everything else to standard error."""

import csv
import json
import logging
import math
import re
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from decimal import Decimal
from typing import Any, TextIO

from liftloop.cells import cell
from liftloop.cli.options import Format

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_FORMULA = re.compile(r"(?![+-]?[0-9]+(\.[0-9]+)?\Z)(\s*[=+@-]|[\t\r])")


def say(text: str = "", *, error: bool = False) -> None:
    """Prints text as it is, but for control characters, which users' ids could use to drive the terminal."""
    print(
        _CONTROL.sub(lambda match: repr(match[0])[1:-1], text),
        file=sys.stderr if error else sys.stdout,
    )


def print_table(columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Prints aligned columns, numbers to the right. Nothing is cut or wrapped."""
    values = list(rows)
    numeric = [any(type(row[at]) in (int, float) for row in values) for at in range(len(columns))]
    lines = [list(columns), *([cell(value) for value in row] for row in values)]
    widths = [max(map(len, texts)) for texts in zip(*lines, strict=True)]
    lines.insert(
        1,
        [
            "-" * (width if at < len(widths) - 1 else min(width, 20))
            for at, width in enumerate(widths)
        ],
    )
    for line in lines:
        cells = zip(line, widths, numeric, strict=True)
        say(
            "  ".join(
                text.rjust(width) if right else text.ljust(width) for text, width, right in cells
            ).rstrip()
        )


def print_json(value: Any) -> None:
    """Prints strict JSON: NaN and infinities become null."""
    print(json.dumps(_plain(value), indent=1))


def print_rows(columns: Sequence[str], rows: Iterable[Sequence[Any]], form: Format) -> None:
    """Prints rows as a table, as one JSON array of objects, or as CSV."""
    if form is Format.json:
        print_json([dict(zip(columns, row, strict=True)) for row in rows])
    elif form is Format.csv:
        write_csv(sys.stdout, columns, rows)
    else:
        print_table(columns, rows)


def write_csv(
    file: TextIO, columns: Sequence[str], rows: Iterable[Sequence[Any]], *, raw: bool = False
) -> None:
    """Writes CSV. Unless `raw`, text that a spreadsheet would run as a formula gets a leading apostrophe."""
    writer = csv.writer(file)
    writer.writerow(columns if raw else map(_inert, columns))
    writer.writerows(rows if raw else (map(_inert, row) for row in rows))


def _inert(value: Any) -> Any:
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float | Decimal):
        return float(value) if math.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    return value.isoformat() if hasattr(value, "isoformat") else str(value)


class _Progress(logging.Handler):
    """Finished rounds and warnings get a line. Finer steps share one on a terminal, and elsewhere one in 15 s."""

    def __init__(self) -> None:
        super().__init__()
        self._printed = time.monotonic()

    def emit(self, record: logging.LogRecord) -> None:
        self.clear()
        if record.levelno <= logging.DEBUG and sys.stderr.isatty():
            print(_CONTROL.sub("", record.getMessage())[:78], end="", file=sys.stderr, flush=True)
        elif record.levelno > logging.DEBUG or time.monotonic() - self._printed > 15:
            say(record.getMessage(), error=True)
            self._printed = time.monotonic()

    def clear(self) -> None:
        if sys.stderr.isatty():
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)


@contextmanager
def progress() -> Iterator[None]:
    """Shows the `liftloop` logger's messages while long work runs."""
    logger, handler = logging.getLogger("liftloop"), _Progress()
    level, propagate = logger.level, logger.propagate
    logger.addHandler(handler)
    logger.setLevel(logging.DEBUG)
    logger.propagate = False
    try:
        yield
    finally:
        handler.clear()
        logger.removeHandler(handler)
        logger.setLevel(level)
        logger.propagate = propagate
