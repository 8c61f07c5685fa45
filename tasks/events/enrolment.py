"""Enrols the round's assignments: each unit once, from its first, with what was known before it."""

import datetime
from collections.abc import Iterator

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from liftloop.methods.arrays import Flags
from liftloop.readers.cells.times import Times
from liftloop.schemas.checks import Check
from liftloop.schemas.config.experiments import Experiments
from liftloop.schemas.rounds import week_number
from liftloop.tasks.engine.stage import StageContext
from liftloop.tasks.events.cohorts import NEVER, Cohorts
from liftloop.tasks.events.spans import Spans, days_later, first_instant, last_days, local_days
from liftloop.tasks.events.sums import EventLog, sum_events
from liftloop.tasks.events.units import describe_units
from liftloop.tasks.shared.parts import in_batches, load_parts
from liftloop.tasks.validation.arms import SHARED
from liftloop.tasks.validation.rows import with_column, with_columns, without_columns
from liftloop.tasks.validation.shuffle import unit_hashes

BATCH_ROWS = 2_000_000
_ARM_COLUMNS = ["campaign_id", "test", "arm", "treated", "unit_hash"]
# A table of customers may list only those who went on to buy, and an empty cell would then give
# the outcome away. So its covariates are dropped if it lacks more than this share of a test.
_MOST_UNLISTED = 0.01
# More units than these that change arms, after a test is over, are a new test.
_MOST_SWITCHED = 0.05
_FEWEST_REDRAWN = 10
_FIRST_DAY = np.datetime64("0001-01-01")  # a Monday, from which `week_number` counts


def enrol(ctx: StageContext, section: Experiments, cohorts: Cohorts) -> Cohorts:
    """Adds the units of `assignment_rows` that are new, and notes those that changed arms."""
    events = ctx.config.events
    assert events is not None
    earlier = cohorts
    batches = in_batches(ctx.parts("assignment_rows"), BATCH_ROWS)
    if not batches:
        return cohorts.with_crossed(_crossed_within_round(ctx))
    log = EventLog.open(ctx, events.lookback_days)
    for batch in batches:
        rows = load_parts(ctx.store, batch)
        is_known, crossed = _compare_with_earlier(ctx, earlier, rows)
        returning = _count_returning(rows, is_known, crossed)
        if retested := _retested(ctx, earlier, returning):
            earlier = earlier.without(retested)
            cohorts = cohorts.without(retested)
            is_known, crossed = _compare_with_earlier(ctx, earlier, rows)
        ctx.write_checks(_returning_checks(returning.drop(retested)))
        cohorts = cohorts.with_crossed(crossed)
        rows = rows.filter(~is_known)
        if len(rows):
            rows = _with_covariates(ctx, log, _with_windows(ctx, section, rows))
            cohorts = cohorts.add(ctx.store, rows)
    return cohorts.with_crossed(_crossed_within_round(ctx))


def _count_returning(rows: pa.Table, is_known: Flags, crossed: pd.DataFrame) -> pd.DataFrame:
    """By campaign, the `units` that it has already, and how many of them have `switched` arms."""
    known = rows.select(["campaign_id", "unit_hash"]).filter(is_known).to_pandas()
    switched = known["unit_hash"].isin(crossed["unit_hash"])
    return switched.groupby(known["campaign_id"]).agg(units="size", switched="sum")


def _retested(ctx: StageContext, earlier: Cohorts, returning: pd.DataFrame) -> list[str]:
    """The campaigns whose windows have all closed, and whose units have been drawn afresh."""
    last_closes = earlier.index.groupby("campaign_id")["closes"].max().reindex(returning.index)
    is_redrawn = returning["switched"] > _MOST_SWITCHED * returning["units"]
    is_redrawn &= returning["switched"] >= _FEWEST_REDRAWN
    return list(returning.index[is_redrawn & (last_closes < week_number(ctx.round_id))])


def _returning_checks(returning: pd.DataFrame) -> Iterator[Check]:
    for campaign, units, switched in returning.itertuples():
        detail = f"{units:,} units were assigned before, and count from then"
        if switched:
            detail += f". {switched:,} are now in another arm, and get no further rows"
        yield Check(campaign, "first_assignment", passed=not switched, detail=detail)


def _crossed_within_round(ctx: StageContext) -> pd.DataFrame:
    """The units that validation found in several arms. Their other weeks must not count either."""
    rejected = ctx.read("quarantine", ["source", "reason", "campaign_id", "unit_id"])
    if rejected is None:
        return pd.DataFrame(columns=["test", "unit_hash"])
    crossed = rejected[(rejected["source"] == "experiments") & (rejected["reason"] == "both_arms")]
    hashes = unit_hashes(pa.table({"unit_id": pa.array(crossed["unit_id"], pa.string())}))
    return pd.DataFrame({"test": crossed["campaign_id"].fillna(SHARED), "unit_hash": hashes})


def _compare_with_earlier(
    ctx: StageContext, earlier: Cohorts, rows: pa.Table
) -> tuple[Flags, pd.DataFrame]:
    """Marks the rows of units that their campaign has already, and lists those that switched."""
    new = rows.select(_ARM_COLUMNS).to_pandas()
    index = earlier.index
    same_campaign = index["campaign_id"].isin(new["campaign_id"].unique())
    related = index[same_campaign | index["test"].isin(new["test"].unique())]
    is_known = np.zeros(len(new), bool)
    crossed = [new[["test", "unit_hash"]][:0]]
    for stored in earlier.rows_of(ctx.store, related, _ARM_COLUMNS):
        old = stored.filter(pc.is_in(stored["unit_hash"], rows["unit_hash"])).to_pandas()
        again = new.reset_index().merge(old, on=["campaign_id", "unit_hash"], suffixes=("", "_old"))
        is_known[again["index"]] = True
        # A shared control is a test of its own, so a unit that leaves it is crossed in both.
        switched = again[again["treated"] != again["treated_old"]]
        crossed.append(switched[["test", "unit_hash"]])
        crossed.append(switched[["test_old", "unit_hash"]].rename(columns={"test_old": "test"}))
        arms = pd.concat([old, new[new["unit_hash"].isin(old["unit_hash"])]])
        arms = arms[["test", "unit_hash", "arm"]].drop_duplicates()
        crossed.append(arms.loc[arms.duplicated(["test", "unit_hash"]), ["test", "unit_hash"]])
    return is_known, pd.concat(crossed)


def _with_windows(ctx: StageContext, section: Experiments, rows: pa.Table) -> pa.Table:
    """The rows with their `start`, `end` and `closes`. One with no date starts with the round."""
    project = ctx.config.project
    zone = project.timezone
    if section.date:
        start = rows["time"].to_numpy()
    else:
        start = np.full(len(rows), first_instant(project.first_day(ctx.round_id), zone))
    end: Times = np.full(len(rows), np.datetime64("NaT", "us"))
    closes = np.full(len(rows), NEVER, np.int64)
    if section.has_window:
        if section.until:
            end[:] = first_instant(section.until + datetime.timedelta(days=1), zone)
        else:
            end = days_later(start, section.window_days or 7 * float(section.weeks), zone)
        days_from_first = (last_days(np.maximum(start, end), zone) - _FIRST_DAY).astype(np.int64)
        closes = (days_from_first - project.first_weekday) // 7
    rows = without_columns(rows, ["date", "time"])
    return with_columns(
        rows, start=start, end=end, closes=closes, assigned_on=local_days(start, zone)
    )


def _with_covariates(ctx: StageContext, log: EventLog, rows: pa.Table) -> pa.Table:
    """The rows with the covariates of `[units]` and of their own past."""
    hashes = rows["unit_hash"].to_numpy()
    described = describe_units(ctx, hashes)
    if described.covariates:
        is_trusted = _trusts_units(ctx, rows, described.is_listed)
        for name, values in described.covariates.items():
            rows = with_column(rows, name, pc.if_else(is_trusted, values, None))
    start = rows["start"].to_numpy()
    spans = Spans(hashes, start=start, end=start, timezone=ctx.config.project.timezone)
    for name, past in sum_events(ctx, log, spans, past=True).items():
        rows = with_column(rows, name, past)
    return rows


def _trusts_units(ctx: StageContext, rows: pa.Table, is_listed: Flags) -> Flags:
    """Marks the rows of campaigns whose units `[units]` lists, and fails a check for the others."""
    campaigns = rows["campaign_id"].to_pandas()
    unlisted = pd.Series(~is_listed).groupby(campaigns).agg(["sum", "size"])
    distrusted = unlisted[unlisted["sum"] > _MOST_UNLISTED * unlisted["size"]]
    ctx.write_checks(
        Check(
            str(campaign),
            "units_listed",
            passed=False,
            detail=f"[units] lacks {lacking:,} of {units:,} assigned units, and is not used",
        )
        for campaign, lacking, units in distrusted.itertuples()
    )
    return np.asarray(~campaigns.isin(distrusted.index))
