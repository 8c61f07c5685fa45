"""The kinds of entry in the catalog."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

ColumnType = Literal["text", "float", "int", "bool"]


class TableColumn(NamedTuple):
    """A column of a published table.

    Attributes:
        type: The type of its values.
        meaning: What it holds, as the reference says it.
    """

    type: ColumnType
    meaning: str


@dataclass(frozen=True)
class Table:
    """A published table. Every one starts with `round_id`, which is not listed.

    Attributes:
        name: Its name in the warehouse, and that of the stages' output that fills it.
        about: What one row is.
        columns: Each column's type and meaning, by name.
        unit_level: Whether it has a row per unit, and so is a view over Parquet and not a copy.
    """

    name: str
    about: str
    columns: dict[str, TableColumn]
    unit_level: bool = False

    @property
    def types(self) -> dict[str, ColumnType]:
        """The type of every column, `round_id` included."""
        return {"round_id": "text", **{name: column.type for name, column in self.columns.items()}}


class Explanation(NamedTuple):
    """What a status, or a failed check, means and what to do about it.

    Attributes:
        meaning: What was found.
        advice: What the user can do.
    """

    meaning: str
    advice: str
