"""The `platform` stage: turns ad platforms' reports into one row per campaign and period."""

from liftloop.errors import DataError
from liftloop.tasks.engine.stage import StageContext, needs, stage
from liftloop.tasks.validation.account import refusal_message
from liftloop.tasks.validation.platform_rows import screen_platforms


@stage("platform", version=2, skip=needs("platform"))
def platform(ctx: StageContext) -> None:
    """Validates the platforms' rows, and refuses those that cannot be summed or compared."""
    problems = screen_platforms(ctx)
    if problems:
        raise DataError(refusal_message(ctx.round_id, problems))
