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
        logs: What the evidence that is not randomised is called, in the plural.
        sign: 1 where a higher outcome is better, and -1 where a lower one is.
        has_spend: Whether the config gives the campaigns' spend.
        decides: Whether it has `[decisions]`.
        margin: The margin of all campaigns. None without `[decisions]`, or if each has its own.
        elasticity: The assumed rule of diminishing returns.
        control: What to call the control arm, if tests of units are the only evidence.
        campaigns_are_arms: Whether campaigns are the arms of one test.
        asks_for_tests: Whether the config asks for further tests.
        per_spend: Whether effects are returns on spend, as they are with platforms and studies.
    """

    round_id: str
    outcome: str = "outcome"
    unit: str = "unit"
    percent: bool = False
    weekly: bool = False
    score: str = "Predicted response"
    first_weekday: int = 0
    logs: str = "logs"
    sign: int = 1
    has_spend: bool = False
    decides: bool = False
    margin: float | None = None
    elasticity: float = 0.7
    control: str | None = None
    campaigns_are_arms: bool = False
    asks_for_tests: bool = False
    per_spend: bool = False

    @property
    def change(self) -> str:
        """What an effect on the outcome is called."""
        return f"extra {self.outcome}" if self.sign > 0 else f"change in {self.outcome}"

    @property
    def per(self) -> str:
        """What an effect is counted over."""
        return f"per {self.unit} per week" if self.weekly else f"per {self.unit}"

    @property
    def logs_alone(self) -> str:
        """The title of the estimates that no test has corrected."""
        return f"{self.logs.capitalize()} alone"

    @property
    def logs_corrected(self) -> str:
        """The title of those that other campaigns' tests have corrected."""
        return f"Corrected {self.logs}"

    @property
    def measure(self) -> str:
        """An axis title for effects."""
        if self.percent:
            return "Lift, %"
        return f"{self.change[0].upper()}{self.change[1:]} per {self.unit}"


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
