"""Which issued tests go on into the week that a round plans for."""

from liftloop.schemas.manifest import Artifact
from liftloop.schemas.rounds import weeks_between
from liftloop.tasks.engine.stage import StageContext


def running_campaigns(ctx: StageContext) -> set[str]:
    """The campaigns whose tests, issued by earlier rounds, are still running next week."""
    plans = [ctx.store.get(part).to_pylist() for part in _still_running(ctx, "plans")]
    return {test["campaign_id"] for plan in plans for test in plan if test["issued"]}


def running_assignments(ctx: StageContext) -> list[Artifact]:
    """The parts of `assignments` that earlier rounds issued and that still bind next week."""
    return _still_running(ctx, "assignments")


def _still_running(ctx: StageContext, table: str) -> list[Artifact]:
    test_weeks = ctx.config.plan.test_weeks
    if test_weeks == 1:
        return []  # without a look at history, which would tie the stage to every earlier round
    return [
        part
        for issued_in, part in ctx.history_parts(table)
        if weeks_between(issued_in, ctx.round_id) < test_weeks
    ]
