"""CSV and TSV. Arrow parses every block that is a plain grid; the standard library takes the untidy ones."""

import csv
import re
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from liftloop.errors import DataError
from liftloop.readers import limits
from liftloop.readers.formats.text import encoding_error, is_undecoded
from liftloop.readers.request import RawBatch, RawTable, Request

SEPARATORS = ",;\t|"
HEADER_SEARCH_ROWS = 100
_UNTIDY_BYTES = 1 << 20
_NUMBER = re.compile(r"[-+]?[\d.,]+")


@dataclass(frozen=True)
class _Layout:
    separator: str
    header: list[str]
    header_end: int  # the line on which the header ends
    widths: frozenset[int]  # the numbers of cells that a whole row may have
    usual_width: int


def open_delimited(blocks: Callable[[], Iterator[bytes]], name: str, request: Request) -> RawTable:
    csv.field_size_limit(max(csv.field_size_limit(), limits.FIELD_BYTES))
    layout = _find_layout(b"".join(islice(blocks(), 1)), name, request)
    return RawTable(
        layout.header,
        lambda positions: _Parser(blocks(), layout, positions, name, request).batches(),
        decimal="." if layout.separator == "," else None,
        handmade=True,
    )


def find_header(rows: Sequence[Sequence[str]], request: Request) -> int:
    """Which of a table's first rows names the columns: the one with most wanted names, else the first full one."""
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    best, best_matches = 0, 0
    for index, row in enumerate(rows):
        if (matches := request.matches(row)) > best_matches:
            best, best_matches = index, matches
        if best_matches == len(request.fields):
            break
    if best_matches:
        return best
    widest = max(filled, default=0)
    for index, row in enumerate(rows):
        # One name may be absent, as it is above an exported index.
        if filled[index] >= (widest - 1 if widest > 3 else widest) and not all(
            map(_NUMBER.fullmatch, row)
        ):
            return index
    return 0


def _records(lines: Iterator[str], separator: str, strict: bool = False) -> Any:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _find_layout(head: bytes, name: str, request: Request) -> _Layout:
    pieces = head.split(b"\n", HEADER_SEARCH_ROWS)[:HEADER_SEARCH_ROWS]
    lines = [piece.decode("utf-8", "surrogateescape") + "\n" for piece in pieces]
    if b"\0\0" in pieces[0] and not pieces[0].isascii():
        raise DataError(
            f"{name} is not a table that liftloop reads: CSV, TSV, Excel, JSON Lines or Parquet."
        )
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE)
    if declared:
        lines[0] = "\n"
    candidates = request.separator or (declared[1] if declared else SEPARATORS)
    layouts = [_layout_with(separator, lines, name, request) for separator in candidates]
    layout = max(
        layouts, key=lambda found: (request.matches(found.header), sum(map(bool, found.header)))
    )
    if request.matches(layout.header) < len(request.fields):
        for cell in filter(is_undecoded, layout.header):
            raise encoding_error(cell, name, layout.header_end, request)
    return layout


def _layout_with(separator: str, lines: list[str], name: str, request: Request) -> _Layout:
    reader = _records(iter(lines), separator)
    try:
        rows, ends = zip(*((row, reader.line_num) for row in reader), strict=True)
    except csv.Error:
        raise _too_long(name, reader.line_num) from None
    index = find_header(rows, request)
    header = [cell.strip() for cell in rows[index]]
    named = max((position + 1 for position, cell in enumerate(header) if cell), default=0)
    # Where every row ends in a separator and the header does not, or the reverse, the rows' own width is right.
    below = [row for row in rows[index + 1 :] if len(row) >= named]
    trailing = not any("".join(row[named:]).strip() for row in below[:1])
    usual = Counter(map(len, below)).most_common(1)[0][0] if below and trailing else len(header)
    if (
        usual > len(header)
        and sum(bool(row[-1].strip()) for row in below if len(row) == usual) > len(below) / 2
    ):
        usual = len(header)
    return _Layout(
        separator, header, ends[index], frozenset({*range(named, len(header) + 1), usual}), usual
    )


def _too_long(name: str, line: int) -> DataError:
    return DataError(
        f"{name}, line {line}: a cell is longer than the limit of {limits.FIELD_BYTES >> 20} MB. "
        "Look for a quote that is never closed."
    )


class _Parser:
    """One pass over the rows below the header."""

    def __init__(
        self,
        blocks: Iterator[bytes],
        layout: _Layout,
        positions: list[int],
        name: str,
        request: Request,
    ):
        self.blocks, self.layout, self.positions, self.name, self.request = (
            blocks,
            layout,
            positions,
            name,
            request,
        )
        self.line = 0
        self.queue: deque[bytes] = deque()
        self.record: list[str] = []
        self.names = {cell for cell in layout.header if cell}

    def batches(self) -> Iterator[RawBatch]:
        first = next(self.blocks, b"")
        block: bytes | None = first.split(b"\n", self.layout.header_end)[-1]
        self.line = self.layout.header_end
        while block is not None:
            if block:
                yield from self._block(block)
            block = next(self.blocks, None)

    def _block(self, block: bytes) -> Iterator[RawBatch]:
        if batch := self._grid(block):
            yield batch
            return
        # Halving keeps one odd line from sending a whole block the slow way. With quotes about, the cut could fall
        # inside a cell.
        middle = block.find(b"\n", len(block) // 2) + 1
        if len(block) > _UNTIDY_BYTES and middle < len(block) and b'"' not in block:
            yield from self._block(block[:middle])
            yield from self._block(block[middle:])
            return
        self.queue.extend(block.split(b"\n")[:-1])
        while self.queue:
            yield self._untidy()

    def _grid(self, block: bytes) -> RawBatch | None:
        """The block's rows if each line is one whole row with something in it, else None."""
        separator = self.layout.separator
        last_line = block[block.rfind(b"\n", 0, -1) + 1 :]
        if b'"' in block and (f'{separator} "'.encode() in block or last_line.count(b'"') % 2):
            return None
        wanted = [str(position) for position in self.positions]
        try:
            table = pa.csv.read_csv(
                pa.BufferReader(block),
                pa.csv.ReadOptions(
                    column_names=[str(position) for position in range(self.layout.usual_width)],
                    block_size=len(block) + 1,
                    use_threads=False,
                ),
                pa.csv.ParseOptions(delimiter=separator, newlines_in_values=True),
                pa.csv.ConvertOptions(
                    include_columns=wanted, column_types=dict.fromkeys(wanted, pa.string())
                ),
            )
        except pa.ArrowException:
            return None
        if table.num_rows != block.count(b"\n"):
            return None
        columns = [
            column.combine_chunks() if column.num_chunks > 1 else column.chunk(0)
            for column in table.columns
        ]
        if self._has_other_lines(columns) or not self._ends_in_blanks(block, table.num_rows):
            return None
        self.line += table.num_rows
        return RawBatch(columns, np.arange(self.line - table.num_rows + 1, self.line + 1))

    def _ends_in_blanks(self, block: bytes, rows: int) -> bool:
        """Whether the cells beyond the header's, if rows have any, are all empty."""
        extra = self.layout.usual_width - len(self.layout.header)
        return extra <= 0 or block.count(self.layout.separator.encode() * extra + b"\n") == rows

    def _has_other_lines(self, columns: list[pa.Array]) -> bool:
        """Whether some line may be blank or a repeat of the header."""
        for suspects in ([""], [name for name in self.names if not is_undecoded(name)]):
            rows = None
            for column in columns:
                cells = pc.ascii_trim_whitespace(column if rows is None else column.take(rows))
                hits = np.flatnonzero(
                    pc.is_in(cells, pa.array(suspects, pa.string())).to_numpy(zero_copy_only=False)
                )
                rows = hits if rows is None else rows[hits]
                if not len(rows):
                    break
            else:
                return True
        return False

    def _lines(self) -> Iterator[str]:
        """Queued lines, then those of further blocks for as long as the reader is inside a quoted cell."""
        while True:
            if not self.queue:
                self.queue.extend(next(self.blocks, b"").split(b"\n")[:-1])
                if not self.queue:
                    self.record.append("")
                    return
            self.line += 1
            self.record.append(self.queue.popleft().decode("utf-8", "surrogateescape") + "\n")
            yield self.record[-1]

    def _untidy(self) -> RawBatch:
        width = len(self.layout.header)
        reader = _records(self._lines(), self.layout.separator)
        rows: list[list[str]] = []
        numbers: list[int] = []
        problems = {}
        while self.queue and len(rows) * width < 2_000_000:
            start, self.record = self.line + 1, []
            try:
                row = next(reader)
            except csv.Error:
                raise _too_long(self.name, start) from None
            if len(self.record) > 1:
                self._check_quotes(start)
            if self._is_decoration(row, start):
                continue
            if len(row) not in self.layout.widths or "".join(row[width:]).strip():
                problems[len(rows)] = (
                    f"line: the number of cells is not the header's ({len(row)} for {width})"
                )
            rows.append(row + [""] * (width - len(row)))
            numbers.append(start)
        columns = []
        for position in self.positions:
            cells = [row[position] for row in rows]
            try:
                columns.append(pa.array(cells, pa.string()))
            except UnicodeError:
                at = next(index for index, cell in enumerate(cells) if is_undecoded(cell))
                raise encoding_error(cells[at], self.name, numbers[at], self.request) from None
        return RawBatch(columns, np.array(numbers, dtype=np.int64), problems)

    def _check_quotes(self, start: int) -> None:
        """A stray quote would swallow the rows after it, so a cell that spans lines must be quoted properly."""
        try:
            list(_records(iter(self.record), self.layout.separator, strict=True))
        except csv.Error:
            raise DataError(
                f"{self.name}, line {start}: a quote opens a cell and is never properly closed. "
                'Close it, or write a quote inside a quoted cell as "".'
            ) from None

    def _is_decoration(self, row: list[str], line: int) -> bool:
        """Blank rows, comments, code fences and repeats of the header, as joining files leaves them."""
        first = row[0].strip().lstrip("\ufeff") if row else ""
        if not first and not "".join(row).strip():
            return True
        if len(row) == 1 and len(self.names) > 1 and first.startswith(("#", "```")):
            return True
        if first in self.names and (cells := [first, *(cell.strip() for cell in row[1:])]):
            if cells == self.layout.header:
                return True
            if len(self.names) > 1 and set(cells) >= self.names:
                raise DataError(
                    f"{self.name}, line {line}: a second header has other columns or another order. "
                    "Keep the tables in separate files and match them with a glob."
                )
        return False
