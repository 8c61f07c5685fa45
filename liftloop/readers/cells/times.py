"""Converts between a time zone's clock and instants, for many times at once.

Both are NumPy `datetime64[us]`, and instants are in UTC.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Times = NDArray[np.datetime64]

# Clocks change only at the start of a quarter of an hour, so each quarter is converted once.
_QUARTER = "datetime64[15m]"


def to_instants(clock_times: Times, zone: str) -> Times:
    """The instants at which the zone's clocks show these times.

    A time that is shown twice is its first showing. One that is skipped is an hour later.
    """

    def convert(quarters: pd.DatetimeIndex) -> pd.DatetimeIndex:
        is_first = np.ones(len(quarters), bool)
        local = quarters.tz_localize(zone, ambiguous=is_first, nonexistent=pd.Timedelta(hours=1))
        return local.tz_convert("UTC").tz_localize(None)

    return _by_quarter(clock_times, zone, convert)


def to_clock_times(instants: Times, zone: str) -> Times:
    """What the zone's clocks show at these instants."""

    def convert(quarters: pd.DatetimeIndex) -> pd.DatetimeIndex:
        return quarters.tz_localize("UTC").tz_convert(zone).tz_localize(None)

    return _by_quarter(instants, zone, convert)


def _by_quarter(
    times: Times, zone: str, convert: Callable[[pd.DatetimeIndex], pd.DatetimeIndex]
) -> Times:
    times = times.astype("datetime64[us]")
    if zone == "UTC":
        return times
    quarter_of_time, distinct = pd.factorize(times.astype(_QUARTER).view(np.int64))
    quarters = pd.DatetimeIndex(distinct.view(_QUARTER).astype("datetime64[us]"))
    offsets = (convert(quarters) - quarters).to_numpy("timedelta64[us]")
    return times + offsets[quarter_of_time]
