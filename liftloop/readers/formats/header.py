"""Finds the row that names a table's columns, below any titles and notes."""

import re
from collections.abc import Sequence

from liftloop.readers.request import Request

HEADER_SEARCH_ROWS = 100
_NUMBER = re.compile(r"[-+]?[\d.,]+")
# In a table of at least this many columns one name may be absent, as above an exported index.
_WIDTH_THAT_MAY_LACK_A_NAME = 4


def find_header(rows: Sequence[Sequence[str]], request: Request) -> int:
    """The index of the header among a table's first rows.

    It is the first row with the most requested names. If no row has any, it is the first full row
    that is not all numbers.
    """
    best_index = None
    most_fields = 0
    for index, row in enumerate(rows):
        field_count = request.count_fields_in(row)
        if field_count > most_fields:
            best_index = index
            most_fields = field_count
        if most_fields == len(request.fields):
            break
    return _first_full_row(rows) if best_index is None else best_index


def _first_full_row(rows: Sequence[Sequence[str]]) -> int:
    filled_counts = [len([cell for cell in row if cell.strip()]) for row in rows]
    width = max(filled_counts, default=0)
    needed = width - 1 if width >= _WIDTH_THAT_MAY_LACK_A_NAME else width
    for index, row in enumerate(rows):
        if filled_counts[index] >= needed and not all(map(_NUMBER.fullmatch, row)):
            return index
    return 0
