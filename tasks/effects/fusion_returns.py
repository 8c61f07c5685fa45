"""The table `returns`, which the stage `fuse` publishes."""

import numpy as np
import pandas as pd

from liftloop.methods.fusion.joint import EffectCovariance
from liftloop.methods.fusion.portfolio import Increments
from liftloop.methods.fusion.returns import baseline_outcome, relative_lift, scaled
from liftloop.methods.fusion.scale import in_percent
from liftloop.schemas.config import effects_in_percent
from liftloop.schemas.rounds import week_number
from liftloop.tasks.effects.estimand import estimand_of
from liftloop.tasks.effects.portfolio import write_portfolio
from liftloop.tasks.engine.stage import StageContext


def write_returns(
    ctx: StageContext, inputs: pd.DataFrame, effects: pd.DataFrame, covariance: EffectCovariance
) -> None:
    """Publishes the measures of return that the inputs allow.

    Args:
        ctx: The context of `fuse`.
        inputs: The output `fusion_inputs`.
        effects: The fused effects on the fusing scale, row for row with `inputs`.
        covariance: Their covariance.
    """
    if effects_in_percent(ctx.config):
        lifts = in_percent(effects).drop(columns="se")
        measures = {"lift_percent": lifts[effects["estimate"].notna()]}
    else:
        measures = _measures_of_absolute_effects(ctx, inputs, effects, covariance)
    rows = [
        frame.assign(campaign_id=effects["campaign_id"][frame.index], measure=name)
        for name, frame in measures.items()
    ]
    ctx.write("returns", pd.concat(rows))


def _measures_of_absolute_effects(
    ctx: StageContext, inputs: pd.DataFrame, effects: pd.DataFrame, covariance: EffectCovariance
) -> dict[str, pd.DataFrame]:
    baseline = baseline_outcome(inputs, effects, on_exposed=estimand_of(ctx.config) == "exposed")
    # The logs hold a campaign's whole reach. Without them, only its tests' exposed units are known.
    logged_exposed = inputs["observational.exposed_units"]
    in_logs = logged_exposed > 0
    exposed = logged_exposed.where(in_logs, inputs["experiment.exposed_units"])
    measures = {
        "lift_percent": relative_lift(effects, baseline),
        "incremental_total": scaled(effects, exposed),
    }
    spend = pd.Series(np.nan, inputs.index)
    if "spend" in inputs:
        if ctx.config.fusion.spend_period == "total":
            spend = inputs["spend"]
        else:
            latest_week = inputs["observational.week"].where(in_logs, inputs["experiment.week"])
            spend = _accumulate_spend(ctx, inputs, latest_week)
        measures["return_on_ad_spend"] = scaled(effects, exposed / spend)
    totals = measures["incremental_total"].reindex(inputs.index).assign(status=effects["status"])
    increments = Increments(
        totals=totals, exposed=exposed.to_numpy(), spend=spend.to_numpy(), covariance=covariance
    )
    write_portfolio(ctx, inputs, increments)
    return measures


def _accumulate_spend(ctx: StageContext, inputs: pd.DataFrame, latest_week: pd.Series) -> pd.Series:
    """Sums each campaign's weekly spend over the weeks in which its exposed units were counted.

    It also writes `campaign_spend` for the next round: week by week under a window, from which old
    weeks must drop out, and otherwise as totals.

    Args:
        ctx: The context of `fuse`.
        inputs: The output `fusion_inputs`.
        latest_week: The last week in which each campaign's exposed units were counted.
    """
    week = week_number(ctx.round_id)
    recency = ctx.recency
    this_week = inputs.loc[latest_week == week, ["campaign_id", "spend"]].assign(week=week)
    weekly = pd.concat([ctx.previous("campaign_spend"), this_week])
    if recency.window:
        weekly = weekly[recency.keeps(week - weekly["week"])]
    totals = weekly.groupby("campaign_id")["spend"].sum(skipna=False)
    carried = weekly if recency.window else totals.reset_index().assign(week=week)
    ctx.write("campaign_spend", carried)
    return inputs["campaign_id"].map(totals).astype(float)
