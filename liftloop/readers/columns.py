"""Finds the requested columns in a file's header."""

from collections.abc import Sequence
from typing import NamedTuple

from liftloop.errors import ConfigError, DataError, did_you_mean
from liftloop.readers import limits
from liftloop.readers.names import family_label, fold_name
from liftloop.readers.request import Field, Request


class FoundColumn(NamedTuple):
    """A requested column, and its position in the header."""

    field: Field
    position: int


def find_columns(request: Request, header: Sequence[str], file_name: str) -> list[FoundColumn]:
    """Finds every requested column: first the single ones, then the members of each family.

    Raises:
        ConfigError: A column is absent.
        DataError: A column is there twice, or the file has too many.
    """
    if len(header) > limits.COLUMNS:
        raise DataError(
            f"{file_name} has {len(header):,} columns; the limit is {limits.COLUMNS:,}. "
            "Export fewer columns."
        )
    positions_by_name: dict[str, list[int]] = {}
    for position, name in enumerate(header):
        positions_by_name.setdefault(fold_name(name), []).append(position)

    found = []
    for field in request.fields:
        if not field.is_family:
            similar = positions_by_name.get(fold_name(field.name), [])
            found.append(_choose_column(request, field, header, similar, file_name))
    taken = {column.position for column in found}
    for field in request.fields:
        if field.is_family:
            found += _find_family(request, field, header, taken, file_name)
    return found


def _choose_column(
    request: Request, field: Field, header: Sequence[str], similar: list[int], file_name: str
) -> FoundColumn:
    """The field's column among the positions whose names are `similar`. An exact name wins."""
    exact = [position for position in similar if header[position].strip() == field.name]
    candidates = exact or similar
    if not candidates:
        hint = did_you_mean(field.name, [name for name in header if name.strip()])
        raise ConfigError(
            f"{file_name} has no column {field.name!r}, which [{request.section}] names.{hint}"
        )
    if len(candidates) > 1:
        raise DataError(
            f"{file_name} has {len(candidates)} columns named {field.name!r}. Rename all but one."
        )
    return FoundColumn(field=field, position=candidates[0])


def _find_family(
    request: Request, family: Field, header: Sequence[str], taken: set[int], file_name: str
) -> list[FoundColumn]:
    """The columns of a family in the order of their roles, less those at `taken` positions."""
    position_by_label: dict[str, int] = {}
    for position, name in enumerate(header):
        label = None if position in taken else family_label(family.name, name)
        if not label:
            continue
        if label in position_by_label:
            raise DataError(
                f"{file_name} has two columns for {label!r}: {name!r} is repeated. "
                "Rename or remove one."
            )
        position_by_label[label] = position
    if not position_by_label:
        hint = did_you_mean(family.name, header)
        raise ConfigError(
            f"{file_name} has no column that matches {family.name!r} of [{request.section}].{hint}"
        )

    renames = dict(request.renames)
    position_by_role = {}
    for label, position in position_by_label.items():
        role = family.role_prefix + label
        position_by_role[renames.get(role, role)] = position
    return [
        FoundColumn(
            field=Field(role=role, name=header[position].strip(), kind=family.kind),
            position=position,
        )
        for role, position in sorted(position_by_role.items())
    ]
