"""When campaigns run, as far as `[campaigns] start` and `end` say."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from liftloop.readers.cells.times import Times, to_instants
from liftloop.tasks.engine.stage import StageContext
from liftloop.tasks.events.spans import DAY


class Running(NamedTuple):
    """The instants from which and up to which some campaigns run. NaT stands for no limit."""

    start: Times
    end: Times

    def within(self, start: Times, end: Times) -> tuple[Times, Times]:
        """The part of each span in which its campaign runs, which may be of no length."""
        first = np.fmin(np.fmax(start, self.start), end)
        return first, np.fmax(np.fmin(end, self.end), first)


def when_running(ctx: StageContext, campaigns: pa.ChunkedArray) -> Running:
    """Looks up each of these ids. An arm that is estimated apart runs as its test does."""
    encoded = campaigns.combine_chunks().dictionary_encode()
    listed = ctx.read("campaign_rows")
    if listed is None:
        listed = pd.DataFrame(columns=["campaign_id"])
    dates = listed.set_index("campaign_id").reindex(columns=["start", "end"])
    names = encoded.dictionary.to_pylist()
    dates = dates.reindex([name if name in dates.index else name.split(" / ")[0] for name in names])
    limits = []
    for days in (pd.to_datetime(dates["start"]), pd.to_datetime(dates["end"]) + DAY):
        instants = days.to_numpy("datetime64[us]", copy=True)
        known = ~np.isnat(instants)
        instants[known] = to_instants(instants[known], ctx.config.project.timezone)
        limits.append(instants[encoded.indices.to_numpy()])
    return Running(*limits)
