"""Pick the tests to run next."""

import numpy as np
import pandas as pd

from liftloop.errors import did_you_mean
from liftloop.methods.decisions import plan_for_profit
from liftloop.methods.platforms.planning import as_studies
from liftloop.methods.seeds import hash_ids
from liftloop.methods.selection import plan_tests
from liftloop.methods.selection.constraints import PICKS_PER_OVERDUE, Constraints
from liftloop.schemas.checks import Check
from liftloop.schemas.config.root import effects_per_spend, why_no_decisions
from liftloop.schemas.manifest import Artifact
from liftloop.schemas.rounds import week_number
from liftloop.tasks.engine.stage import StageContext, stage
from liftloop.tasks.planning.beliefs import DEFAULT_TESTS, fuse_for_planning, usual_test_size
from liftloop.tasks.planning.eligibility import campaign_eligibility
from liftloop.tasks.planning.money import fees_of, holdout_terms, listed_audience, read_prospects
from liftloop.tasks.shared.evidence import without_evidence
from liftloop.tasks.shared.running import followed_campaigns


@stage("select", version=6, skip=without_evidence, frozen=True)
def select(ctx: StageContext) -> None:
    """Publishes the plan, and writes for `design` the variance expected of each of its tests."""
    inputs = ctx.read("fusion_inputs")
    if inputs is None:
        ctx.write_parts("test_waits", _earlier_waits(ctx))
        return
    settings = ctx.config.plan
    ids = inputs["campaign_id"]
    has_limit = settings.tests is not None or settings.budget is not None
    tests = settings.tests if has_limit else DEFAULT_TESTS
    units = settings.units_per_test or usual_test_size(inputs)

    eligibility = campaign_eligibility(ctx, inputs)
    barred = eligibility.why_barred.notna()
    testable = set(ids[~barred])
    fused = fuse_for_planning(ctx, inputs, eligibility.ended, units)
    waiting_since = _waiting_since(ctx, inputs, barred)
    constraints: Constraints = {
        "tests": tests,
        "budget": settings.budget,
        "costs": fees_of(inputs),
        "must_test": [campaign for campaign in settings.must_test if campaign in testable],
        "never_test": list(ids[barred]),
        "running": list(ids[ids.isin(followed_campaigns(ctx))]),
        "overdue": _overdue(ctx, inputs, waiting_since, tests),
        "retest": settings.retest,
    }
    for_profit = settings.strategy == "profit" and not why_no_decisions(ctx.config)
    if for_profit:
        prospects = read_prospects(ctx, inputs, fused, eligibility.ended)
        plan = plan_for_profit(
            prospects, terms=holdout_terms(ctx.config, inputs, listed_audience(ctx)), **constraints
        )
        picks = plan.to_pandas()
    else:
        strategy = "value" if settings.strategy == "profit" else settings.strategy
        plan = plan_tests(
            fused, units_per_test=units, strategy=strategy, seed=ctx.seed(), **constraints
        )
        picks = plan.to_pandas().assign(holdout=np.nan, expected_profit=np.nan)
    if effects_per_spend(ctx.config):
        picks = as_studies(picks, units)
    ctx.write("plans", picks.assign(issued=ctx.issuing, weeks=settings.test_weeks))

    checks = _list_checks(ctx, ids, eligibility.why_barred)
    checks += [_unmet_check(campaign, why) for campaign, why in plan.unmet.items()]
    since = waiting_since.mask(ids.isin(plan.picks["campaign_id"]), week_number(ctx.round_id))
    ctx.write("test_waits", pd.DataFrame({"campaign_id": ids, "since": since}))
    if len(plan.picks):
        ctx.write("planned_variance", plan.picks[["campaign_id", "unit_variance"]])
    elif tests != 0 and not (for_profit and testable):  # that no test pays is no fault
        detail = "no campaign is both eligible and affordable"
        checks.append(Check(None, "plan_has_tests", passed=False, detail=detail))
    ctx.write_checks(checks)


def _waiting_since(ctx: StageContext, inputs: pd.DataFrame, barred: pd.Series) -> pd.Series:
    """The week in which each campaign was last tested, picked, or not eligible."""
    since = pd.Series(float(week_number(ctx.round_id)), inputs.index)
    for part in _earlier_waits(ctx):
        waits = ctx.store.get(part).to_pandas()
        earlier = inputs["campaign_id"].map(waits.set_index("campaign_id")["since"])
        since = earlier.where(~barred).fillna(since)
    return pd.Series(np.fmax(since, inputs["experiment.week"]))


def _earlier_waits(ctx: StageContext) -> list[Artifact]:
    """The latest `test_waits`, as one part or none.

    The round before lacks them if it skipped this stage, or if release 0.1.0 issued an empty plan.
    """
    return ctx.previous_parts("test_waits") or [
        part for _, part in ctx.history_parts("test_waits")[-1:]
    ]


def _overdue(
    ctx: StageContext, inputs: pd.DataFrame, waiting_since: pd.Series, tests: int | None
) -> list[str]:
    """The campaigns that have waited `max_wait` weeks or more, longest waiting first."""
    week = week_number(ctx.round_id)
    if tests is not None and not _has_overdue_place(week, tests):
        return []
    waits = inputs[["campaign_id"]].assign(since=waiting_since)
    overdue = waits[week - waiting_since >= ctx.config.plan.max_wait]
    overdue["tie_break"] = hash_ids(overdue["campaign_id"], ctx.seed("overdue"))
    return list(overdue.sort_values(["since", "tie_break"])["campaign_id"])


def _has_overdue_place(week: int, tests: int) -> bool:
    """Whether this week's plan gives a place to an overdue campaign.

    A plan of under five tests does so only in the weeks in which the running count of tests reaches
    a multiple of five, so that such campaigns stay at a fifth of the picks.
    """
    return (week * tests) % PICKS_PER_OVERDUE < tests


def _list_checks(ctx: StageContext, ids: pd.Series, why_barred: pd.Series) -> list[Check]:
    """Reports unknown ids in the lists of `[plan]`, and barred campaigns in `must_test`.

    An unknown id is no error, as a later week may bring its campaign.
    """
    settings = ctx.config.plan
    why_by_id = dict(zip(ids, why_barred, strict=True))
    checks = []
    for key, names in (("must_test", settings.must_test), ("never_test", settings.never_test)):
        for name in names:
            if name not in why_by_id:
                hint = did_you_mean(name, why_by_id)
                detail = f"{key} names {name!r}, which is not a campaign.{hint}"
                checks.append(Check(None, "plan_lists", passed=False, detail=detail))
    for name in settings.must_test:
        if name in why_by_id and pd.notna(why_by_id[name]):
            checks.append(_unmet_check(name, why_by_id[name]))
    return checks


def _unmet_check(campaign: str, why: str) -> Check:
    return Check(campaign, "plan_lists", passed=False, detail=f"in must_test, but {why}")
