"""The table `returns`, which the stage `fuse` publishes."""

from typing import NamedTuple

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


class ExposedEffects(NamedTuple):
    """The fused effects on the exposed, which totals multiply, and their covariance."""

    effects: pd.DataFrame
    covariance: EffectCovariance


def write_returns(
    ctx: StageContext, inputs: pd.DataFrame, effects: pd.DataFrame, on_exposed: ExposedEffects
) -> None:
    """Publishes the measures of return that the inputs allow.

    Args:
        ctx: The context of `fuse`.
        inputs: The output `fusion_inputs`.
        effects: The fused effects on the fusing scale, row for row with `inputs`.
        on_exposed: The same on the exposed.
    """
    if effects_in_percent(ctx.config):
        lifts = in_percent(effects).drop(columns="se")
        measures = {"lift_percent": lifts[effects["estimate"].notna()]}
    else:
        measures = _measures_of_absolute_effects(ctx, inputs, effects, on_exposed)
    rows = [
        frame.assign(campaign_id=effects["campaign_id"][frame.index], measure=name)
        for name, frame in measures.items()
    ]
    ctx.write("returns", pd.concat(rows))


def _measures_of_absolute_effects(
    ctx: StageContext, inputs: pd.DataFrame, effects: pd.DataFrame, on_exposed: ExposedEffects
) -> dict[str, pd.DataFrame]:
    baseline = baseline_outcome(inputs, effects, on_exposed=estimand_of(ctx.config) == "exposed")
    # The logs hold a campaign's whole reach. Without them, only its tests' exposed units are known.
    logged_exposed = inputs["observational.exposed_units"]
    in_logs = logged_exposed > 0
    exposed = logged_exposed.where(in_logs, inputs["experiment.exposed_units"])
    lifts = relative_lift(effects, baseline)
    effects, covariance = on_exposed
    measures = {
        "lift_percent": lifts,
        "incremental_total": scaled(effects, exposed),
    }
    spend = pd.Series(np.nan, inputs.index)
    if "spend" in inputs:
        if ctx.config.fusion.spend_period == "total":
            spend = inputs["spend"]
        else:
            spend = _accumulate_spend(ctx, inputs, in_logs)
        measures["return_on_ad_spend"] = scaled(effects, exposed / spend)
    totals = measures["incremental_total"].reindex(inputs.index).assign(status=effects["status"])
    increments = Increments(
        totals=totals, exposed=exposed.to_numpy(), spend=spend.to_numpy(), covariance=covariance
    )
    write_portfolio(ctx, inputs, increments)
    return measures


def _accumulate_spend(ctx: StageContext, inputs: pd.DataFrame, in_logs: pd.Series) -> pd.Series:
    """Sums each campaign's weekly spend over the weeks in which its exposed units were counted.

    It also writes `campaign_spend` for the next round: week by week under a window, from which old
    weeks must drop out, and otherwise as totals.

    Args:
        ctx: The context of `fuse`.
        inputs: The output `fusion_inputs`.
        in_logs: Whether a campaign's exposed units are counted in the logs, or else in its tests.
    """
    week = week_number(ctx.round_id)
    recency = ctx.recency
    earlier = ctx.previous("campaign_spend")
    logged = (inputs["observational.week"] == week).astype(float)
    ahead = logged.where(in_logs, _tested_weeks(ctx, inputs))
    # Rows of tests can cover weeks to come, which later rows must not pay for again.
    paid = pd.Series(0.0, inputs.index)
    if earlier is not None and "paid_until" in earlier:
        paid_until = inputs["campaign_id"].map(earlier.groupby("campaign_id")["paid_until"].max())
        paid = (paid_until - week).clip(lower=0).fillna(0.0).mask(in_logs, 0.0)
    this_week = inputs[["campaign_id"]].assign(
        spend=inputs["spend"] * (ahead - paid), week=week, paid_until=week + ahead
    )
    weekly = pd.concat([earlier, this_week[ahead > paid]])
    if recency.window:
        weekly = weekly[recency.keeps(week - weekly["week"])]
    by_campaign = weekly.groupby("campaign_id")
    totals = by_campaign["spend"].sum(skipna=False)
    merged = totals.to_frame().assign(week=week, paid_until=by_campaign["paid_until"].max())
    carried = weekly if recency.window else merged.reset_index()
    ctx.write("campaign_spend", carried)
    return inputs["campaign_id"].map(totals).astype(float)


def _tested_weeks(ctx: StageContext, inputs: pd.DataFrame) -> pd.Series:
    """For how many weeks, from this one on, each campaign runs in the round's test rows."""
    has_rows = inputs["experiment.week"] == week_number(ctx.round_id)
    spans = ctx.read("test_spans")
    if spans is None:
        return has_rows.astype(float)
    weeks = spans["log_weeks"].where(spans["weeks"] > 0, 0).set_axis(spans["campaign_id"])
    return inputs["campaign_id"].map(weeks).fillna(1.0).where(has_rows, 0.0)
