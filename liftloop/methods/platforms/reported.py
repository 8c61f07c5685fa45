"""The days for which a platform has reports.

A day without a row is reported only if a download's title covers it. Rows say so in `quiet_before`
and `quiet_after`: how many such days lie next to their period.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from liftloop.methods.arrays import Codes, Flags

QUIET_COLUMNS = ["quiet_before", "quiet_after"]
_RARELY = 0.25  # of how often the usual weekday is reported


def day_numbers(dates: pd.Series) -> Codes:
    """Dates as counts of days."""
    return np.asarray(pd.to_datetime(dates).to_numpy("datetime64[D]").astype(np.intp))


@dataclass(frozen=True, eq=False)
class ReportedDays:
    """One platform's calendar.

    Attributes:
        days: The numbers of the days that are reported, in order.
        works: By a day's number modulo 7, false if the platform rests on it week after week.
    """

    days: Codes
    works: Flags

    @classmethod
    def of(cls, reports: pd.DataFrame) -> Self:
        """Reads it from rows with a `first_day` and a `last_day`."""
        before, after = reports.reindex(columns=QUIET_COLUMNS).fillna(0).to_numpy(np.intp).T
        first = day_numbers(reports["first_day"]) - before
        last = day_numbers(reports["last_day"]) + after
        origin = first.min()
        length = last.max() - origin + 2
        opened = np.bincount(first - origin, minlength=length)
        closed = np.bincount(last - origin + 1, minlength=length)
        days = origin + np.flatnonzero(np.cumsum(opened - closed))

        seen = np.bincount(days % 7, minlength=7)
        usual = np.median(seen[seen > 0])
        return cls(days, (seen > _RARELY * usual) | (usual < 2))

    def count(self, start: int, end: int) -> int:
        """How many working days are reported from `start` to `end`, both included."""
        return int(np.sum((self.days >= start) & (self.days <= end) & self.works[self.days % 7]))

    def share(self, start: int, end: int) -> float:
        """The share of those working days that are reported."""
        working = self.works[np.arange(start, end + 1) % 7].sum()
        return float(self.count(start, end) / working) if working else 1.0
