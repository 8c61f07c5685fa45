"""What the report is made from: a round's tables, and what their numbers are about."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

Row = dict[str, Any]
"""A row of a table, by the names of its columns. A missing value is None."""


@dataclass(frozen=True)
class Subject:
    """The words for a round's numbers.

    Attributes:
        round_id: The round.
        outcome: The name of the main outcome.
        unit: What a unit is called, such as `customer`.
        percent: Whether effects are lifts in percent, not amounts of the outcome.
        weekly: Whether an outcome is known to be a week's.
        score: What the score of `heterogeneity` predicts.
        first_weekday: The day on which the round starts, with 0 for Monday.
    """

    round_id: str
    outcome: str = "outcome"
    unit: str = "unit"
    percent: bool = False
    weekly: bool = False
    score: str = "Predicted response"
    first_weekday: int = 0

    @property
    def measure(self) -> str:
        """An axis title for effects."""
        return "Lift, %" if self.percent else f"Extra {self.outcome} per {self.unit}"


class Tables:
    """Frames by name, read as plain rows. A table that is absent has no rows."""

    def __init__(self, frames: Mapping[str, pd.DataFrame | None]) -> None:
        self._frames = frames

    def rows(
        self, table: str, campaigns: Collection[str] | None = None, **equal: object
    ) -> list[Row]:
        """Reads some rows of a table. Each call gives new dictionaries.

        Args:
            table: The frame's name.
            campaigns: Only the rows of these campaigns. Default: all rows.
            **equal: The value that each of these columns must hold.
        """
        frame = self._frames.get(table)
        if frame is None or frame.empty:
            return []
        if campaigns is not None:
            frame = frame[frame["campaign_id"].isin(list(campaigns))]
        for column, value in equal.items():
            frame = frame[frame[column] == value]
        columns = [_values_or_none(frame[column]) for column in frame]
        names = list(frame)
        return [dict(zip(names, values, strict=True)) for values in zip(*columns, strict=True)]


def grouped(rows: Iterable[Row], column: str = "campaign_id") -> dict[Any, list[Row]]:
    """Rows by their value in a column, in order of first appearance."""
    groups: dict[Any, list[Row]] = {}
    for row in rows:
        groups.setdefault(row[column], []).append(row)
    return groups


def by_campaign(rows: Iterable[Row]) -> dict[str, Row]:
    """The last row of each campaign."""
    return {row["campaign_id"]: row for row in rows}


def _values_or_none(column: pd.Series) -> list[Any]:
    """A column as Python values, with None for what is missing or infinite."""
    present = np.isfinite(column.to_numpy()) if column.dtype == float else column.notna().to_numpy()
    return [
        value if is_present else None
        for value, is_present in zip(column.tolist(), present.tolist(), strict=True)
    ]
