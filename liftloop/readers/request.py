"""What to read from a source, and the raw table that every format is opened as."""

import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Literal

import numpy as np
import pyarrow as pa

from liftloop.errors import ConfigError, DataError, did_you_mean
from liftloop.readers import limits

# unit and text are ids and labels; percent is a number already in percentage points; a covariate is a number or a
# category, whichever its values are.
Kind = Literal["unit", "text", "number", "percent", "flag", "date", "covariate", "category"]


@dataclass(frozen=True)
class Field:
    """The user's column `name`, read as `kind` and handed on as `role`. With a `*` in both, a family of columns."""

    role: str
    name: str
    kind: Kind

    @property
    def is_family(self) -> bool:
        return self.role.endswith(".*") and "*" in self.name


@dataclass(frozen=True)
class Request:
    """Everything besides a file's bytes that decides how it is read."""

    section: str
    fields: tuple[Field, ...] = ()
    timezone: str = "UTC"
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    date_format: str | None = None
    sheet: str | None = None
    missing: tuple[str, ...] = ()
    # Roles of a family's columns to replace, each with the spelling that the project already uses.
    renames: tuple[tuple[str, str], ...] = ()
    # Likewise for cells: a role, a label of it, and the label to put in its place.
    labels: tuple[tuple[str, str, str], ...] = ()

    def setting(self, assignment: str) -> str:
        """The words that tell a user where to put a config line."""
        return f"{assignment} under [{self.section}]"

    def matches(self, header: Sequence[str]) -> int:
        """How many of the wanted columns a candidate header has."""
        folded = {fold(name) for name in header}
        return sum(
            any(member(wanted.name, name) for name in header)
            if wanted.is_family
            else fold(wanted.name) in folded
            for wanted in self.fields
        )


@dataclass
class RawBatch:
    """Cells as the file has them, with each row's number in the file and, by position, rows that are malformed."""

    columns: list[pa.Array]
    rows: np.ndarray
    problems: dict[int, str] = field(default_factory=dict)


@dataclass
class RawTable:
    """An opened file. `batches` takes the positions of the columns to read, and may be called more than once."""

    header: list[str]
    batches: Callable[[list[int]], Iterator[RawBatch]]
    # The decimal mark to assume when no value shows it, where the format implies one.
    decimal: str | None = "."
    # People edit these formats by hand, so they may end in a row of totals.
    handmade: bool = False


def is_campaign(role: str) -> bool:
    """Whether a role is a campaign's id, or one of the columns that together make it."""
    return role == "campaign_id" or role.startswith("id.")


def fold(name: str) -> str:
    """A column name without the differences people do not mean: case, width, and spaces for underscores."""
    return re.sub(
        r"[\s_\-]+",
        "_",
        unicodedata.normalize("NFKC", name).strip("\ufeff\u200b").strip().casefold(),
    )


def member(pattern: str, name: str) -> str | None:
    """What the `*` of `pattern` stands for in `name`, or None when the name is not of that family."""
    found = _family_form(pattern).fullmatch(unicodedata.normalize("NFC", name).strip())
    return found[1].strip() if found else None


@cache
def _family_form(pattern: str) -> re.Pattern[str]:
    ends = ("[ _-]".join(map(re.escape, re.split("[ _-]", end))) for end in pattern.split("*", 1))
    return re.compile("(.+)".join(ends), re.IGNORECASE | re.DOTALL)


def resolve(request: Request, header: Sequence[str], file: str) -> list[tuple[Field, int]]:
    """Each wanted column with its position in the header, families spelled out."""
    if len(header) > limits.COLUMNS:
        raise DataError(
            f"{file} has {len(header):,} columns; the limit is {limits.COLUMNS:,}. Export fewer columns."
        )
    positions: dict[str, list[int]] = {}
    for position, name in enumerate(header):
        positions.setdefault(fold(name), []).append(position)
    found = []
    for wanted in request.fields:
        if wanted.is_family:
            continue
        similar = positions.get(fold(wanted.name), [])
        candidates = [
            position for position in similar if header[position].strip() == wanted.name
        ] or similar
        if not candidates:
            hint = did_you_mean(wanted.name, [name for name in header if name.strip()])
            raise ConfigError(
                f"{file} has no column {wanted.name!r}, which [{request.section}] names.{hint}"
            )
        if len(candidates) > 1:
            raise DataError(
                f"{file} has {len(candidates)} columns named {wanted.name!r}. Rename all but one."
            )
        found.append((wanted, candidates[0]))
    taken = {position for _, position in found}
    for wanted in request.fields:
        if wanted.is_family:
            found += _family(request, wanted, header, taken, file)
    return found


def _family(
    request: Request, wanted: Field, header: Sequence[str], taken: set[int], file: str
) -> list[tuple[Field, int]]:
    members: dict[str, int] = {}
    for position, name in enumerate(header):
        label = None if position in taken else member(wanted.name, name)
        if label and members.setdefault(label, position) != position:
            raise DataError(
                f"{file} has two columns for {label!r}: {name!r} is repeated. Rename or remove one."
            )
    if not members:
        hint = did_you_mean(wanted.name, header)
        raise ConfigError(
            f"{file} has no column that matches {wanted.name!r} of [{request.section}].{hint}"
        )
    prefix, renames = wanted.role.removesuffix("*"), dict(request.renames)
    roles = {renames.get(prefix + label, prefix + label): at for label, at in members.items()}
    return [
        (Field(role, header[at].strip(), wanted.kind), at) for role, at in sorted(roles.items())
    ]
