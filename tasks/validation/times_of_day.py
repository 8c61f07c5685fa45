"""Tells rows that have a time of day from those that have only a day."""

import numpy as np
import pyarrow as pa

from liftloop.methods.arrays import Flags
from liftloop.readers.cells.times import to_instants

# Where more of a file's rows than this are at midnight sharp, those are taken to have no time.
_MOST_AT_MIDNIGHT = 0.2


def is_timed(rows: pa.Table, timezone: str) -> Flags:
    """Marks the ingested rows, with a `date` and a `time`, whose time of day is known."""
    at_midnight = rows["time"].to_numpy() == to_instants(rows["date"].to_numpy(), timezone)
    if not at_midnight.any():
        return np.ones(len(rows), bool)
    files = rows["file"].combine_chunks().dictionary_encode().indices.to_numpy()
    share_at_midnight = np.bincount(files, at_midnight) / np.maximum(np.bincount(files), 1)
    return np.asarray(~at_midnight | (share_at_midnight <= _MOST_AT_MIDNIGHT)[files])
