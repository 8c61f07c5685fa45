"""The `validate` stage: every row of the round is either handed on clean or quarantined with its reason."""

from liftloop.errors import DataError
from liftloop.tasks.engine.stage import StageContext, stage
from liftloop.tasks.validation.account import account, refusal
from liftloop.tasks.validation.campaign_rows import validate_campaigns
from liftloop.tasks.validation.experiment_rows import validate_experiments
from liftloop.tasks.validation.observation_rows import validate_observations
from liftloop.tasks.validation.study_rows import validate_estimates

_CARRIED = ("arm_names", "estimate_filters")


@stage("validate", version=1)
def validate(ctx: StageContext) -> None:
    if problems := screen_sources(ctx):
        raise DataError(refusal(ctx.round_id, problems))


def screen_sources(ctx: StageContext) -> list[str]:
    """Writes the stage's outputs, and returns the reasons to stop the round."""
    config, tallies, known = ctx.config, {}, None
    if config.campaigns and ctx.parts("raw_campaigns"):
        tallies["campaigns"], known = validate_campaigns(ctx, config.campaigns)
    if config.observations:
        tallies |= validate_observations(ctx, config.observations, known)
    if config.experiments and ctx.parts("raw_experiments"):
        tallies["experiments"] = validate_experiments(ctx, config.experiments, known)
    if config.estimates and ctx.parts("raw_estimates"):
        tallies["estimates"] = validate_estimates(ctx, config.estimates, known)
    for name in _CARRIED:
        if name not in ctx.outputs and (parts := ctx.previous_parts(name)):
            ctx.write_parts(name, parts)
    return [
        problem for source, tally in tallies.items() if (problem := account(ctx, source, tally))
    ]
