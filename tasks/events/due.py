"""Picks the assigned units that get a row in this round, and says what each row covers.

Each function gives rows with a `start` and an `end`, the `weeks` of the campaign and the `days`
that these stand for, the week in which the unit's window `closes`, and whether it `is_crossed`
between arms. A window's campaign is `live_from` some instant in it. Units whose windows close
after the week `last_closes` are left out.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from liftloop.schemas.config.built import is_one_period
from liftloop.schemas.config.experiments import Experiments
from liftloop.schemas.rounds import week_number
from liftloop.tasks.engine.stage import StageContext
from liftloop.tasks.events.campaign_dates import when_running
from liftloop.tasks.events.cohorts import Cohorts
from liftloop.tasks.events.enrolment import BATCH_ROWS
from liftloop.tasks.events.issued import IssuedTest, load_units
from liftloop.tasks.events.spans import Spans, first_instant
from liftloop.tasks.shared.parts import concatenate
from liftloop.tasks.validation.rows import with_columns, without_columns


def own_rows(
    ctx: StageContext, section: Experiments, cohorts: Cohorts, last_closes: int
) -> Iterator[pa.Table]:
    """The rows of the user's own tests, in batches of whole campaigns."""
    week = week_number(ctx.round_id)
    due = cohorts.index[cohorts.index["closes"].between(week, last_closes)]
    units = due.groupby("campaign_id")["units"].sum()
    for _, batch in units.groupby((units.cumsum() - units) // BATCH_ROWS):
        entries = due[due["campaign_id"].isin(batch.index)]
        rows = concatenate(list(cohorts.rows_of(ctx.store, entries)))
        if section.has_window:
            is_due = (pc.field("closes") >= week) & (pc.field("closes") <= last_closes)
            rows = _whole_windows(ctx, section, rows.filter(is_due))
        else:
            rows = _this_week(ctx, rows)
        is_crossed = np.zeros(len(rows), bool)
        for test, crossed in cohorts.crossed.groupby("test"):
            is_listed = pc.is_in(rows["unit_hash"], pa.array(crossed["unit_hash"]))
            is_crossed |= pc.and_(is_listed, pc.equal(rows["test"], test)).to_numpy()
        if len(rows):
            rows = with_columns(rows, is_crossed=is_crossed)
            yield without_columns(rows, ["test", "arm"])


def issued_rows(
    ctx: StageContext, section: Experiments, tests: list[IssuedTest], last_closes: int
) -> Iterator[pa.Table]:
    """The rows of issued tests, which come newest first, in batches of whole campaigns."""
    project = ctx.config.project
    by_campaign: dict[str, list[pa.Table]] = {}
    for test in tests:
        closes = week_number(test.issued) + test.last_week(section)
        if closes > last_closes or not test.unit_count:  # all its units may have been erased
            continue
        units = load_units(ctx, test)
        for newer in by_campaign.setdefault(test.campaign, []):
            units = units.filter(pc.invert(pc.is_in(units["unit_hash"], newer["unit_hash"])))
        days = test.window_days(section) if section.has_window else 7
        first_day = project.first_day(test.issued, 1 if section.has_window else test.week)
        spans = Spans.of_days(units["unit_hash"].to_numpy(), first_day, days, project.timezone)
        rows = with_columns(
            units,
            start=spans.start,
            end=spans.end,
            live_from=spans.start,
            weeks=np.full(len(units), float(test.weeks if section.has_window else 1)),
            days=spans.days,
            closes=np.full(len(units), closes),
            is_crossed=np.zeros(len(units), bool),
        )
        by_campaign[test.campaign].append(rows)

    batch: list[pa.Table] = []
    for campaign in sorted(by_campaign):
        batch += by_campaign[campaign]
        if sum(map(len, batch)) >= BATCH_ROWS:
            yield concatenate(batch)
            batch = []
    if batch:
        yield concatenate(batch)


def _whole_windows(ctx: StageContext, section: Experiments, rows: pa.Table) -> pa.Table:
    """Each unit's window. Up to `until`, it has those weeks in which the campaign ran."""
    rows = rows.filter(pc.field("start") < pc.field("end"))
    spans = spans_of(ctx, rows)
    days = spans.days
    weeks = np.full(len(rows), float(section.weeks))
    live_from, live_to = when_running(ctx, rows["campaign_id"]).within(spans.start, spans.end)
    if is_one_period(ctx.config.experiments):
        days = np.full(len(rows), 7.0)
    elif section.until and "weeks" not in section.model_fields_set:
        weeks = replace(spans, start=live_from, end=live_to).days / 7
    return with_columns(rows, weeks=weeks, days=days, live_from=live_from)


def _this_week(ctx: StageContext, rows: pa.Table) -> pa.Table:
    """The part of the round in which each unit was assigned and its campaign ran."""
    project = ctx.config.project
    week = Spans.of_days(
        rows["unit_hash"].to_numpy(), project.first_day(ctx.round_id), 7, project.timezone
    )
    assigned_from = np.maximum(rows["start"].to_numpy(), week.start)
    start, end = when_running(ctx, rows["campaign_id"]).within(assigned_from, week.end)
    rows = with_columns(rows, start=start, end=end).filter(start < end)
    days = spans_of(ctx, rows).days
    return with_columns(rows, weeks=days / 7, days=days)


def ended_campaigns(ctx: StageContext, cohorts: Cohorts) -> list[str]:
    """The campaigns of these cohorts that `[campaigns]` says were over before this round."""
    project = ctx.config.project
    names = pa.chunked_array([cohorts.index["campaign_id"].unique().tolist()], pa.string())
    week_start = first_instant(project.first_day(ctx.round_id), project.timezone)
    return list(names.filter(when_running(ctx, names).end <= week_start).to_pylist())


def spans_of(ctx: StageContext, rows: pa.Table) -> Spans:
    """The spans of rows that have a `start` and an `end`."""
    return Spans(
        unit_hash=rows["unit_hash"].to_numpy(),
        start=rows["start"].to_numpy(),
        end=rows["end"].to_numpy(),
        timezone=ctx.config.project.timezone,
    )
