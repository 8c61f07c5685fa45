"""The table `returns`, which the stage `fuse` publishes."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from liftloop.methods.fusion.joint import EffectCovariance
from liftloop.methods.fusion.portfolio import Increments
from liftloop.methods.fusion.returns import baseline_outcome, relative_lift, scaled
from liftloop.methods.fusion.scale import in_percent
from liftloop.schemas.config import effects_in_percent
from liftloop.tasks.effects.built_log_flags import flag_built_logs
from liftloop.tasks.effects.estimand import estimand_of
from liftloop.tasks.effects.fusion_spend import read_spend
from liftloop.tasks.effects.own_returns import write_test_returns
from liftloop.tasks.effects.portfolio import write_portfolio
from liftloop.tasks.engine.stage import StageContext


class ExposedEffects(NamedTuple):
    """The effects on the exposed, which totals multiply.

    Attributes:
        effects: The fused ones.
        covariance: Their covariance.
        inputs: What was fused.
    """

    effects: pd.DataFrame
    covariance: EffectCovariance
    inputs: pd.DataFrame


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
    effects, covariance, sides = on_exposed
    claimed = sides["observational.estimate"].where(sides["observational.status"] == "ok")
    effects = flag_built_logs(ctx, effects, "partly_logged")
    measures = {
        "lift_percent": lifts,
        "incremental_total": scaled(effects, exposed),
    }
    spend = pd.Series(np.nan, inputs.index)
    if "spend" in inputs:
        spends = read_spend(ctx, inputs, in_logs)
        spend = spends["total"]
        measures["return_on_ad_spend"] = scaled(effects, exposed / spend)
        write_test_returns(
            ctx, sides.assign(spend=spends["spend"]), exposed / spend, effects["status"]
        )
    totals = measures["incremental_total"].reindex(inputs.index).assign(status=effects["status"])
    increments = Increments(
        totals=totals, exposed=exposed.to_numpy(), spend=spend.to_numpy(), covariance=covariance
    )
    write_portfolio(ctx, inputs, increments, claims=(claimed * exposed).where(in_logs))
    return measures
