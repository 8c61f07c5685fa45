"""Which issued tests go on into the week that a round plans for."""

from liftloop.schemas.manifest import Artifact
from liftloop.schemas.rounds import weeks_between
from liftloop.tasks.engine.stage import StageContext

_WEEKS_LOOKED_BACK = 53  # unless `test_weeks` is longer. It bounds the plans that a round reads.


def running_campaigns(ctx: StageContext) -> set[str]:
    """The campaigns whose tests, issued by earlier rounds, are still running next week."""
    return {campaign for campaigns in _running_tests(ctx).values() for campaign in campaigns}


def running_assignments(ctx: StageContext) -> list[Artifact]:
    """The parts of `assignments` that earlier rounds issued and that still bind next week."""
    running = _running_tests(ctx)
    if not running:
        return []
    return [part for issued_in, part in ctx.history_parts("assignments") if issued_in in running]


def _running_tests(ctx: StageContext) -> dict[str, list[str]]:
    """The running tests' campaigns, by the round that issued them.

    A test keeps the length that its plan gave it. Release 0.1.0 recorded none, so its tests have
    that of today's config.
    """
    test_weeks = ctx.config.plan.test_weeks
    running: dict[str, list[str]] = {}
    for issued_in, part in ctx.history_parts("plans"):
        age = weeks_between(issued_in, ctx.round_id)
        if age >= max(_WEEKS_LOOKED_BACK, test_weeks):
            continue
        for test in ctx.store.get(part).to_pylist():
            if test["issued"] and age < test.get("weeks", test_weeks):
                running.setdefault(issued_in, []).append(test["campaign_id"])
    return running
