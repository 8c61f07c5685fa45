"""What is shown on a terminal, with Rich. Import it only once a stream is known to be one.

Text always reaches Rich as `Text`, so that nothing in it is read as markup.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TextIO

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.padding import Padding
from rich.table import Table
from rich.text import Text

_GAP = 2  # between columns
_LEAST_PROSE_WIDTH = 24  # narrower wrapped text is hard to read
_ACTION_STYLES = {"scale": "green", "cut": "red", "test": "yellow"}


def console_on(stream: TextIO) -> Console:
    """A console that prints text as it is. It heeds NO_COLOR and COLUMNS."""
    return Console(file=stream, force_terminal=True, markup=False, emoji=False, highlight=False)


def print_paragraph(stream: TextIO, text: str, *, bold: bool) -> None:
    """Prints text in lines that end between words."""
    console_on(stream).print(Text(text, style="bold" if bold else ""), overflow="fold")


@dataclass
class Column:
    """A column of a table.

    Attributes:
        name: Its heading.
        cells: Its text, free of control characters.
        is_numeric: Whether it is set to the right, on its decimal points.
    """

    name: str
    cells: list[str]
    is_numeric: bool

    def __post_init__(self) -> None:
        self.cells = [text.replace("\t", " ") for text in self.cells]
        if self.is_numeric:
            self.cells = _on_decimal_points(self.cells)

    @property
    def full_width(self) -> int:
        """The width at which nothing wraps."""
        return max(1, *map(cell_len, [self.name, *self.cells]))

    @property
    def least_width(self) -> int:
        """The width at which no word or number is broken, and only long text wraps."""
        widest_cell = max(map(cell_len, self.cells), default=0)
        words = " ".join([self.name, *self.cells]).split()
        whole = widest_cell if self.is_numeric else min(widest_cell, _LEAST_PROSE_WIDTH)
        return max([1, whole, *map(cell_len, words)])


def print_columns(stream: TextIO, columns: Sequence[Column]) -> None:
    """Prints a table. Nothing is cut: columns with no room go below, with the rows' labels."""
    console = console_on(stream)
    for column in columns:
        if column.is_numeric and column.least_width > console.width:
            column.cells = [text.strip() for text in column.cells]  # padding must not break one
    for position, part in enumerate(_parts_that_fit(columns, console.width)):
        if position > 0:
            console.print()
        console.print(_table(part, _widths(part, console.width)))


def _on_decimal_points(numbers: list[str]) -> list[str]:
    """Pads numbers to one width, with their decimal points in line."""
    parts = [text.partition(".") for text in numbers]
    before = max((len(whole) for whole, _, _ in parts), default=0)
    after = max((len(point + fraction) for _, point, fraction in parts), default=0)
    return [whole.rjust(before) + (point + rest).ljust(after) for whole, point, rest in parts]


def _parts_that_fit(columns: Sequence[Column], room: int) -> list[list[Column]]:
    """Splits a table, so that each part tells its rows apart: by labels, or else by numbers."""
    if len(columns) == 1 or _least_width(columns) <= room:
        return [list(columns)]
    if labels := _row_labels(columns):
        parts = _split(columns, room, labels)
        if all(label in part for part in parts for label in labels):
            return parts
    rows = range(1, len(columns[0].cells) + 1)
    numbers = Column("#", [str(row) for row in rows], is_numeric=True)
    return _split([numbers, *columns], room, [numbers])


def _split(columns: Sequence[Column], room: int, labels: list[Column]) -> list[list[Column]]:
    """Each part after the first starts with `labels`, unless they leave its column no room."""
    parts = [[columns[0]]]
    for column in columns[1:]:
        if _least_width([*parts[-1], column]) <= room:
            parts[-1].append(column)
        else:
            labelled = [*labels, column]
            parts.append(labelled if _least_width(labelled) <= room else [column])
    return parts


def _row_labels(columns: Sequence[Column]) -> list[Column]:
    """The first columns of text that together tell all rows apart. Empty if none do."""
    labels: list[Column] = []
    told_apart = 1
    for column in columns:
        if column.is_numeric:
            continue
        distinct = len(set(zip(*(each.cells for each in [*labels, column]), strict=True)))
        if distinct == len(column.cells):
            return [*labels, column]
        if distinct > told_apart:
            labels.append(column)
            told_apart = distinct
    return []


def _least_width(columns: Sequence[Column]) -> int:
    return sum(column.least_width for column in columns) + _GAP * (len(columns) - 1)


def _widths(columns: Sequence[Column], room: int) -> list[int]:
    """Shares out the room that is left over, first to the columns that need the least of it."""
    widths = [min(column.least_width, room) for column in columns]
    spare = max(room - _least_width(columns), 0)
    wanted = [column.full_width - width for column, width in zip(columns, widths, strict=True)]
    for position in sorted(range(len(columns)), key=wanted.__getitem__):
        given = min(wanted[position], spare)
        widths[position] += given
        spare -= given
    return widths


def _table(columns: Sequence[Column], widths: Sequence[int]) -> Table:
    # The box puts one space between columns, and the padding the rest of the gap.
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, padding=0, border_style="dim")
    for position, (column, width) in enumerate(zip(columns, widths, strict=True)):
        heading = Text(column.name, justify="right" if column.is_numeric else "left")
        table.add_column(_padded(heading, position), width=width + (_GAP - 1) * (position > 0))
    for row in zip(*(column.cells for column in columns), strict=True):
        cells = []
        for position, (column, text) in enumerate(zip(columns, row, strict=True)):
            aligned = text.rjust(widths[position]) if column.is_numeric else text
            cells.append(_padded(Text(aligned, style=_style_of(column.name, text)), position))
        table.add_row(*cells)
    return table


def _padded(text: Text, position: int) -> Padding:
    text.overflow = "fold"
    return Padding(text, (0, 0, 0, _GAP - 1 if position > 0 else 0))


def _style_of(column: str, text: str) -> str:
    if column == "action":
        return _ACTION_STYLES.get(text, "")
    return "yellow" if column == "status" and text != "ok" else ""
