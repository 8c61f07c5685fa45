"""The published tables, statuses and checks.

Each module here may declare `TABLES`, `STATUSES` and `CHECKS` of its own, and is found without
being listed. A new status or check also needs its name in `schemas/statuses.py` or
`schemas/checks.py`.
"""

from functools import cache
from importlib import import_module
from pkgutil import iter_modules
from typing import Any

from liftloop.schemas.catalog.entries import Explanation, Table

__all__ = ["Explanation", "Table", "checks", "statuses", "tables"]


@cache
def tables() -> dict[str, Table]:
    """Lists the published tables.

    Returns:
        Every table, by name.
    """
    return {table.name: table for declared in _declarations("TABLES") for table in declared}


@cache
def statuses() -> dict[str, Explanation]:
    """Lists the values of a `status` column.

    Returns:
        What each means, by name. The keys are typed as text, so that stored values can be looked
        up.
    """
    return _explanations("STATUSES")


@cache
def checks() -> dict[str, Explanation]:
    """Lists the names in the `checks` table.

    Returns:
        What the failure of each means, by name. The keys are typed as in `statuses`.
    """
    return _explanations("CHECKS")


def _explanations(attribute: str) -> dict[str, Explanation]:
    merged: dict[str, Explanation] = {}
    for declared in _declarations(attribute):
        merged.update(declared)
    return merged


def _declarations(attribute: str) -> list[Any]:
    """The value of `attribute` in each module of the catalog that has it."""
    modules = [import_module(f"{__name__}.{module.name}") for module in iter_modules(__path__)]
    return [getattr(module, attribute) for module in modules if hasattr(module, attribute)]
