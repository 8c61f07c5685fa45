"""What was spent on each campaign in the weeks in which its exposed units were counted.

The output `campaign_spend` carries that to the next round. It has a row for a campaign's `week`,
counted either `in_logs` or in its tests: the weekly `spend`, the `share` of the week to pay for,
the `weeks` for which it ran in the logs, and the last week whose rows cover it (`counted_in`).
Without a window, past weeks are added up.
"""

import numpy as np
import pandas as pd

from liftloop.schemas.config.built import is_windowed
from liftloop.schemas.rounds import week_number
from liftloop.tasks.engine.stage import StageContext
from liftloop.tasks.shared.campaign_days import share_of_round

_CAMPAIGN = ["campaign_id", "in_logs"]


def read_spend(ctx: StageContext, inputs: pd.DataFrame, in_logs: pd.Series) -> pd.DataFrame:
    """Works out each campaign's spend, and writes `weekly_spends` for planning.

    Args:
        ctx: The context of `fuse`.
        inputs: The output `fusion_inputs`.
        in_logs: Whether a campaign's exposed units are counted in the logs, or else in its tests.

    Returns:
        Row for row with `inputs`: the `total` that went to the counted units, the present weekly
        `spend`, and the `usual_spend` of a week in the logs.
    """
    sums = _accumulate(ctx, inputs, in_logs)
    total = sums["paid"]
    weekly = inputs["spend"]
    if ctx.config.fusion.spend_period == "total":
        tested_weeks = inputs["experiment.rounds"] - 1 + inputs["experiment.weeks"].fillna(1)
        weeks = sums["weeks"].where(in_logs, tested_weeks)
        total = inputs["spend"]
        weekly = total / weeks.where(weeks > 0, 1.0)
    spends = inputs[["campaign_id"]].assign(
        spend=weekly, usual_spend=(total / sums["weeks"]).where(in_logs)
    )
    ctx.write("weekly_spends", spends)
    return spends.assign(total=total.where(in_logs, total * (ctx.config.fusion.tested_share or 1)))


def _accumulate(ctx: StageContext, inputs: pd.DataFrame, in_logs: pd.Series) -> pd.DataFrame:
    """Sums what was `paid` for each campaign and over how many `weeks`.

    A test's rows can cover weeks to come. Those count at the present spend until they arrive.
    """
    week = week_number(ctx.round_id)
    if is_windowed(ctx.config.experiments):
        tested = _closed_windows(ctx, week)
    else:
        tested = _tested_weeks(ctx, inputs, week)
    new = pd.concat([_logged_week(ctx, inputs, week), tested])
    weeks = pd.concat([ctx.previous("campaign_spend"), new.assign(counted_in=week)])
    weeks = weeks[ctx.recency.keeps(week - weeks["counted_in"])]
    weeks = weeks.groupby([*_CAMPAIGN, "week"], as_index=False).max()  # a week is paid for once
    present_spend = weeks["campaign_id"].map(inputs.set_index("campaign_id")["spend"])
    weeks["spend"] = weeks["spend"].where(weeks["week"] < week, present_spend).astype(float)
    if not ctx.recency.window:
        is_past = weeks["week"] < week
        past = _totals(weeks[is_past]).rename(columns={"paid": "spend"}).reset_index()
        weeks = pd.concat([past.assign(week=0, share=1.0, counted_in=0), weeks[~is_past]])
    ctx.write("campaign_spend", weeks)
    wanted = pd.MultiIndex.from_arrays([inputs["campaign_id"], in_logs])
    return _totals(weeks).reindex(wanted).set_axis(inputs.index)


def _totals(weeks: pd.DataFrame) -> pd.DataFrame:
    """By campaign and source, the `weeks` and what was `paid`: NaN if any week's is unknown."""
    rows = weeks.assign(paid=weeks["spend"] * weeks["share"])
    return rows.groupby(_CAMPAIGN)[["paid", "weeks"]].sum(skipna=False)


def _logged_week(ctx: StageContext, inputs: pd.DataFrame, week: int) -> pd.DataFrame:
    """This week, for the campaigns that the logs show in it or that are known to have paid for it.

    A standing rate is paid only for the days on which a campaign runs.
    """
    running = share_of_round(ctx, inputs)
    is_shown = inputs["observational.week"] == week
    is_counted = is_shown
    if is_shown.any() and _has_own_file(ctx):
        is_counted = is_shown | (inputs["listed"].eq(True) & (inputs["spend"] > 0) & (running > 0))
    weeks = running.where(running > 0, 1.0)  # the logs overrule dates that they contradict
    is_by_week = ctx.config.campaigns is not None and ctx.config.campaigns.has_spend_by_week
    rows = inputs[["campaign_id"]].assign(
        in_logs=True, week=week, weeks=weeks, share=1.0 if is_by_week else weeks, spend=np.nan
    )
    return rows[is_counted]


def _has_own_file(ctx: StageContext) -> bool:
    """Whether the spend is from this very week's file, and not an earlier or undated one."""
    if ctx.config.campaigns is None or not ctx.config.campaigns.has_spend_by_week:
        return False
    source = ctx.source("campaigns")
    return source is not None and any(ctx.round_id in file.path for file in source.files)


def _closed_windows(ctx: StageContext, week: int) -> pd.DataFrame | None:
    """The spend on the built rows of the round, as a past week that no other round shares."""
    closed = ctx.read("closed_spend")
    return None if closed is None else closed.assign(in_logs=False, week=-week, share=1.0)


def _tested_weeks(ctx: StageContext, inputs: pd.DataFrame, week: int) -> pd.DataFrame:
    """The weeks, from this one on, in which each campaign runs in the round's test rows."""
    tested = inputs.loc[inputs["experiment.week"] == week, ["campaign_id"]]
    spans = ctx.read("test_spans", ["campaign_id", "start", "end"])
    if spans is None:
        spans = tested.assign(start=0.0, end=1.0)
    spans = tested.merge(spans, how="left").fillna({"start": 0.0, "end": 1.0})
    rows = spans.loc[spans.index.repeat(np.ceil(spans["end"]).astype(int))]
    ahead = rows.groupby(level=0).cumcount().to_numpy()
    share = np.minimum(rows["end"], ahead + 1) - np.maximum(rows["start"], ahead)
    if ctx.config.campaigns and ctx.config.campaigns.has_spend_by_week:
        share = np.ceil(share)
    return rows[["campaign_id"]].assign(in_logs=False, week=week + ahead, share=share)
