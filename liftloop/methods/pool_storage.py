"""The stored form of a pool: a frame with one row per campaign, its arrays packed into bytes.

The columns' names, and the order and types of what is packed, are part of the storage format.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from liftloop.methods.arrays import Floats
from liftloop.methods.pool_history import Blocks, CampaignHistory
from liftloop.methods.unit_sketches import SAMPLE

# The columns whose bytes are floats, and the dtype with which `np.frombuffer` reads each.
PACKED_FLOATS = {"buckets": "<f4", "sums": "<f8"}

_SAMPLE_DTYPE = "<u8"


class _StoredRow(NamedTuple):
    """One campaign. The fields' names are those of the stored columns."""

    campaign_id: str
    totals: str  # the names of the pool's totals, joined by commas
    blocks: int  # this and the next two are the shape of `buckets`
    series: int
    width: int
    repeats: bool
    looks: int
    sample: bytes
    buckets: bytes
    sums: bytes  # the other arrays of `Blocks`, end to end


def pack_histories(histories: Mapping[str, CampaignHistory], totals: Sequence[str]) -> pd.DataFrame:
    """Packs each campaign's history into a row, in order of id, with the names of its `totals`."""
    rows = [_pack(campaign, histories[campaign], totals) for campaign in sorted(histories)]
    return pd.DataFrame(rows, columns=list(_StoredRow._fields))


def unpack_histories(frame: pd.DataFrame) -> dict[str, CampaignHistory]:
    """The histories that `pack_histories` stored, by campaign."""
    return {row.campaign_id: _unpack(row) for row in frame.itertuples()}


def total_names(frame: pd.DataFrame) -> tuple[str, ...]:
    """The names of the totals of a stored pool, which must have a row."""
    joined = frame["totals"].iloc[0]
    return tuple(name for name in joined.split(",") if name)


def _pack(campaign: str, history: CampaignHistory, totals: Sequence[str]) -> _StoredRow:
    blocks = history.blocks
    block_count, series, width = blocks.buckets.shape
    sums = [getattr(blocks, name).ravel() for name in _sum_shapes(series)]
    sums.append(blocks.totals.ravel())
    return _StoredRow(
        campaign_id=campaign,
        totals=",".join(totals),
        blocks=block_count,
        series=series,
        width=width,
        repeats=history.repeats,
        looks=history.looks,
        sample=history.sample.astype(_SAMPLE_DTYPE).tobytes(),
        buckets=blocks.buckets.astype(PACKED_FLOATS["buckets"]).tobytes(),
        sums=np.concatenate(sums, dtype=PACKED_FLOATS["sums"]).tobytes(),
    )


def _unpack(row: _StoredRow) -> CampaignHistory:
    unread = np.frombuffer(row.sums, PACKED_FLOATS["sums"])
    sums: dict[str, Floats] = {}
    for name, shape in _sum_shapes(row.series).items():
        size = row.blocks * math.prod(shape)
        sums[name] = unread[:size].reshape(row.blocks, *shape)
        unread = unread[size:]
    buckets = np.frombuffer(row.buckets, PACKED_FLOATS["buckets"])
    return CampaignHistory(
        blocks=Blocks(
            **sums,
            buckets=buckets.reshape(row.blocks, row.series, row.width),
            totals=unread.reshape(row.blocks, -1),
        ),
        sample=np.frombuffer(row.sample, _SAMPLE_DTYPE).reshape(2, SAMPLE),
        repeats=bool(row.repeats),
        looks=int(row.looks),
    )


def _sum_shapes(series: int) -> dict[str, tuple[int, ...]]:
    """The arrays in `sums`, in order, with their shapes in one block. The totals fill the rest."""
    return {
        "week": (),
        "weight": (),
        "estimate": (series,),
        "covariance": (series, series),
        "bucket_covariance": (series, series),
        "variance_noise": (series,),
        "largest_df": (series,),
    }
