"""`raw_observations` and `raw_exposures` to `observation_rows`, with each unit's exposures as a short list."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from numpy.typing import NDArray

from liftloop.errors import DataError, did_you_mean
from liftloop.schemas.config.observations import Exposures, Observations
from liftloop.schemas.manifest import Artifact
from liftloop.schemas.suites import exposure_rules, observation_rules
from liftloop.tasks.engine.stage import StageContext
from liftloop.tasks.validation.account import write_checks
from liftloop.tasks.validation.judge import Judge, Tally
from liftloop.tasks.validation.rows import (
    prefixed,
    repeat_facts,
    repeated,
    require_distinct_files,
    with_column,
    with_outcomes,
)
from liftloop.tasks.validation.shuffle import (
    Shuffle,
    partitions_for,
    scratch_folder,
    store_in_halves,
    with_offsets,
    with_unit_ids,
)
from liftloop.warehouse.store import Store

_WIDE = "exposed."
_EXPOSURES_PER_ROW = (
    8  # about this many rows of a long table take the memory of one row of the logs
)


def validate_observations(
    ctx: StageContext, section: Observations, known: list[str] | None
) -> dict[str, Tally]:
    """Writes the clean logs, in the order of their units' hashes. Returns the tallies by source."""
    parts, long_parts = ctx.parts("raw_observations"), ctx.parts("raw_exposures")
    if not parts:
        if long_parts:
            raise DataError(
                f"{ctx.round_id} has exposures, but [observations] path {section.path!r} has no rows for it. "
                "Deliver that week's logs, or remove its exposures."
            )
        return {}
    if not section.unit:
        require_distinct_files(ctx, "observations")
    judge = Judge("observations", ctx.round_id, observation_rules(section), ctx.store)
    tallies = {"observations": Tally()} | ({"exposures": Tally()} if long_parts else {})
    with scratch_folder(ctx.store) as folder:
        shuffle = Shuffle(
            folder, max(partitions_for(parts), partitions_for(long_parts, _EXPOSURES_PER_ROW))
        )
        if isinstance(section.exposures, Exposures):
            spilled = list(ctx.map(partial(_spill_long, ctx.store, shuffle), long_parts))
            seen = set[str]().union(*(ids for _, ids in spilled))
            campaigns = sorted(seen if known is None else seen.intersection(known))
            long_judge = Judge(
                "exposures", ctx.round_id, exposure_rules(section.exposures, known), ctx.store
            )
            long = _LongExposures(long_judge, [name for name, _ in spilled], campaigns)
        else:
            campaigns, long = _wide_campaigns(ctx, section, parts, known), None
        names = list(
            ctx.map(partial(_spill_logs, judge, section, shuffle, campaigns), with_offsets(parts))
        )
        finished = ctx.map(partial(_finish, judge, shuffle, names, long), range(shuffle.partitions))
        for done, (clean, batch) in enumerate(finished, 1):
            ctx.progress(f"logs, part {done} of {shuffle.partitions}")
            if clean:
                ctx.write_parts("observation_rows", clean)
            for source in tallies:
                tallies[source].add(batch[source])
    if tallies["observations"].used:
        ctx.write("exposure_campaigns", pa.table({"campaign_id": pa.array(campaigns, pa.string())}))
    return tallies


def _wide_campaigns(
    ctx: StageContext, section: Observations, parts: Sequence[Artifact], known: list[str] | None
) -> list[str]:
    """The campaigns whose columns hold a value in this round. One that is wholly empty was not running."""
    filled = [_filled_campaigns(ctx.store, part) for part in parts]
    seen = set[str]().union(*filled)
    campaigns = sorted(seen if known is None else seen.intersection(known))
    unknown = sorted(seen.difference(campaigns))
    if unknown and not campaigns:
        raise DataError(
            f"No column of [observations] exposures = {section.exposures!r} is for a campaign in [campaigns]: the * "
            f"must stand for the whole id, and here it stands for {unknown[0]!r}."
            + did_you_mean(unknown[0], known or [])
        )
    write_checks(
        ctx, "known_campaign", [(name, False, f"[campaigns] lacks {name}") for name in unknown]
    )
    gaps = []
    for campaign in [] if section.missing_exposure else campaigns:
        if lacking := [
            part for part, present in zip(parts, filled, strict=True) if campaign not in present
        ]:
            gaps.append(
                (
                    campaign,
                    False,
                    f"{sum(part.rows for part in lacking):,} rows lack it, and count as unexposed",
                )
            )
    write_checks(ctx, "exposure_column", gaps)
    return campaigns


def _filled_campaigns(store: Store, part: Artifact) -> set[str]:
    footer = pq.read_metadata(store.checked_path(part))
    groups = (footer.row_group(index) for index in range(footer.num_row_groups))
    columns = (group.column(index) for group in groups for index in range(group.num_columns))
    return {
        column.path_in_schema.removeprefix(_WIDE)
        for column in columns
        if column.path_in_schema.startswith(_WIDE)
        and column.statistics.null_count < column.num_values
    }


def _spill_long(store: Store, shuffle: Shuffle, part: Artifact) -> tuple[str, set[str]]:
    rows = store.get(part, ["unit_id", "campaign_id", "file", "row", "problem"])
    readable = rows["campaign_id"].filter(rows["problem"].is_null())
    return shuffle.by_unit(rows), set(readable.unique().drop_null().to_pylist())


def _spill_logs(
    judge: Judge,
    section: Observations,
    shuffle: Shuffle,
    campaigns: list[str],
    item: tuple[Artifact, int],
) -> str:
    rows = with_unit_ids(judge.store.get(item[0]), f"observations:{judge.round_id}", item[1])
    if isinstance(section.exposures, str):
        exposures, empty = _listed(rows, campaigns)
        rows = rows.drop_columns(prefixed(rows, _WIDE)).append_column("exposures", exposures)
        if not section.missing_exposure:
            rows = rows.append_column("empty_exposure", empty)
    return shuffle.by_unit(with_outcomes(rows, section.missing_outcome))


def _listed(rows: pa.Table, campaigns: list[str]) -> tuple[pa.Array, pa.Array]:
    """From 0/1 columns: the positions of each row's campaigns, and a campaign whose cell is empty, if there is one."""
    present = set(rows.column_names)
    counts, empty = np.zeros(len(rows), np.int32), np.full(len(rows), -1, np.int32)
    exposed = {}
    for position, campaign in enumerate(campaigns):
        if _WIDE + campaign not in present or (column := rows[_WIDE + campaign]).null_count == len(
            rows
        ):
            continue
        if column.null_count:
            empty[column.is_null().to_numpy()] = position
        exposed[position] = np.flatnonzero(column.fill_null(False).to_numpy()).astype(np.int32)
        counts[exposed[position]] += 1
    offsets = np.concatenate([[0], counts.cumsum()]).astype(np.int32)
    values, free = np.empty(offsets[-1], np.int32), offsets[:-1].copy()
    for position, at in exposed.items():
        values[free[at]] = position
        free[at] += 1
    names = pa.array(campaigns, pa.string()).take(pa.array(empty, mask=empty < 0))
    return pa.ListArray.from_arrays(offsets, values), names


@dataclass(frozen=True)
class _LongExposures:
    judge: Judge
    names: list[str]
    campaigns: list[str]

    def join(
        self, shuffle: Shuffle, partition: int, units: pa.ChunkedArray, rejected: pa.ChunkedArray
    ) -> tuple[pa.Array, Tally]:
        """The positions of the campaigns that each of `units` saw."""
        pairs: NDArray[np.int64] = np.zeros(0, np.int64)
        tally, width = Tally(), max(len(self.campaigns), 1)
        if self.names:
            rows = shuffle.gather(self.names, partition)
            unit = pc.index_in(rows["unit_id"], units).fill_null(-1).to_numpy().astype(np.int64)
            quarantined = (unit < 0) & pc.is_in(rows["unit_id"], rejected).to_numpy()
            facts = {
                "unit_is_absent": (unit < 0) & ~quarantined,
                "unit_is_quarantined": quarantined,
            }
            passed, tally = self.judge(rows, facts)
            campaign = (
                pc.index_in(rows["campaign_id"], pa.array(self.campaigns, pa.string()))
                .fill_null(-1)
                .to_numpy()
            )
            pairs = np.sort(unit[passed] * width + campaign[passed])
            pairs = pairs[np.diff(pairs, prepend=-1) > 0]
        offsets = np.searchsorted(pairs, np.arange(len(units) + 1) * width).astype(np.int32)
        return pa.ListArray.from_arrays(offsets, (pairs % width).astype(np.int32)), tally


def _finish(
    judge: Judge, shuffle: Shuffle, names: list[str], long: _LongExposures | None, partition: int
) -> tuple[list[Artifact], dict[str, Tally]]:
    rows = shuffle.gather(names, partition)
    hashes = rows["unit_hash"].to_numpy()
    passed, tally = judge(rows, repeat_facts(rows, ["unit_id"], repeated(hashes)))
    tallies = {"observations": tally}
    kept = np.flatnonzero(passed)
    columns = ["unit_id", "outcome", *prefixed(rows, "x."), *([] if long else ["exposures"])]
    clean = rows.select(columns).take(kept[np.argsort(hashes[kept])])
    if long:
        rejected = rows["unit_id"].filter(~passed)
        exposures, tallies["exposures"] = long.join(shuffle, partition, clean["unit_id"], rejected)
        clean = with_column(clean, "exposures", exposures)
    return store_in_halves(judge.store, clean), tallies
