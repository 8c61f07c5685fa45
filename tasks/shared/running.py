"""Which issued tests go on into the week that a round plans for.

A test lasts the weeks that its plan gave it. They count from its first results, and until it has
any from the week after it was issued.
"""

from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import pyarrow.parquet as pq

from liftloop.schemas.manifest import Artifact
from liftloop.schemas.rounds import week_number, weeks_between
from liftloop.tasks.engine.stage import StageContext

_WEEKS_LOOKED_BACK = 53  # unless tests last longer. It bounds the plans that a round reads.


class _Test(NamedTuple):
    issued_in: str
    campaign: str


def running_campaigns(ctx: StageContext) -> set[str]:
    """The campaigns whose tests, issued by earlier rounds, are still running next week."""
    return {test.campaign for test in _running_tests(ctx)}


def followed_campaigns(ctx: StageContext) -> set[str]:
    """The campaigns whose tests are running next week, or whose `window_days` are still open."""
    experiments = ctx.config.experiments
    window_weeks = experiments.window_weeks if experiments else 0
    return {test.campaign for test in _running_tests(ctx, window_weeks)} | waiting_campaigns(ctx)


def waiting_campaigns(ctx: StageContext) -> set[str]:
    """The campaigns whose tests are built from events, and have units whose windows are open."""
    enrolment = ctx.read("enrolment")
    if enrolment is None:
        return set()
    return set(enrolment["campaign_id"][enrolment["units_waiting"] > 0])


def running_assignments(ctx: StageContext) -> list[Artifact]:
    """The parts of `assigned_units` that earlier rounds issued and that still bind next week."""
    running = _running_tests(ctx)
    if not running:
        return []
    rounds = {test.issued_in for test in running}
    tests = [
        _Test(issued_in, campaign)
        for issued_in, part in ctx.history_parts("assigned_parts")
        if issued_in in rounds
        for campaign in ctx.store.get(part)["campaign_id"].to_pylist()
    ]
    parts = [part for issued_in, part in ctx.history_parts("assigned_units") if issued_in in rounds]
    return [part for test, part in zip(tests, parts, strict=True) if test in running]


def planned_weeks(ctx: StageContext, plan: Artifact) -> dict[str, int]:
    """By campaign, the length of each issued test of a part of `plans`.

    Release 0.1.0 recorded none, so its tests have that of today's config.
    """
    tests = _issued_tests(ctx.store.checked_path(plan))
    return {campaign: weeks or ctx.config.plan.test_weeks for campaign, weeks in tests}


@lru_cache(maxsize=4 * _WEEKS_LOOKED_BACK)
def _issued_tests(plan: Path) -> tuple[tuple[str, int | None], ...]:
    """The campaign and weeks of each issued test in a file, which is named after its content.

    Several stages of every round ask for the same plans.
    """
    with pq.ParquetFile(plan) as file:
        tests = file.read().to_pylist()
    return tuple((test["campaign_id"], test.get("weeks")) for test in tests if test["issued"])


def _running_tests(ctx: StageContext, fewest_weeks: int = 0) -> set[_Test]:
    """The tests that go on next week, if each lasts at least `fewest_weeks`."""
    looked_back = max(_WEEKS_LOOKED_BACK, ctx.config.plan.test_weeks, fewest_weeks)
    running = set()
    for issued_in, part in ctx.history_parts("plans"):
        age = weeks_between(issued_in, ctx.round_id)
        if age < looked_back:
            running |= {
                _Test(issued_in, campaign)
                for campaign, weeks in planned_weeks(ctx, part).items()
                if age < max(weeks, fewest_weeks)
            }
    waves = ctx.read("open_waves")
    if waves is not None:
        next_week = week_number(ctx.round_id) + 1
        started = waves[next_week < waves["started"] + waves["weeks"].clip(fewest_weeks)]
        running |= set(map(_Test, started["issued"], started["campaign_id"]))
    return running
