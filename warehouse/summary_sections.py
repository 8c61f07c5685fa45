"""The parts of a round's summary."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, Self

ROWS_SHOWN = 10


@dataclass(frozen=True)
class Section:
    """A title, with perhaps a table and lines of text under it."""

    title: str
    columns: tuple[str, ...] = ()
    rows: Sequence[tuple[Any, ...]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Opening:
    """What a round found. The stage `report` stores it, so that it agrees with the page.

    Attributes:
        sections: The first sections of the summary.
        shows_plan: Whether the next tests are worth a section after them.
        shows_skipped: Whether the stages that did not run are.
    """

    sections: list[Section]
    shows_plan: bool = True
    shows_skipped: bool = True

    def to_json(self) -> bytes:
        """The form in which it is stored."""
        return json.dumps(asdict(self)).encode()

    @classmethod
    def from_json(cls, content: bytes) -> Self:
        """Reads what `to_json` gave."""
        stored = json.loads(content)
        sections = [
            Section(
                title=section["title"],
                columns=tuple(section["columns"]),
                rows=[tuple(row) for row in section["rows"]],
                notes=section["notes"],
            )
            for section in stored.pop("sections")
        ]
        return cls(sections=sections, **stored)


def notes_on_hidden_rows(rows: int, table: str) -> list[str]:
    """Says where to find the rows that a section has no room for."""
    if rows <= ROWS_SHOWN:
        return []
    return [f"... and {rows - ROWS_SHOWN:,} more: `liftloop show {table}`"]
