"""Say what to scale, keep, cut or test."""

import pandas as pd

from liftloop.methods import decisions
from liftloop.methods.decisions.words import ALL_SPEND_TESTED
from liftloop.schemas.checks import Check
from liftloop.schemas.config.root import effects_per_spend, why_no_decisions
from liftloop.tasks.engine.stage import StageContext, stage
from liftloop.tasks.planning.beliefs import fuse_for_planning, usual_test_size
from liftloop.tasks.planning.eligibility import campaign_eligibility
from liftloop.tasks.planning.money import fees_of, holdout_terms, listed_audience, read_prospects


@stage("decide", version=2, skip=why_no_decisions)
def decide(ctx: StageContext) -> None:
    """Publishes `decisions`, and `budget_moves` if a move should pay."""
    inputs = ctx.read("fusion_inputs")
    if inputs is None:
        return
    settings = ctx.config.decisions
    assert settings is not None
    ids = inputs["campaign_id"]
    eligibility = campaign_eligibility(ctx, inputs)
    units = ctx.config.plan.units_per_test or usual_test_size(inputs)
    fused = fuse_for_planning(ctx, inputs, eligibility.ended, units)
    prospects = read_prospects(ctx, inputs, fused, eligibility.ended)
    cannot_test = eligibility.why_barred.notna()
    if not ctx.config.plan.retest:
        cannot_test |= inputs["experiment.status"] == "ok"
    found = decisions.decide(
        prospects,
        terms=holdout_terms(ctx.config, inputs, listed_audience(ctx)),
        costs=fees_of(inputs),
        never_test=list(ids[cannot_test]),
        planned=list(ids[_has_paying_test(ctx, ids)]),
        elasticity=settings.elasticity,
        max_change=settings.max_change,
    )
    ctx.publish("decisions", _with_assumption(ctx, inputs, found.campaigns))
    if found.move.moved > 0:
        ctx.publish("budget_moves", found.move.to_pandas())

    is_paused = pd.Series(inputs.get("spend"), inputs.index) == 0
    undecided = ~(ids.isin(found.campaigns["campaign_id"]) | eligibility.ended | is_paused)
    detail = "it lacks a spend, or a margin above zero"
    ctx.write_checks(
        Check(campaign, "spend_known", passed=False, detail=detail) for campaign in ids[undecided]
    )


def _with_assumption(ctx: StageContext, inputs: pd.DataFrame, rows: pd.DataFrame) -> pd.DataFrame:
    """Says in the reason where nothing shows that a campaign's tests had all of its spend."""
    if effects_per_spend(ctx.config) or ctx.config.fusion.tested_share:
        return rows
    only_tested = inputs["campaign_id"][~(inputs["observational.exposed_units"] > 0)]
    applies = rows["campaign_id"].isin(only_tested) & (rows["status"] == "ok")
    return rows.assign(reason=rows["reason"].mask(applies, rows["reason"] + f" {ALL_SPEND_TESTED}"))


def _has_paying_test(ctx: StageContext, ids: pd.Series) -> pd.Series:
    plans = ctx.read("plans")
    if plans is None or "expected_profit" not in plans:  # as in those that release 0.1.0 issued
        return pd.Series(False, ids.index)
    return ids.isin(plans["campaign_id"][plans["expected_profit"] > 0])
