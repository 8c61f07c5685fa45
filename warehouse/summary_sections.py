"""The parts of a round's summary."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

ROWS_SHOWN = 10


@dataclass(frozen=True)
class Section:
    """A title, with perhaps a table and lines of text under it."""

    title: str
    columns: tuple[str, ...] = ()
    rows: Sequence[tuple[Any, ...]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def notes_on_hidden_rows(rows: int, table: str) -> list[str]:
    """Says where to find the rows that a section has no room for."""
    if rows <= ROWS_SHOWN:
        return []
    return [f"... and {rows - ROWS_SHOWN:,} more: `liftloop show {table}`"]
