"""The units of the tests that may be running in a round's week.

They are known from the round's rows, from the assignments just issued, and from the round before.
A campaign has one stored table, with each unit's `hash`, arm, `weight` and `last_week`.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from liftloop.methods.unit_sketches import hash_units
from liftloop.schemas.manifest import Artifact
from liftloop.schemas.rounds import week_number
from liftloop.tasks.effects.experiment_parts import campaign_slices, running_parts, running_spans
from liftloop.tasks.engine.stage import StageContext
from liftloop.tasks.shared.running import planned_weeks
from liftloop.warehouse.store import Store


class _Source(NamedTuple):
    """Stored rows with arms, and by campaign the last week in which those hold."""

    part: Artifact
    last_weeks: dict[str, int]


def open_units(ctx: StageContext) -> dict[str, Artifact]:
    """The stored units of each campaign that has a test.

    A test whose weeks are over stays open for as long as the logs go on showing its holdout.
    """
    week = week_number(ctx.round_id)
    carried = ctx.previous("linked_tests")
    earlier = {}
    if carried is not None:
        parts = ctx.previous_parts("linked_units")
        earlier = dict(zip(carried["campaign_id"], parts, strict=True))

    new: dict[str, list[pa.Table]] = {}
    for found in ctx.map(partial(_units_of, ctx.store), list(_sources(ctx, week))):
        for campaign, table in found.items():
            new.setdefault(campaign, []).append(table)
    for campaign, tables in new.items():
        if campaign in earlier:
            before = ctx.store.get(earlier[campaign])
            tables.insert(0, before.filter(pc.field("last_week") >= week))
        units = pa.concat_tables(tables)
        is_newest = ~pd.Index(units["hash"].to_numpy()).duplicated(keep="last")
        earlier[campaign] = ctx.store.put(units.filter(is_newest))
    return dict(sorted(earlier.items()))


def carry_units(ctx: StageContext, units: dict[str, Artifact], reflected: set[str]) -> None:
    """Hands the tests that may go on to the next round."""
    week = week_number(ctx.round_id)

    def goes_on(part: Artifact) -> bool:
        last_week = pc.max(ctx.store.get(part, ["last_week"])["last_week"]).as_py()
        return last_week is not None and last_week > week  # None if all its units were erased

    kept = {name: part for name, part in units.items() if name in reflected or goes_on(part)}
    if kept:
        ctx.write("linked_tests", pd.DataFrame({"campaign_id": list(kept)}))
        ctx.write_parts("linked_units", kept.values())


def live_rows(rows: pa.Table) -> Iterator[tuple[str, pa.Table]]:
    """Each campaign's rows, less those that only follow purchases after the campaign."""
    if "weeks" in rows.column_names:
        rows = rows.filter(pc.field("weeks") > 0)
    if not rows.num_rows:
        return
    for campaign, own in campaign_slices(rows):
        yield campaign, rows[own]


def _sources(ctx: StageContext, week: int) -> Iterator[_Source]:
    """The assignments of the round before, and then this round's rows, which overrule them."""
    assigned = ctx.previous_parts("assigned_units")
    for plan in ctx.previous_parts("plans") if assigned else []:
        last_weeks = {name: week + weeks - 1 for name, weeks in planned_weeks(ctx, plan).items()}
        yield from (_Source(part, last_weeks) for part in assigned)
    experiments = ctx.config.experiments
    spans = running_spans(ctx) if experiments is not None and experiments.unit else None
    if spans is not None:
        last_weeks = dict(zip(spans["campaign_id"], week + spans["log_weeks"] - 1, strict=True))
        yield from (_Source(part, last_weeks) for part in running_parts(ctx))


def _units_of(store: Store, source: _Source) -> dict[str, pa.Table]:
    tables = {}
    for campaign, rows in live_rows(store.get(source.part)):
        if campaign not in source.last_weeks:
            continue
        treated = rows["treated"].to_numpy().astype(bool)
        weight = np.ones(len(rows))
        if "probability" in rows.column_names:
            chance = rows["probability"].to_numpy()
            weight = np.nan_to_num(1 / np.where(treated, chance, 1 - chance), nan=1.0)
        columns = {
            "hash": hash_units(rows["unit_id"]),
            "treated": treated,
            "weight": weight,
            "last_week": np.full(len(rows), source.last_weeks[campaign], np.int32),
        }
        tables[campaign] = pa.table(columns)
    return tables
