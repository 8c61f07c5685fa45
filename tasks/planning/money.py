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
from liftloop.tasks.shared.campaign_days import weeks_left

_USUAL_SWING = 1.1  # a spend within this factor of the usual one is taken to return the same
_LEAST_MONEY = 0.25  # an outcome that cannot return this much of the spend is taken for a count
_MOST_PAYBACK = 20  # a margin at which the typical campaign earns more is taken for a percentage


def read_prospects(
    ctx: StageContext, inputs: pd.DataFrame, fused: Fused, ended: pd.Series
) -> Prospects:
    """The weekly profit of the campaigns of `fusion_inputs` that have not `ended`."""
    settings = ctx.config.decisions
    assert settings is not None
    spends = ctx.read("weekly_spends")
    spends = (inputs if spends is None else spends).reindex(columns=["spend", "usual_spend"])
    frame = pd.DataFrame(
        {
            "campaign_id": inputs["campaign_id"],
            "spend": spends["spend"].astype(float).mask(ended),
            "margin": inputs.get("margin") if isinstance(settings.margin, str) else settings.margin,
            "exposed": weekly_count(inputs, "exposed_units"),
            "audience": weekly_count(inputs, "units"),
            "weeks_left": weeks_left(ctx, inputs, weeks_ahead=1),
        }
    )
    measures = ctx.read("returns")
    assert measures is not None  # `fuse` writes it with `fusion_inputs`
    returns = inputs[["campaign_id"]].merge(
        measures[measures["measure"] == "return_on_ad_spend"], how="left"
    )
    in_doubt = _is_margin_in_doubt(ctx.config, inputs, frame, returns["estimate"])
    returns["status"] = returns["status"].mask(
        in_doubt & (returns["status"] == "ok"), "margin_in_doubt"
    )
    numbers = ["estimate", "ci_low", "ci_high"]
    returns[numbers] = returns[numbers].mul(_at_present_spend(spends, settings.elasticity), axis=0)
    return Prospects.from_frame(fused, frame, returns=returns, better=ctx.config.project.better)


def _at_present_spend(spends: pd.DataFrame, elasticity: float) -> pd.Series:
    """What turns the return of past weeks into that of the present spend, as returns diminish."""
    ratio = (spends["spend"] / spends["usual_spend"]).astype(float)
    has_changed = (ratio > 0) & (spends["usual_spend"] > 0)
    has_changed &= ~ratio.between(1 / _USUAL_SWING, _USUAL_SWING)
    return ratio.where(has_changed, 1.0) ** (elasticity - 1)


def _is_margin_in_doubt(
    config: Config, inputs: pd.DataFrame, frame: pd.DataFrame, returns: pd.Series
) -> pd.Series:
    """Which margins seem to be 1 for a count of conversions, or a percentage for a share."""
    margin = frame["margin"].astype(float)
    is_count = _most_return(config, inputs, frame).median() < _LEAST_MONEY
    is_percentage = margin * returns.abs().median() > _MOST_PAYBACK
    return ((margin == 1) & is_count) | ((margin > 1) & is_percentage)


def _most_return(config: Config, inputs: pd.DataFrame, frame: pd.DataFrame) -> pd.Series:
    """Each campaign's return if it had caused all the outcome of its audience, or all its claim."""
    if effects_per_spend(config):
        return inputs["observational.estimate"]
    logs, tests = (
        inputs[f"{side}.baseline"].abs() + inputs[f"{side}.estimate"].abs() for side in SIDES
    )
    return logs.fillna(tests) * frame["audience"] / frame["spend"].where(frame["spend"] > 0)


def listed_audience(ctx: StageContext) -> int | None:
    """How many rows the round has of those who can be assigned, if it read any."""
    source = ctx.source("audience") or ctx.source("units")
    return source.rows if source and source.rows else None


def holdout_terms(config: Config, inputs: pd.DataFrame, listed: int | None = None) -> HoldoutTerms:
    """The tests that the config allows. They share no unit, so each gets a part of the audience.

    Args:
        config: The project's settings.
        inputs: The output `fusion_inputs`.
        listed: The size of the audience, if that is listed. By default it is that of a week's rows.
    """
    assert config.decisions is not None
    most_units = config.plan.units_per_test
    audience = listed or weekly_count(inputs, "units").max()
    if most_units is None and audience > 0 and not effects_per_spend(config):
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
