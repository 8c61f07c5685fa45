"""Works out the separator, header and row width of a CSV or TSV file from its first lines."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from liftloop.errors import DataError
from liftloop.readers import limits
from liftloop.readers.formats.encodings import decode_leniently, encoding_error, is_undecoded
from liftloop.readers.formats.header import HEADER_SEARCH_ROWS, find_header
from liftloop.readers.request import Request

_SEPARATORS = ",;\t|"
_EXCEL_SEPARATOR_LINE = re.compile(r'"?sep=(?P<separator>.)"?\s*', re.IGNORECASE)


@dataclass(frozen=True)
class Layout:
    """How a delimited file is laid out.

    Attributes:
        separator: What stands between cells.
        header: The names of the columns, some of which may be blank.
        header_end: The number of the line on which the header ends.
        allowed_widths: The numbers of cells that a whole row may have.
        usual_width: The number of cells that most rows have.
        titles: The text of each row above the header.
    """

    separator: str
    header: list[str]
    header_end: int
    allowed_widths: frozenset[int]
    usual_width: int
    titles: list[str]


def find_layout(first_block: bytes, name: str, request: Request) -> Layout:
    """The layout whose header has the most requested names, and then the most names of any kind.

    Raises:
        DataError: The file `name` is not text, or lacks a requested name and is not UTF-8.
    """
    raw_lines = first_block.split(b"\n", HEADER_SEARCH_ROWS)[:HEADER_SEARCH_ROWS]
    is_binary = b"\0\0" in raw_lines[0] and not raw_lines[0].isascii()
    if is_binary:
        raise DataError(
            f"{name} is not a table that liftloop reads: CSV, TSV, Excel, JSON Lines or Parquet."
        )
    lines = [decode_leniently(line) + "\n" for line in raw_lines]
    separators = _SEPARATORS
    if separator_line := _EXCEL_SEPARATOR_LINE.fullmatch(lines[0]):
        separators = separator_line["separator"]
        lines[0] = "\n"  # Blanked and not removed, so that lines keep their numbers.
    if request.separator:
        separators = request.separator

    def merit(layout: Layout) -> tuple[int, int]:
        names = [cell for cell in layout.header if cell]
        return request.count_fields_in(layout.header), len(names)

    layouts = [_layout_with(separator, lines, name, request) for separator in separators]
    best = max(layouts, key=merit)
    if not request.has_all_fields_in(best.header):
        for cell in best.header:
            if is_undecoded(cell):
                raise encoding_error(cell, name, best.header_end, request)
    return best


def csv_reader(lines: Iterator[str], separator: str, strict: bool = False) -> Any:
    """The standard library's reader, set to skip the spaces after a separator."""
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def long_cell_error(name: str, line_number: int) -> DataError:
    """The refusal of a cell of the file `name` that `csv_reader` gave up on."""
    return DataError(
        f"{name}, line {line_number}: a cell is longer than the limit of "
        f"{limits.FIELD_BYTES // limits.MEGABYTE} MB. Look for a quote that is never closed."
    )


def _layout_with(separator: str, lines: list[str], name: str, request: Request) -> Layout:
    reader = csv_reader(iter(lines), separator)
    rows = []
    end_lines = []
    try:
        for row in reader:
            rows.append(row)
            end_lines.append(reader.line_num)
    except csv.Error:
        raise long_cell_error(name, reader.line_num) from None
    header_index = find_header(rows, request)
    header = [cell.strip() for cell in rows[header_index]]
    named_width = max((number for number, cell in enumerate(header, start=1) if cell), default=0)
    usual_width = _usual_width(rows[header_index + 1 :], len(header), named_width)
    return Layout(
        separator=separator,
        header=header,
        header_end=end_lines[header_index],
        allowed_widths=frozenset({*range(named_width, len(header) + 1), usual_width}),
        usual_width=usual_width,
        titles=[" ".join(row).strip() for row in rows[:header_index]],
    )


def _usual_width(rows: list[list[str]], header_width: int, named_width: int) -> int:
    """How many cells the rows below the header have.

    Where every row ends in a separator and the header does not, or the reverse, the rows' own
    width is right. Otherwise the header's is.

    Args:
        rows: The first rows below the header.
        header_width: How many cells the header has.
        named_width: The same, less the blank ones at its end.
    """
    full_rows = [row for row in rows if len(row) >= named_width]
    if not full_rows:
        return header_width
    first_row_has_unnamed_values = any(cell.strip() for cell in full_rows[0][named_width:])
    if first_row_has_unnamed_values:
        return header_width
    [(commonest_width, _)] = Counter(map(len, full_rows)).most_common(1)
    if commonest_width > header_width:
        overflowing = [row for row in full_rows if len(row) == commonest_width and row[-1].strip()]
        if len(overflowing) > len(full_rows) / 2:
            return header_width
    return commonest_width
