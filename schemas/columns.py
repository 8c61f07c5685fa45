"""How the user's own columns are named in stored rows.

A prefix keeps them apart from liftloop's columns, so a covariate may be called `outcome`. The
prefixes are part of the storage format.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

_COVARIATE_PREFIX = "x."
_SECONDARY_PREFIX = "y."
_VALUE_PREFIX = "value."
_WHERE_PREFIX = "where."

PAST_COVARIATES = ("past_recency", "past_frequency", "past_spend")
"""The user's names for the covariates that are made from a unit's earlier events."""

SPAN_COLUMNS = ("weeks", "days", "reach")
"""What a test's row covers. Rows have all three if `Experiments.has_spans`, and else none."""


def covariate_column(name: str) -> str:
    """The stored column of the covariate, or campaign attribute, that the user calls `name`."""
    return _COVARIATE_PREFIX + name


def covariate_name(column: str) -> str:
    """The user's name for a stored covariate column."""
    return column.removeprefix(_COVARIATE_PREFIX)


def is_covariate(column: str) -> bool:
    """Whether a stored column holds a covariate or a campaign attribute."""
    return column.startswith(_COVARIATE_PREFIX)


def covariate_columns(columns: Iterable[str]) -> list[str]:
    """Those of the stored `columns` that hold covariates, in their order."""
    return [column for column in columns if is_covariate(column)]


def covariates_of(rows: pd.DataFrame) -> pd.DataFrame:
    """The covariates of stored rows, under the user's names."""
    return rows[covariate_columns(rows.columns)].rename(columns=covariate_name)


def secondary_column(name: str) -> str:
    """The stored column of the secondary outcome that the user calls `name`."""
    return _SECONDARY_PREFIX + name


def value_column(name: str) -> str:
    """The ingested column of `[events]` that holds the numbers which the user calls `name`."""
    return _VALUE_PREFIX + name


def amount_column(position: int) -> str:
    """The column of `event_rows` with what each event adds to an outcome. The main one is 0."""
    return f"amount.{position}"


def where_column(name: str) -> str:
    """The ingested column that holds the labels which `where` tests under `name`."""
    return _WHERE_PREFIX + name
