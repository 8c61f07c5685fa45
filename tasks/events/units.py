"""Looks units up in `unit_rows`, which is sorted by `unit_hash`."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from liftloop.methods.arrays import Flags, Hashes
from liftloop.schemas.columns import covariate_column
from liftloop.tasks.engine.stage import StageContext
from liftloop.tasks.shared.parts import concatenate


class Described(NamedTuple):
    """The covariates that `[units]` gives some rows, by stored name, and which rows it lists."""

    covariates: dict[str, pa.ChunkedArray]
    is_listed: Flags


def describe_units(ctx: StageContext, hashes: Hashes) -> Described:
    """Finds the units with these hashes. One that is not listed has empty covariates."""
    units = ctx.config.units
    names = [covariate_column(name) for name in (units.covariates if units else [])]
    order = np.argsort(hashes)
    sorted_hashes = hashes[order]
    position_in_found = np.full(len(hashes), -1)
    found = [pa.table({name: pa.array([], pa.float64()) for name in names})]
    found_count = 0
    for part in ctx.parts("unit_rows") if names else []:
        rows = ctx.store.get(part, ["unit_hash", *names])
        listed = rows["unit_hash"].to_numpy()
        first = np.searchsorted(sorted_hashes, listed[0], side="left")
        end = np.searchsorted(sorted_hashes, listed[-1], side="right")
        candidates = np.searchsorted(listed, sorted_hashes[first:end])
        is_match = listed[candidates] == sorted_hashes[first:end]
        position_in_found[order[first:end][is_match]] = found_count + np.arange(is_match.sum())
        found.insert(-1, rows.select(names).take(candidates[is_match]))
        found_count += is_match.sum()
    is_listed = position_in_found >= 0
    positions = pa.array(position_in_found, mask=~is_listed)
    covariates = concatenate(found)
    return Described({name: covariates[name].take(positions) for name in names}, is_listed)
