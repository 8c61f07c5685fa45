"""Finds rows of results that cannot be read week by week, by comparing rounds."""

import math

import numpy as np
import pandas as pd

from liftloop.methods.ramps import day_groups, is_dated_by_purchase
from liftloop.schemas.rounds import week_number
from liftloop.tasks.engine.stage import StageContext
from liftloop.tasks.shared.faults import Fault

_CHANCE = 1e-6
_WEEKS_COMPARED = 13
_LEAST_CHANGE = 0.01  # of the share treated, to matter
_COLUMNS = ["campaign_id", "unit_id", "outcome"]


def non_buyers_once(ctx: StageContext) -> list[Fault]:
    """A fault for each test of summed rows in which only buyers are seen in a second week."""
    earlier = ctx.previous("experiment_rows", _COLUMNS)
    rows = ctx.read("experiment_rows", _COLUMNS)
    if earlier is None or rows is None:
        return []
    buyer_share = (earlier["outcome"] != 0).groupby(earlier["campaign_id"]).mean()
    again = earlier.merge(rows[["campaign_id", "unit_id"]])
    faults = []
    for campaign, outcomes in again.groupby("campaign_id")["outcome"]:
        if outcomes.all() and len(outcomes) * math.log(buyer_share[campaign]) < math.log(_CHANCE):
            detail = (
                f"all {len(outcomes):,} units that also had rows in the round before bought then, "
                f"though only {buyer_share[campaign]:.0%} of all did"
            )
            faults.append(Fault(campaign, "non_buyers_once", "non_buyers_each_week", detail))
    return faults


def changed_shares(ctx: StageContext) -> list[Fault]:
    """A fault for each test with `sizes` whose share treated differs from that of earlier rounds.

    Orders can come a week after their buyer was counted, and then meet the wrong sizes. The output
    `sizes_so_far` carries the units of each arm.
    """
    keys = ["campaign_id", "treated"]
    frames = {False: ctx.previous("sizes_so_far"), True: ctx.read("counted_rows", [*keys, "count"])}
    if all(frame is None for frame in frames.values()):
        return []
    sizes = pd.concat(frames, names=["is_new"]).groupby([*keys, "is_new"])["count"].sum()
    ctx.write("sizes_so_far", sizes.groupby(keys).sum().reset_index())
    faults = []
    for campaign, arms in sizes.reset_index().groupby("campaign_id"):
        count, treated, is_new = (arms[name].to_numpy() for name in ("count", "treated", "is_new"))
        if day_groups(is_new.astype("datetime64[W]"), treated, count=count) is None:
            continue
        before, now = np.bincount(is_new, count * treated) / np.bincount(is_new, count)
        if abs(now - before) > _LEAST_CHANGE:
            detail = f"the share treated went from {before:.0%} in earlier weeks to {now:.0%}"
            faults.append(Fault(campaign, "share_changed", "share_by_day", detail))
    return faults


def dated_by_purchase(ctx: StageContext, counts: list[pd.DataFrame]) -> list[Fault]:
    """A fault for each test whose buyers' rows are in other weeks than its other rows.

    Args:
        ctx: The stage's context. It carries the counts of recent weeks in `buyers_by_week`.
        counts: The round's `units` by `campaign_id`, arm (`treated`) and whether they `bought`.
    """
    week = week_number(ctx.round_id)
    frames = [ctx.previous("buyers_by_week"), *(own.assign(period=week) for own in counts)]
    if all(frame is None for frame in frames):
        return []
    recent = pd.concat(frames, ignore_index=True)
    recent = recent[recent["period"] > week - _WEEKS_COMPARED]
    if recent.empty:
        return []
    ctx.write("buyers_by_week", recent)
    tests = recent.groupby("campaign_id")["period"]
    goes_on = (tests.transform("min") < week) & (tests.transform("max") == week)
    detail = "the arms differ in their buyers over all weeks, and otherwise within each"
    return [
        Fault(campaign, "dated_by_purchase", "weeks_are_of_entry", detail)
        for campaign, own in recent[goes_on].groupby("campaign_id")
        if is_dated_by_purchase(own)
    ]
