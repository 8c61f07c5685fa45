"""What to read from a source, and how.

The names and values of the fields of `Field` and `Request` go into the keys of ingest's cache.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from liftloop.readers.names import family_label, fold_name

Kind = Literal[
    "unit",  # the id of a unit or an event
    "text",  # another id, or a label
    "number",
    "percent",  # a number that is in percentage points already
    "flag",
    "date",
    "time",  # an instant. A day alone stands for its first moment
    "covariate",  # a number or a category, whichever its values are
    "category",  # a covariate that is read as labels, whatever its values are
]


@dataclass(frozen=True)
class Field:
    """A column to read. With a `*` in both role and name, a family of columns.

    Attributes:
        role: Its name in the rows that are handed on.
        name: Its name in the user's file.
        kind: How its cells are read.
    """

    role: str
    name: str
    kind: Kind

    @property
    def is_family(self) -> bool:
        """Whether it stands for every column that fits a pattern, such as `ad_*`."""
        return self.role.endswith(".*") and "*" in self.name

    @property
    def role_prefix(self) -> str:
        """What the roles of a family's columns begin with."""
        return self.role.removesuffix("*")


class Respelling(NamedTuple):
    """A label to replace in the column of one role."""

    role: str
    written: str
    usual: str


@dataclass(frozen=True)
class Request:
    """Everything besides a file's bytes that decides how it is read.

    An option that is None is worked out from the file.

    Attributes:
        section: The source's section of the config, for messages.
        fields: The columns to read.
        timezone: The zone in which a moment is given its calendar day.
        source_timezone: The zone of times that carry none, if it is not that one.
        first_weekday: The day on which rounds start, with 0 for Monday.
        first_round: The earliest round in which a row without a date may be put, if any.
        last_round: The latest one.
        encoding: The encoding of text that is not UTF-8.
        separator: What stands between the cells of a line.
        decimal: The decimal mark.
        date_format: "day_first", "month_first" or a `strptime` pattern.
        sheet: The sheet of a workbook.
        missing: The user's own codes for a missing value.
        known_texts: The config's names and labels beyond ASCII, which may show the code page.
        renames: Roles of a family's columns to replace, each paired with the spelling that the
            project uses already.
        labels: Likewise for the labels in cells.
    """

    section: str
    fields: tuple[Field, ...] = ()
    timezone: str = "UTC"
    source_timezone: str | None = None
    first_weekday: int = 0
    first_round: str | None = None
    last_round: str | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    date_format: str | None = None
    sheet: str | None = None
    missing: tuple[str, ...] = ()
    known_texts: tuple[str, ...] = ()
    renames: tuple[tuple[str, str], ...] = ()
    labels: tuple[Respelling, ...] = ()

    @property
    def date_column(self) -> str | None:
        """The user's name for the column that dates the rows, if there is one."""
        return next((field.name for field in self.fields if field.role == "date"), None)

    def kinds_of(self, column: str) -> set[Kind]:
        """How the column of this name in a file is read; empty if it is not asked for by name."""
        return {field.kind for field in self.fields if fold_name(field.name) == fold_name(column)}

    def holds_labels(self, column: str) -> bool:
        """Whether the column of this name is read only as ids or labels."""
        kinds = self.kinds_of(column)
        return bool(kinds) and kinds <= {"unit", "text", "category"}

    def setting(self, assignment: str) -> str:
        """The words that tell a user where to put the config line `assignment`."""
        place = f"[{self.section}]" if self.section else "the source's section"
        return f"{assignment} under {place}"

    def count_fields_in(self, header: Sequence[str]) -> int:
        """How many of the fields a candidate header has. A family counts once."""
        folded_header = {fold_name(name) for name in header}

        def is_present(field: Field) -> bool:
            if field.is_family:
                return any(family_label(field.name, name) for name in header)
            return fold_name(field.name) in folded_header

        return len([field for field in self.fields if is_present(field)])

    def has_all_fields_in(self, header: Sequence[str]) -> bool:
        """Whether a candidate header has every field."""
        return self.count_fields_in(header) == len(self.fields)


def is_campaign(role: str) -> bool:
    """Whether a role is a campaign's id, or one of the columns that together make it."""
    return role == "campaign_id" or role.startswith("id.")
