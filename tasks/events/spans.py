"""The stretch of time over which each unit's events are counted."""

import datetime
from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow as pa

from liftloop.methods.arrays import Floats, Hashes
from liftloop.readers.cells.times import Times, to_clock_times, to_instants
from liftloop.tasks.engine.stage import StageContext

DAY = np.timedelta64(1, "D")
MICROSECOND = np.timedelta64(1, "us")


@dataclass(frozen=True)
class Spans:
    """From `start` up to but not including `end`, for each of some rows.

    Attributes:
        unit_hash: The row's unit.
        start: An instant.
        end: An instant.
        timezone: The zone whose days and clock the project goes by.
    """

    unit_hash: Hashes
    start: Times
    end: Times
    timezone: str

    @classmethod
    def of_days(cls, unit_hash: Hashes, first_day: datetime.date, days: int, timezone: str) -> Self:
        """The same whole days for every unit. With no `days`, only the past is looked at."""
        start = first_instant(first_day, timezone)
        end = first_instant(first_day + datetime.timedelta(days=days), timezone)
        return cls(
            unit_hash, np.full(len(unit_hash), start), np.full(len(unit_hash), end), timezone
        )

    @property
    def days(self) -> Floats:
        """Each row's length by the clock, so that a week is 7 when clocks change too."""
        clock_start = to_clock_times(self.start, self.timezone)
        return np.asarray((to_clock_times(self.end, self.timezone) - clock_start) / DAY)

    def as_table(self) -> pa.Table:
        """The spans, with the local days on which they start and end."""
        return pa.table(
            {
                "unit_hash": self.unit_hash,
                "start": self.start,
                "end": self.end,
                "start_day": local_days(self.start, self.timezone),
                "end_day": local_days(self.end, self.timezone),
            }
        )


def first_instant(day: datetime.date, timezone: str) -> np.datetime64:
    """The instant at which a local day starts."""
    instant: np.datetime64 = to_instants(np.array([day], "datetime64[D]"), timezone)[0]
    return instant


def local_days(instants: Times, timezone: str) -> Times:
    """The local day of each instant."""
    return to_clock_times(instants, timezone).astype("datetime64[D]")


def last_days(ends: Times, timezone: str) -> Times:
    """The last local day that spans with these ends reach into."""
    return local_days(ends - MICROSECOND, timezone)


def days_later(instants: Times, days: float, timezone: str) -> Times:
    """The instants at which the clock shows the same time, some days later."""
    length = np.timedelta64(datetime.timedelta(days=days))
    return to_instants(to_clock_times(instants, timezone) + length, timezone)


def missing_days(ctx: StageContext) -> Times:
    """The days up to the end of the round whose events seem to be missing, in order."""
    gaps = ctx.read("event_gaps")
    return np.array([] if gaps is None else gaps["day"], "datetime64[D]")
