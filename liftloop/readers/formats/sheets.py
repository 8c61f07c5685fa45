"""What the readers of the several kinds of workbook share.

A sheet is held as the cells that have something in them, so that a stray one far from the table
costs no more than any other.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple
from xml.etree.ElementTree import Element


class Percentage(float):
    """A number that its cell shows as a percentage: 0.12 for 12%."""


class SheetRow(NamedTuple):
    """A row that is not empty: its number from 1, and its values by column from 0."""

    number: int
    cells: dict[int, object]


@dataclass(frozen=True, kw_only=True)
class Sheet:
    """One sheet of a workbook.

    Attributes:
        name: What its tab says.
        is_visible: Whether it is shown.
        rows: Reads it from the top.
    """

    name: str
    is_visible: bool
    rows: Callable[[], Iterator[SheetRow]]


def local_name(tag: str) -> str:
    """An XML name without its namespace."""
    return tag.rpartition("}")[2]


def attributes_of(element: Element) -> dict[str, str]:
    """An element's attributes by their names without a namespace."""
    return {local_name(key): value for key, value in element.items()}
