"""The `audience` stage: validates who can be assigned or targeted next."""

from liftloop.errors import DataError
from liftloop.schemas.suites import audience_rules
from liftloop.tasks.engine.stage import StageContext, needs, stage
from liftloop.tasks.validation.account import account_for_rows, refusal_message
from liftloop.tasks.validation.unit_lists import validate_unit_list


@stage("audience", version=1, skip=needs("audience"), only_when_issuing=True)
def audience(ctx: StageContext) -> None:
    """Validates the audience, and refuses the round if too many of its rows are bad."""
    problems = screen_audience(ctx)
    if problems:
        raise DataError(refusal_message(ctx.round_id, problems))


def screen_audience(ctx: StageContext) -> list[str]:
    """Writes `audience_rows`, in the order of the units' hashes.

    Returns:
        The reasons to stop the round.
    """
    section = ctx.config.audience
    if not section or not ctx.parts("raw_audience"):
        return []
    tally = validate_unit_list(ctx, "audience", audience_rules(section), output="audience_rows")
    problem = account_for_rows(ctx, "audience", tally)
    return [problem] if problem else []
