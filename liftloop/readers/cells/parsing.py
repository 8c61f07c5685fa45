"""What the readers of every kind of cell share: their result, and how they refuse a cell."""

import unicodedata
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from liftloop.readers.cells.arrow import null_where, true_positions

# What means "nothing" in place of a number, date or flag, as `simplify` spells it.
MISSING_VALUE = frozenset(
    {"", "\\n", "null", "#n/a", "na", "n/a", "n.a.", "<na>", "nan", "nat", "none",
     "-", "–", "—", "."}
)  # fmt: skip
ASCII_PADDING = " \t\n\r\0"
# With the no-break, figure, narrow, zero-width and ideographic spaces, and the byte order mark.
PADDING = ASCII_PADDING + "\u00a0\u2007\u202f\u200b\u3000\ufeff"
# What a workbook's reader gives for a formula that has never been calculated.
UNSAVED_FORMULA = "#formula with no saved value"
SHOWN_CHARACTERS = 40  # how much of a cell a message quotes


class Unreadable(Exception):
    """One cell cannot be read. The message says why, without the value."""


@dataclass
class Cells:
    """A column of one batch, once read.

    Attributes:
        values: Null where a cell is missing or unreadable.
        problems: By position, why each unreadable cell is so.
    """

    values: pa.Array
    problems: dict[int, str] = field(default_factory=dict)


def simplify(text: str) -> str:
    """A number, date or flag without padding, case and full-width forms."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text)
    return text.strip(PADDING).lower()


def refuse_where(cells: Cells, is_bad: pa.Array, reason: str) -> Cells:
    """Turns the cells where `is_bad` is true into problems, each with `reason` and its value."""
    positions = true_positions(is_bad)
    bad_values = cells.values.take(positions).to_pylist()
    problems = {
        position: _problem(reason, bad_value)
        for position, bad_value in zip(positions.tolist(), bad_values, strict=True)
    }
    return Cells(values=null_where(cells.values, is_bad), problems=cells.problems | problems)


def read_distinct(
    array: pa.Array, read_cell: Callable[[str], Any], result_type: pa.DataType
) -> Cells:
    """Reads a text array by reading each of its distinct texts once.

    Args:
        array: The cells.
        read_cell: Gives a text's value, gives None for a missing one, or raises Unreadable.
        result_type: The type of those values.
    """
    encoded = array.dictionary_encode()
    values = []
    problem_by_code = {}
    for code, text in enumerate(encoded.dictionary.to_pylist()):
        try:
            values.append(read_cell(text))
        except Unreadable as error:
            values.append(None)
            problem_by_code[code] = _problem(str(error), text.strip())
    problems = {}
    if problem_by_code:
        codes = encoded.indices.fill_null(-1).to_numpy()
        positions = np.flatnonzero(np.isin(codes, list(problem_by_code)))
        problems = {
            position: problem_by_code[code]
            for position, code in zip(positions.tolist(), codes[positions].tolist(), strict=True)
        }
    return Cells(values=pa.array(values, result_type).take(encoded.indices), problems=problems)


def _problem(reason: str, value: object) -> str:
    text = str(value)
    if len(text) > SHOWN_CHARACTERS:
        text = text[:SHOWN_CHARACTERS] + "…"
    return f"{reason} ({text!r})"
