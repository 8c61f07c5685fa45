"""Tells rows that have a time of day from those that have only a day."""

import numpy as np
import pyarrow as pa

from liftloop.methods.arrays import Flags
from liftloop.readers.cells.times import Times, to_instants

# Where more of a file's rows than this are at midnight sharp, those are taken to have no time.
_MOST_AT_MIDNIGHT = 0.2
_MINUTES_OF_STEPS = (60, 30, 15, 1)


def is_timed(rows: pa.Table, timezone: str) -> Flags:
    """Marks the ingested rows, with a `date` and a `time`, whose time of day is known."""
    at_midnight = rows["time"].to_numpy() == to_instants(rows["date"].to_numpy(), timezone)
    if not at_midnight.any():
        return np.ones(len(rows), bool)
    files = rows["file"].combine_chunks().dictionary_encode().indices.to_numpy()
    share_at_midnight = np.bincount(files, at_midnight) / np.maximum(np.bincount(files), 1)
    return np.asarray(~at_midnight | (share_at_midnight <= _MOST_AT_MIDNIGHT)[files])


def time_step(times: Times, timed: Flags) -> np.timedelta64 | None:
    """To what the times are cut, such as whole hours: 0 if they are exact, None if mostly days."""
    if 2 * timed.sum() <= len(timed):
        return None
    for minutes in _MINUTES_OF_STEPS:
        if (times[timed].astype(f"datetime64[{minutes}m]") == times[timed]).all():
            return np.timedelta64(minutes, "m")
    return np.timedelta64(0, "m")
