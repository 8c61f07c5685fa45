"""Opens CSV and TSV files.

Arrow parses every block that is a plain grid. The standard library, which is slower, takes the
untidy ones.
"""

import csv
from collections import deque
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from liftloop.errors import DataError
from liftloop.readers import limits
from liftloop.readers.formats.delimited_layout import (
    Layout,
    csv_reader,
    find_layout,
    long_cell_error,
)
from liftloop.readers.formats.encodings import decode_leniently, encoding_error, is_undecoded
from liftloop.readers.formats.raw import RawBatch, RawTable
from liftloop.readers.formats.text import BlockReader, split_lines
from liftloop.readers.request import Request

_HALVED_ABOVE_BYTES = limits.MEGABYTE  # A larger untidy block is tried again in halves.
_UNTIDY_BATCH_CELLS = 2_000_000  # bounds the memory that rows take as Python strings
_COMMENT_STARTS = ("#", "```")


def open_delimited(read_blocks: BlockReader, name: str, request: Request) -> RawTable:
    """Opens the text of the file that messages call `name` as CSV or TSV."""
    csv.field_size_limit(max(csv.field_size_limit(), limits.FIELD_BYTES))
    layout = find_layout(next(read_blocks(), b""), name, request)

    def batches(positions: list[int]) -> Iterator[RawBatch]:
        return _Parser(read_blocks(), layout, positions, name, request).batches()

    return RawTable(
        header=layout.header,
        batches=batches,
        decimal="." if layout.separator == "," else None,
        handmade=True,
        titles=layout.titles,
    )


class _Parser:
    """One pass over the rows below the header, for the columns at `positions`."""

    def __init__(
        self,
        blocks: Iterator[bytes],
        layout: Layout,
        positions: list[int],
        name: str,
        request: Request,
    ):
        self._blocks = blocks
        self._layout = layout
        self._positions = positions
        self._file_name = name
        self._request = request
        self._column_names = {cell for cell in layout.header if cell}
        self._lines_read = layout.header_end
        self._untidy_lines: deque[bytes] = deque()  # those that wait for the standard library
        self._lines_of_row: list[str] = []  # those that it has taken for its current row

    def batches(self) -> Iterator[RawBatch]:
        """Parses the file from the line below the header to its end."""
        *_, block = next(self._blocks, b"").split(b"\n", self._layout.header_end)
        if block:
            yield from self._parse_block(block)
        for block in self._blocks:
            yield from self._parse_block(block)

    def _parse_block(self, block: bytes) -> Iterator[RawBatch]:
        if batch := self._parse_grid(block):
            yield batch
            return
        # Halving keeps one odd line from sending a whole block the slow way. With quotes about,
        # the cut could fall inside a cell.
        middle = block.find(b"\n", len(block) // 2) + 1
        if len(block) > _HALVED_ABOVE_BYTES and middle < len(block) and b'"' not in block:
            yield from self._parse_block(block[:middle])
            yield from self._parse_block(block[middle:])
            return
        self._untidy_lines.extend(split_lines(block))
        while self._untidy_lines:
            yield self._parse_untidy_lines()

    def _parse_grid(self, block: bytes) -> RawBatch | None:
        """The block's rows if each line is one whole row with something in it, else None."""
        if self._has_awkward_quotes(block):
            return None
        try:
            table = self._read_with_arrow(block)
        except pa.ArrowException:
            return None
        if table.num_rows != block.count(b"\n"):
            return None
        columns = [
            column.combine_chunks() if column.num_chunks > 1 else column.chunk(0)
            for column in table.columns
        ]
        if self._may_have_blank_or_header_line(columns):
            return None
        if not self._extra_cells_are_empty(block, table.num_rows):
            return None
        first_line = self._lines_read + 1
        self._lines_read += table.num_rows
        return RawBatch(columns=columns, row_numbers=np.arange(first_line, self._lines_read + 1))

    def _has_awkward_quotes(self, block: bytes) -> bool:
        """Whether a quote follows a space, or is still open where the block ends."""
        if b'"' not in block:
            return False
        if f'{self._layout.separator} "'.encode() in block:
            return True
        last_line_start = block.rfind(b"\n", 0, len(block) - 1) + 1
        return block.count(b'"', last_line_start) % 2 == 1

    def _read_with_arrow(self, block: bytes) -> pa.Table:
        """Reads the wanted columns as text. They are named by position, as names may repeat."""
        wanted = [str(position) for position in self._positions]
        return pa.csv.read_csv(
            pa.BufferReader(block),
            pa.csv.ReadOptions(
                column_names=[str(position) for position in range(self._layout.usual_width)],
                block_size=len(block) + 1,
                use_threads=False,
            ),
            pa.csv.ParseOptions(delimiter=self._layout.separator, newlines_in_values=True),
            pa.csv.ConvertOptions(
                include_columns=wanted, column_types=dict.fromkeys(wanted, pa.string())
            ),
        )

    def _may_have_blank_or_header_line(self, columns: list[pa.Array]) -> bool:
        names = [name for name in self._column_names if not is_undecoded(name)]
        return _has_row_made_of([""], columns) or _has_row_made_of(names, columns)

    def _extra_cells_are_empty(self, block: bytes, row_count: int) -> bool:
        """Whether the cells beyond the header's, if rows have any, are all empty."""
        extra_cells = self._layout.usual_width - len(self._layout.header)
        if extra_cells <= 0:
            return True
        empty_ending = self._layout.separator.encode() * extra_cells + b"\n"
        return block.count(empty_ending) == row_count

    def _parse_untidy_lines(self) -> RawBatch:
        """Parses waiting lines with the standard library, until they end or a batch is full."""
        width = len(self._layout.header)
        reader = csv_reader(self._feed_lines(), self._layout.separator)
        rows: list[list[str]] = []
        line_numbers: list[int] = []
        problems = {}
        while self._untidy_lines and len(rows) * width < _UNTIDY_BATCH_CELLS:
            line_number = self._lines_read + 1
            row = self._next_row(reader, line_number)
            if self._is_decoration(row, line_number):
                continue
            if len(row) not in self._layout.allowed_widths or "".join(row[width:]).strip():
                problems[len(rows)] = (
                    f"line: the number of cells is not the header's ({len(row)} for {width})"
                )
            padding = [""] * (width - len(row))
            rows.append(row + padding)
            line_numbers.append(line_number)
        columns = [
            self._as_column([row[position] for row in rows], line_numbers)
            for position in self._positions
        ]
        return RawBatch(
            columns=columns, row_numbers=np.array(line_numbers, dtype=np.int64), problems=problems
        )

    def _feed_lines(self) -> Iterator[str]:
        """Waiting lines, then those of further blocks while the reader is inside a quoted cell."""
        while True:
            if not self._untidy_lines:
                self._untidy_lines.extend(split_lines(next(self._blocks, b"")))
            if not self._untidy_lines:
                # The file ends inside a quoted cell. An extra line has the row's quotes checked.
                self._lines_of_row.append("")
                return
            line = decode_leniently(self._untidy_lines.popleft()) + "\n"
            self._lines_read += 1
            self._lines_of_row.append(line)
            yield line

    def _next_row(self, reader: Iterator[list[str]], line_number: int) -> list[str]:
        self._lines_of_row = []
        try:
            row = next(reader)
        except csv.Error:
            raise long_cell_error(self._file_name, line_number) from None
        if len(self._lines_of_row) > 1:
            self._check_quotes(line_number)
        return row

    def _check_quotes(self, line_number: int) -> None:
        """Refuses a row that spans lines and is not quoted properly.

        A stray quote would swallow the rows after it.
        """
        try:
            list(csv_reader(iter(self._lines_of_row), self._layout.separator, strict=True))
        except csv.Error:
            raise DataError(
                f"{self._file_name}, line {line_number}: a quote opens a cell and is never "
                'properly closed. Close it, or write a quote inside a quoted cell as "".'
            ) from None

    def _is_decoration(self, row: list[str], line_number: int) -> bool:
        """Whether a row is blank, a comment, a code fence, or the header of a joined file.

        Raises:
            DataError: It is the header of a table with other columns.
        """
        first_cell = row[0].strip().lstrip("\ufeff") if row else ""
        if not first_cell and not "".join(row).strip():
            return True
        has_several_columns = len(self._column_names) > 1
        if len(row) == 1 and has_several_columns and first_cell.startswith(_COMMENT_STARTS):
            return True
        if first_cell not in self._column_names:
            return False
        cells = [first_cell, *(cell.strip() for cell in row[1:])]
        if cells == self._layout.header:
            return True
        if has_several_columns and self._column_names.issubset(cells):
            raise DataError(
                f"{self._file_name}, line {line_number}: a second header has other columns or "
                "another order. Keep the tables in separate files and match them with a glob."
            )
        return False

    def _as_column(self, cells: list[str], line_numbers: list[int]) -> pa.Array:
        try:
            return pa.array(cells, pa.string())
        except UnicodeError:
            row = next(row for row, cell in enumerate(cells) if is_undecoded(cell))
            raise encoding_error(
                cells[row], self._file_name, line_numbers[row], self._request
            ) from None


def _has_row_made_of(texts: list[str], columns: list[pa.Array]) -> bool:
    """Whether some row has one of `texts` in every column. Each column narrows the search."""
    wanted = pa.array(texts, pa.string())
    rows = None
    for column in columns:
        cells = column if rows is None else column.take(rows)
        is_wanted = pc.is_in(pc.ascii_trim_whitespace(cells), wanted)
        hits = np.flatnonzero(is_wanted.to_numpy(zero_copy_only=False))
        rows = hits if rows is None else rows[hits]
        if not len(rows):
            return False
    return True
