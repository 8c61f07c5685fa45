"""Printing. Results go to standard output, and everything else to standard error."""

import codecs
import csv
import io
import json
import math
import os
import re
import sys
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Any, TextIO

from liftloop.cells import cell
from liftloop.cli.options import Format

CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
"""All but tab and newline. With them, users' ids could drive the terminal."""

# Text that a spreadsheet would run. A plain number, such as -1.5, is not among it.
_FORMULA = re.compile(r"(?![+-]?[0-9]+(\.[0-9]+)?\Z)(\s*[=+@-]|[\t\r])")

_LAST_RULE_WIDTH = 20  # the last column often holds long text, and a rule as long would wrap
_MOST_CELLS_TO_SET = 5000  # Rich takes a second for this many, so a larger table stays plain


def print_any_text() -> None:
    """Lets standard output and error take any character, whatever the locale.

    An ASCII locale is one that nobody has set, so it gets UTF-8. In another, a character that it
    lacks is printed as an escape.
    """
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            is_ascii = codecs.lookup(stream.encoding).name == "ascii"
            stream.reconfigure(encoding="utf-8" if is_ascii else None, errors="backslashreplace")


def is_terminal(stream: TextIO | None) -> bool:
    """Whether a stream goes to a terminal that can move its cursor and show styles."""
    is_dumb = os.environ.get("TERM", "").lower() in ("dumb", "unknown")
    return stream is not None and stream.isatty() and not is_dumb


def escape_controls(text: str) -> str:
    """The text with its control characters spelled out."""
    return CONTROL_CHARACTERS.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


def say(text: str = "", *, error: bool = False) -> None:
    """Prints text with its control characters escaped: on standard error, if `error`."""
    print(escape_controls(text), file=sys.stderr if error else sys.stdout)


def print_paragraph(text: str, *, bold: bool = False) -> None:
    """Prints prose: on a terminal wrapped between words, and elsewhere as one plain line."""
    if is_terminal(sys.stdout):
        from liftloop.cli import terminal

        terminal.print_paragraph(sys.stdout, escape_controls(text), bold=bold)
    else:
        say(text)


def print_table(columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Prints aligned columns, numbers to the right. Nothing is cut.

    On a terminal the table is set to fit the width. Elsewhere each row is one line.
    """
    rows = list(rows)
    body = [[cell(value) for value in row] for row in rows]
    # `isinstance` would take a bool for a number.
    has_numbers = [
        any(type(row[index]) in (int, float) for row in rows) for index in range(len(columns))
    ]
    if is_terminal(sys.stdout) and len(rows) * len(columns) <= _MOST_CELLS_TO_SET:
        _print_set_table(columns, body, has_numbers)
    else:
        _print_plain_table(columns, body, has_numbers)


def _print_set_table(
    columns: Sequence[str], body: list[list[str]], has_numbers: list[bool]
) -> None:
    from liftloop.cli.terminal import Column, print_columns

    escaped = [list(map(escape_controls, texts)) for texts in zip(columns, *body, strict=True)]
    print_columns(
        sys.stdout,
        [
            Column(name, cells, is_numeric)
            for (name, *cells), is_numeric in zip(escaped, has_numbers, strict=True)
        ],
    )


def _print_plain_table(
    columns: Sequence[str], body: list[list[str]], has_numbers: list[bool]
) -> None:
    widths = [max(map(len, texts)) for texts in zip(columns, *body, strict=True)]
    rules = ["-" * width for width in widths]
    rules[-1] = "-" * min(widths[-1], _LAST_RULE_WIDTH)
    for line in (columns, rules, *body):
        padded = [
            text.rjust(width) if to_the_right else text.ljust(width)
            for text, width, to_the_right in zip(line, widths, has_numbers, strict=True)
        ]
        say("  ".join(padded).rstrip())


def print_json(value: Any) -> None:
    """Prints strict JSON: NaN and infinities become null."""
    print(json.dumps(_as_json_value(value), indent=1))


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
    """Writes a header and rows as CSV. `raw` is as in `append_csv`."""
    append_csv(file, [columns], raw=raw)
    append_csv(file, rows, raw=raw)


def append_csv(file: TextIO, rows: Iterable[Sequence[Any]], *, raw: bool = False) -> None:
    """Writes rows as CSV, without a header.

    Unless `raw`, text that a spreadsheet would run as a formula gets a leading apostrophe.
    """
    writer = csv.writer(file)
    if raw:
        writer.writerows(rows)
    else:
        writer.writerows(map(_escape_formula, row) for row in rows)


def _escape_formula(value: Any) -> Any:
    if isinstance(value, str) and _FORMULA.match(value):
        return f"'{value}"
    return value


def _as_json_value(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _as_json_value(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_as_json_value(item) for item in value]
    if isinstance(value, float | Decimal):
        return float(value) if math.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    return value.isoformat() if hasattr(value, "isoformat") else str(value)
