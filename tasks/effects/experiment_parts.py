"""Finds each campaign's rows in a stored part of the tests."""

from itertools import pairwise

import pyarrow as pa
import pyarrow.compute as pc


def campaign_slices(rows: pa.Table) -> list[tuple[str, slice]]:
    """Each campaign with its rows, which are stored next to each other."""
    runs = pc.run_end_encode(rows["campaign_id"].combine_chunks())
    slices = [slice(start, stop) for start, stop in pairwise([0, *runs.run_ends.to_pylist()])]
    return list(zip(runs.values.to_pylist(), slices, strict=True))
