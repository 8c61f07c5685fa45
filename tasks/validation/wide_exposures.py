"""Reads exposures that the logs give as one 0/1 column for each campaign."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from liftloop.errors import DataError, did_you_mean
from liftloop.schemas.checks import Check
from liftloop.schemas.config.observations import EXPOSED_PREFIX, Observations
from liftloop.schemas.manifest import Artifact
from liftloop.tasks.engine.stage import StageContext
from liftloop.tasks.validation.rows import columns_starting_with
from liftloop.warehouse.store import Store

_NO_CAMPAIGN = -1


def find_wide_campaigns(
    ctx: StageContext,
    section: Observations,
    parts: Sequence[Artifact],
    known_campaigns: list[str] | None,
) -> list[str]:
    """Finds the campaigns that ran in this round, and writes the checks on their columns.

    A campaign whose column is wholly empty was not running.

    Args:
        ctx: The stage's context.
        section: The config of the source.
        parts: The parts of `raw_observations`.
        known_campaigns: The ids in `[campaigns]`, or None if any id will do.

    Returns:
        The ids of the known campaigns among them, sorted.
    """
    filled_by_part = [_filled_campaigns(ctx.store, part) for part in parts]
    seen = {campaign for filled in filled_by_part for campaign in filled}
    campaigns = sorted(seen if known_campaigns is None else seen.intersection(known_campaigns))
    unknown = sorted(seen.difference(campaigns))
    if unknown and not campaigns:
        hint = did_you_mean(unknown[0], known_campaigns or [])
        raise DataError(
            f"No column of [observations] exposures = {section.exposures!r} is for a campaign in "
            "[campaigns]: the * must stand for the whole id, and here it stands for "
            f"{unknown[0]!r}.{hint}"
        )
    ctx.write_checks(
        Check(campaign, "known_campaign", passed=False, detail=f"[campaigns] lacks {campaign}")
        for campaign in unknown
    )
    if not section.missing_exposure:
        ctx.write_checks(_absent_column_checks(campaigns, parts, filled_by_part))
    return campaigns


def with_exposure_lists(section: Observations, rows: pa.Table, campaigns: list[str]) -> pa.Table:
    """Replaces the 0/1 columns by `exposures`, the positions in `campaigns` of those a row saw.

    Unless the config says what an empty cell means, this also adds the fact `empty_exposure`: a
    campaign whose cell in the row is empty, if there is one.
    """
    columns = _filled_columns(rows, campaigns)
    rows = rows.drop_columns(columns_starting_with(rows, EXPOSED_PREFIX))
    rows = rows.append_column("exposures", _exposure_lists(columns, len(rows)))
    if not section.missing_exposure:
        rows = rows.append_column("empty_exposure", _empty_exposure(columns, campaigns, len(rows)))
    return rows


def _filled_campaigns(store: Store, part: Artifact) -> set[str]:
    """The campaigns whose column holds a value in this part. Only the file's footer is read."""
    footer = pq.read_metadata(store.checked_path(part))
    filled = set()
    for group_index in range(footer.num_row_groups):
        group = footer.row_group(group_index)
        for column_index in range(group.num_columns):
            column = group.column(column_index)
            name = column.path_in_schema
            if name.startswith(EXPOSED_PREFIX) and column.statistics.null_count < column.num_values:
                filled.add(name.removeprefix(EXPOSED_PREFIX))
    return filled


def _absent_column_checks(
    campaigns: list[str], parts: Sequence[Artifact], filled_by_part: list[set[str]]
) -> list[Check]:
    """Fails `exposure_column` for each campaign whose column is absent or empty in some part."""
    checks = []
    for campaign in campaigns:
        lacking_sizes = [
            part.rows
            for part, filled in zip(parts, filled_by_part, strict=True)
            if campaign not in filled
        ]
        if lacking_sizes:
            detail = f"{sum(lacking_sizes):,} rows lack it, and count as unexposed"
            checks.append(Check(campaign, "exposure_column", passed=False, detail=detail))
    return checks


def _filled_columns(rows: pa.Table, campaigns: list[str]) -> dict[int, pa.ChunkedArray]:
    """The 0/1 columns that hold a value, by the position of their campaign."""
    present = set(rows.column_names)
    columns = {}
    for position, campaign in enumerate(campaigns):
        name = EXPOSED_PREFIX + campaign
        if name in present and rows[name].null_count < len(rows):
            columns[position] = rows[name]
    return columns


def _exposure_lists(columns: dict[int, pa.ChunkedArray], row_count: int) -> pa.ListArray:
    """For each row, the positions of the campaigns that it saw, in rising order."""
    exposed_rows_by_campaign: dict[int, NDArray[np.int32]] = {}
    list_lengths = np.zeros(row_count, np.int32)
    for position, column in columns.items():
        exposed_rows = np.flatnonzero(column.fill_null(False).to_numpy()).astype(np.int32)
        exposed_rows_by_campaign[position] = exposed_rows
        list_lengths[exposed_rows] += 1

    # Arrow keeps all lists end to end in `values`, with row i's starting at `offsets[i]`.
    offsets = np.concatenate([[0], list_lengths.cumsum()]).astype(np.int32)
    values = np.empty(offsets[-1], np.int32)
    next_slot = offsets[:-1].copy()
    for position, exposed_rows in exposed_rows_by_campaign.items():
        values[next_slot[exposed_rows]] = position
        next_slot[exposed_rows] += 1
    return pa.ListArray.from_arrays(offsets, values)


def _empty_exposure(
    columns: dict[int, pa.ChunkedArray], campaigns: list[str], row_count: int
) -> pa.Array:
    """For each row, the last campaign whose cell is empty, or null if none is."""
    positions = np.full(row_count, _NO_CAMPAIGN, np.int32)
    for position, column in columns.items():
        if column.null_count:
            positions[column.is_null().to_numpy()] = position
    indices = pa.array(positions, mask=positions == _NO_CAMPAIGN)
    return pa.array(campaigns, pa.string()).take(indices)
