"""The table `returns`, which the stage `fuse` publishes."""

import pandas as pd

from liftloop.methods.fusion.returns import relative_lift, scaled
from liftloop.methods.fusion.scale import in_percent
from liftloop.schemas.rounds import week_number
from liftloop.tasks.effects.estimand import estimand_of
from liftloop.tasks.engine.stage import StageContext


def write_returns(
    ctx: StageContext, inputs: pd.DataFrame, effects: pd.DataFrame, relative: bool
) -> None:
    """Publishes what the inputs allow. `effects` is on the fusing scale, row for row with `inputs`."""
    if relative:
        measures = {
            "lift_percent": in_percent(effects).drop(columns="se")[effects["estimate"].notna()]
        }
    else:
        # The logs hold a campaign's whole reach. Without them, only the units exposed in its tests are known.
        logged = inputs["observational.exposed_units"] > 0
        exposed = inputs["observational.exposed_units"].where(
            logged, inputs["experiment.exposed_units"]
        )
        measures = {
            "lift_percent": relative_lift(
                effects, *_baseline(inputs, effects, estimand_of(ctx.config) == "exposed")
            ),
            "incremental_total": scaled(effects, exposed),
        }
        if "spend" in inputs:
            week = inputs["observational.week"].where(logged, inputs["experiment.week"])
            measures["return_on_ad_spend"] = scaled(effects, exposed / _spend(ctx, inputs, week))
    rows = [
        frame.assign(campaign_id=effects["campaign_id"][frame.index], measure=name)
        for name, frame in measures.items()
    ]
    ctx.write("returns", pd.concat(rows))


def _baseline(
    inputs: pd.DataFrame, effects: pd.DataFrame, on_exposed: bool
) -> tuple[pd.Series, pd.Series, pd.Series]:
    """The outcome without the campaign, its variance, and its covariance with the fused effect."""
    variance = effects["se"] ** 2
    # The logs fix the overall mean, baseline + share × effect. What fusion takes off the effect goes to the baseline.
    share = (
        1.0 if on_exposed else inputs["observational.exposed_units"] / inputs["observational.units"]
    )
    own = inputs["observational.baseline_variance"]
    from_logs = (
        inputs["observational.baseline"]
        + share * (inputs["observational.estimate"] - effects["estimate"]),
        own + share**2 * variance,
        -share * variance,
    )
    # A control arm's error enters the experiment with a minus sign, and the fused effect by the experiment's weight.
    control = inputs["experiment.baseline_variance"]
    weight = (variance / inputs["experiment.variance"]).clip(upper=1)
    from_test = inputs["experiment.baseline"], control, -weight * control
    usable = inputs["experiment.status"] == "ok"
    tested = from_test[0].notna() & (
        from_logs[0].isna() | (inputs["observational.status"] != "ok") & usable
    )
    tested |= usable & (control < from_logs[1])
    first, second, third = (
        test.where(tested, logs) for test, logs in zip(from_test, from_logs, strict=True)
    )
    return first, second, third


def _spend(ctx: StageContext, inputs: pd.DataFrame, latest_week: pd.Series) -> pd.Series:
    """Each campaign's spend over the weeks in which its exposed units were counted."""
    if ctx.config.fusion.spend_period == "total":
        return inputs["spend"]
    week, window = week_number(ctx.round_id), ctx.config.evidence.window
    new = inputs.loc[latest_week == week, ["campaign_id", "spend"]].assign(week=week)
    weeks = pd.concat([ctx.previous("campaign_spend"), new])
    weeks = weeks[weeks["week"] > week - window] if window else weeks
    totals = weeks.groupby("campaign_id")["spend"].sum(skipna=False)
    ctx.write("campaign_spend", weeks if window else totals.reset_index().assign(week=week))
    return inputs["campaign_id"].map(totals).astype(float)
