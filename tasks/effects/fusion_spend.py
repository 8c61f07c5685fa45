"""What was spent on each campaign in the weeks in which its exposed units were counted.

The output `campaign_spend` carries that to the next round. It has a row for a campaign's `week`,
counted either `in_logs` or in its tests: the weekly `spend`, the `share` of the week to pay for,
and the last week whose rows cover it (`counted_in`). Without a window, past weeks are added up.
"""

import numpy as np
import pandas as pd

from liftloop.schemas.config.built import is_windowed
from liftloop.schemas.rounds import week_number
from liftloop.tasks.engine.stage import StageContext

_CAMPAIGN = ["campaign_id", "in_logs"]


def accumulate_spend(ctx: StageContext, inputs: pd.DataFrame, in_logs: pd.Series) -> pd.Series:
    """Sums each campaign's weekly spend, and writes `campaign_spend`.

    A test's rows can cover weeks to come. Those count at the present spend until they arrive.

    Args:
        ctx: The context of `fuse`.
        inputs: The output `fusion_inputs`.
        in_logs: Whether a campaign's exposed units are counted in the logs, or else in its tests.
    """
    week = week_number(ctx.round_id)
    logged = inputs.loc[inputs["observational.week"] == week, ["campaign_id"]]
    if is_windowed(ctx.config.experiments):
        tested = _closed_windows(ctx, week)
    else:
        tested = _tested_weeks(ctx, inputs, week)
    new = pd.concat([logged.assign(in_logs=True, week=week, share=1.0, spend=np.nan), tested])
    weeks = pd.concat([ctx.previous("campaign_spend"), new.assign(counted_in=week)])
    weeks = weeks[ctx.recency.keeps(week - weeks["counted_in"])]
    weeks = weeks.groupby([*_CAMPAIGN, "week"], as_index=False).max()  # a week is paid for once
    present_spend = weeks["campaign_id"].map(inputs.set_index("campaign_id")["spend"])
    weeks["spend"] = weeks["spend"].where(weeks["week"] < week, present_spend).astype(float)
    if not ctx.recency.window:
        is_past = weeks["week"] < week
        past = _totals(weeks[is_past]).reset_index(name="spend")
        weeks = pd.concat([past.assign(week=0, share=1.0, counted_in=0), weeks[~is_past]])
    ctx.write("campaign_spend", weeks)
    wanted = pd.MultiIndex.from_arrays([inputs["campaign_id"], in_logs])
    return _totals(weeks).reindex(wanted).set_axis(inputs.index)


def _totals(weeks: pd.DataFrame) -> pd.Series:
    """By campaign and source, the spend; NaN if that of any week is unknown."""
    paid = weeks.assign(spend=weeks["spend"] * weeks["share"])
    return paid.groupby(_CAMPAIGN)["spend"].sum(skipna=False)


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
