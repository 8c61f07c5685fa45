"""Puts a round's evidence in money, for the stages `select` and `decide`."""

import pandas as pd

from liftloop.methods.decisions import HoldoutTerms, Prospects
from liftloop.methods.fusion import Fused
from liftloop.methods.fusion.evidence import SIDES
from liftloop.methods.power.sizing import FEWEST_UNITS
from liftloop.schemas.config import Config
from liftloop.schemas.config.root import effects_per_spend
from liftloop.tasks.engine.stage import StageContext
from liftloop.tasks.planning.beliefs import DEFAULT_TESTS

_LEAST_MONEY = 0.25  # an outcome that cannot return this much of the spend is taken for a count


def read_prospects(
    ctx: StageContext, inputs: pd.DataFrame, fused: Fused, ended: pd.Series
) -> Prospects:
    """The weekly profit of the campaigns of `fusion_inputs` that have not `ended`."""
    settings = ctx.config.decisions
    assert settings is not None
    spend = pd.Series(inputs.get("spend"), inputs.index, float).mask(ended)
    if ctx.config.fusion.spend_period == "total":
        spend = spend / inputs["observational.rounds"].fillna(inputs["experiment.rounds"]).fillna(1)
    frame = pd.DataFrame(
        {
            "campaign_id": inputs["campaign_id"],
            "spend": spend,
            "margin": inputs.get("margin") if isinstance(settings.margin, str) else settings.margin,
            "exposed": weekly_count(inputs, "exposed_units"),
            "audience": weekly_count(inputs, "units"),
        }
    )
    returns = ctx.read("returns")
    assert returns is not None  # `fuse` writes it with `fusion_inputs`
    returns = returns[returns["measure"] == "return_on_ad_spend"]
    if settings.margin == 1 and _most_return(ctx.config, inputs, frame).median() < _LEAST_MONEY:
        returns = returns.assign(status=returns["status"].replace("ok", "no_margin"))
    return Prospects.from_frame(fused, frame, returns=returns, better=ctx.config.project.better)


def _most_return(config: Config, inputs: pd.DataFrame, frame: pd.DataFrame) -> pd.Series:
    """Each campaign's return if it had caused all the outcome of its audience, or all its claim."""
    if effects_per_spend(config):
        return inputs["observational.estimate"]
    logs, tests = (
        inputs[f"{side}.baseline"].abs() + inputs[f"{side}.estimate"].abs() for side in SIDES
    )
    return logs.fillna(tests) * frame["audience"] / frame["spend"].where(frame["spend"] > 0)


def holdout_terms(config: Config, inputs: pd.DataFrame) -> HoldoutTerms:
    """The tests that the config allows. They share no unit, so each gets a part of the audience."""
    assert config.decisions is not None
    most_units = config.plan.units_per_test
    audience = weekly_count(inputs, "units").max()
    if most_units is None and audience > 0:
        tests_at_once = (config.plan.tests or DEFAULT_TESTS) * config.plan.test_weeks
        most_units = max(int(audience // tests_at_once), FEWEST_UNITS)
    return HoldoutTerms(
        horizon=config.decisions.horizon,
        test_weeks=config.plan.test_weeks,
        most_units=most_units,
        min_share=config.design.min_share,
        max_holdout=config.design.max_holdout or 0.5,
    )


def fees_of(inputs: pd.DataFrame) -> dict[str, float] | None:
    """Each campaign's `test_cost`, or None if no campaign has one."""
    if "test_cost" not in inputs or inputs["test_cost"].isna().all():
        return None
    return dict(zip(inputs["campaign_id"], inputs["test_cost"], strict=True))


def weekly_count(inputs: pd.DataFrame, count: str) -> pd.Series:
    """A count of units in an average week: that of the logs, or else of the tests."""
    logs, tests = (
        inputs[f"{side}.{count}"] / inputs[f"{side}.rounds"]
        for side in ("observational", "experiment")
    )
    return logs.where(logs > 0, tests)
