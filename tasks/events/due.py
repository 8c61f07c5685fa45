"""Picks the assigned units that get a row in this round, and says what each row covers.

Each function gives rows with a `start` and an `end`, the `weeks` of the campaign and the `days`
that these stand for, the week in which the unit's window `closes`, and whether it `is_crossed`
between arms. Units whose windows close after the week `last_closes` are left out.
"""

import datetime
from collections.abc import Iterator

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from liftloop.schemas.config.built import is_one_period
from liftloop.schemas.config.experiments import Experiments
from liftloop.schemas.rounds import week_number
from liftloop.tasks.engine.stage import StageContext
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
        if closes > last_closes:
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
    days = spans_of(ctx, rows).days
    weeks = np.full(len(rows), float(section.weeks))
    if is_one_period(ctx.config.experiments):
        days = np.full(len(rows), 7.0)
    elif section.until and "weeks" not in section.model_fields_set:
        weeks = days / 7
    return with_columns(rows, weeks=weeks, days=days).filter(pc.field("start") < pc.field("end"))


def _this_week(ctx: StageContext, rows: pa.Table) -> pa.Table:
    """The part of the round that lies between each unit's start and its campaign's end."""
    project = ctx.config.project
    week = Spans.of_days(
        rows["unit_hash"].to_numpy(), project.first_day(ctx.round_id), 7, project.timezone
    )
    end = week.end.copy()
    for campaign, last_day in _last_days_of_campaigns(ctx).items():
        is_own = pc.equal(rows["campaign_id"], campaign).to_numpy()
        campaign_end = first_instant(last_day + datetime.timedelta(days=1), project.timezone)
        end[is_own] = np.minimum(end[is_own], campaign_end)
    rows = with_columns(rows, start=np.maximum(rows["start"].to_numpy(), week.start), end=end)
    days = spans_of(ctx, rows).days
    return with_columns(rows, weeks=days / 7, days=days).filter(pc.field("start") < pc.field("end"))


def ended_campaigns(ctx: StageContext) -> list[str]:
    """The campaigns that `[campaigns]` says were over before this round."""
    first_day = ctx.config.project.first_day(ctx.round_id)
    return [name for name, day in _last_days_of_campaigns(ctx).items() if day < first_day]


def _last_days_of_campaigns(ctx: StageContext) -> dict[str, datetime.date]:
    """The `[campaigns] end` of each campaign that ends in this round or before."""
    campaigns = ctx.read("campaign_rows")
    if campaigns is None or "end" not in campaigns:
        return {}
    ends = pd.to_datetime(campaigns.set_index("campaign_id")["end"])
    next_week = pd.Timestamp(ctx.config.project.first_day(ctx.round_id, weeks_later=1))
    return dict(ends[ends < next_week].dt.date)


def spans_of(ctx: StageContext, rows: pa.Table) -> Spans:
    """The spans of rows that have a `start` and an `end`."""
    return Spans(
        unit_hash=rows["unit_hash"].to_numpy(),
        start=rows["start"].to_numpy(),
        end=rows["end"].to_numpy(),
        timezone=ctx.config.project.timezone,
    )
