"""Pick the tests to run next."""

import numpy as np
import pandas as pd

from liftloop.errors import did_you_mean
from liftloop.methods.fusion import fuse
from liftloop.methods.seeds import hash_ids
from liftloop.methods.selection import plan_tests
from liftloop.schemas.rounds import monday_of, shift_round, week_number
from liftloop.tasks.effects.fusion_inputs import Check, write_checks
from liftloop.tasks.engine.stage import StageContext, stage
from liftloop.tasks.shared.evidence import as_evidence, without_evidence
from liftloop.tasks.shared.running import running_campaigns

_TESTS, _UNITS = 5, 10_000  # where neither the config nor past experiments say
_DORMANT = 4  # weeks out of the logs after which a campaign with no end date counts as ended
_OVERDUE_EVERY = 5  # picks


@stage("select", version=3, skip=without_evidence, frozen=True)
def select(ctx: StageContext) -> None:
    """Publishes the plan, and for `design` the variance that each of its tests is expected to have."""
    inputs = ctx.read("fusion_inputs")
    if inputs is None:
        return
    settings, ids = ctx.config.plan, inputs["campaign_id"]
    tests = _TESTS if settings.tests is None and settings.budget is None else settings.tests
    weekly_units = (inputs["experiment.units"] / inputs["experiment.rounds"])[
        inputs["experiment.status"] == "ok"
    ]
    units = settings.units_per_test or (
        max(round(weekly_units.median()), 4) if weekly_units.notna().any() else _UNITS
    )

    ended, barred = _barred(ctx, inputs)
    # An ended campaign still teaches the bias model, but no budget moves on its estimate any more.
    weighted = inputs.assign(
        weight=pd.Series(inputs.get("weight", 1.0), inputs.index).mask(ended, 0.0)
    )
    evidence = as_evidence(
        weighted, ctx.read("experiment_covariance"), ctx.config.fusion.knots, units
    )
    since = _waiting_since(ctx, inputs, barred)
    must_test, checks = _must_test(ctx, ids, barred)
    plan = plan_tests(
        fuse(evidence, observational_feature=ctx.config.fusion.observational_feature),
        units_per_test=units,
        tests=tests,
        budget=settings.budget,
        strategy=settings.strategy,
        costs=dict(zip(ids, inputs["test_cost"], strict=True)) if "test_cost" in inputs else None,
        must_test=must_test,
        never_test=list(ids[barred.notna()]),
        running=list(ids[ids.isin(running_campaigns(ctx))]),
        overdue=_overdue(ctx, inputs, since, tests),
        retest=settings.retest,
        seed=ctx.seed(),
    )
    ctx.write("plans", plan.to_pandas().assign(issued=ctx.issuing))
    checks += [
        (name, "plan_lists", False, f"in must_test, but {why}") for name, why in plan.unmet.items()
    ]
    if len(plan.picks):
        ctx.write("planned_variance", plan.picks[["campaign_id", "unit_variance"]])
    elif tests != 0:
        checks.append(
            (None, "plan_has_tests", False, "no campaign is both eligible and affordable")
        )
    since = since.mask(ids.isin(plan.picks["campaign_id"]), week_number(ctx.round_id))
    # An issued stage that gave out rows is frozen, and an empty plan should stay open to a corrected config.
    if len(plan.picks):
        ctx.write("test_waits", pd.DataFrame({"campaign_id": ids, "since": since}))
    write_checks(ctx, checks)


def _barred(ctx: StageContext, inputs: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    """Which campaigns have ended, and why each cannot be tested (null if it can)."""
    settings = ctx.config.plan

    def day(name: str) -> pd.Series:
        moments = pd.to_datetime(pd.Series(inputs.get(name), inputs.index))
        return (
            moments.dt.tz_convert(ctx.config.project.timezone).dt.tz_localize(None)
            if moments.dt.tz
            else moments
        )

    def monday(weeks_on: int) -> pd.Timestamp:
        return pd.Timestamp(monday_of(shift_round(ctx.round_id, weeks_on)))

    def denied(name: str) -> pd.Series:
        return (
            pd.Series(inputs.get(name), inputs.index)
            .astype("boolean")
            .eq(False)
            .fillna(False)
            .astype(bool)
        )

    logged = inputs["observational.week"].where(inputs["observational.elsewhere"] == 0)
    dormant = (
        (logged <= logged.max() - _DORMANT)
        & day("end").isna()
        & ~inputs["campaign_id"].isin(settings.must_test)
    )
    reasons = {
        "it is in never_test": inputs["campaign_id"].isin(settings.never_test),
        "it is no longer in [campaigns]": denied("listed"),
        "it is not eligible": denied("eligible"),
        "it ends before the test would": day("end") < monday(settings.test_weeks),
        "it has not started by next week": day("start") >= monday(2),
        "it has left the logs": dormant,
    }
    barred = pd.Series(np.select(list(reasons.values()), list(reasons), ""), inputs.index)
    return denied("listed") | dormant | (day("end") < monday(1)), barred.mask(barred == "")


def _must_test(
    ctx: StageContext, ids: pd.Series, barred: pd.Series
) -> tuple[list[str], list[Check]]:
    """Those of `must_test` that may be tested. An unknown id is no error, as a later week may bring its campaign."""
    settings, why = ctx.config.plan, dict(zip(ids, barred, strict=True))
    checks: list[Check] = [
        (
            None,
            "plan_lists",
            False,
            f"{key} names {name!r}, which is not a campaign.{did_you_mean(name, why)}",
        )
        for key in ("must_test", "never_test")
        for name in getattr(settings, key)
        if name not in why
    ]
    known = [name for name in settings.must_test if name in why]
    checks += [
        (name, "plan_lists", False, f"in must_test, but {why[name]}")
        for name in known
        if pd.notna(why[name])
    ]
    return [name for name in known if pd.isna(why[name])], checks


def _waiting_since(ctx: StageContext, inputs: pd.DataFrame, barred: pd.Series) -> pd.Series:
    """The week in which each campaign was last tested, picked, or not eligible."""
    since = pd.Series(float(week_number(ctx.round_id)), inputs.index)
    if (waits := ctx.previous("test_waits")) is not None:
        earlier = inputs["campaign_id"].map(waits.set_index("campaign_id")["since"])
        since = earlier.where(barred.isna()).fillna(since)
    return pd.Series(np.fmax(since, inputs["experiment.week"]))


def _overdue(
    ctx: StageContext, inputs: pd.DataFrame, since: pd.Series, tests: int | None
) -> list[str]:
    """Longest waiting first. A plan of under five tests gives its place up only in some weeks, to stay at a fifth."""
    week = week_number(ctx.round_id)
    if tests is not None and week * tests % _OVERDUE_EVERY >= tests:
        return []
    late = inputs[["campaign_id"]].assign(since=since)[week - since >= ctx.config.plan.max_wait]
    late["chance"] = hash_ids(late["campaign_id"], ctx.seed("overdue"))
    return list(late.sort_values(["since", "chance"])["campaign_id"])
