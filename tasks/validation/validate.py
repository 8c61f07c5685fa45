"""The `validate` stage: hands each row of the round on clean, or quarantines it with its reason."""

from liftloop.errors import DataError
from liftloop.tasks.engine.stage import StageContext, stage
from liftloop.tasks.shared.faults import write_faults
from liftloop.tasks.validation.account import account_for_rows, refusal_message
from liftloop.tasks.validation.campaign_rows import validate_campaigns
from liftloop.tasks.validation.experiment_rows import validate_experiments
from liftloop.tasks.validation.observation_rows import validate_observations
from liftloop.tasks.validation.study_rows import validate_estimates
from liftloop.tasks.validation.tally import Tally
from liftloop.tasks.validation.weekdays import check_weekdays

# Outputs that remember earlier rounds, and so must outlast a week without rows of their source.
_CARRIED_OUTPUTS = ("arm_names", "estimate_filters")


@stage("validate", version=2)
def validate(ctx: StageContext) -> None:
    """Validates campaigns, logs, tests and estimates, and refuses too many bad rows."""
    problems = screen_sources(ctx)
    if problems:
        raise DataError(refusal_message(ctx.round_id, problems))


def screen_sources(ctx: StageContext) -> list[str]:
    """Writes the stage's outputs, and returns the reasons to stop the round."""
    tallies = _validate_sources(ctx)
    for name in _CARRIED_OUTPUTS:
        if name not in ctx.outputs:
            _carry_forward(ctx, name)
    problems = [account_for_rows(ctx, source, tally) for source, tally in tallies.items()]
    return [problem for problem in problems if problem]


def _validate_sources(ctx: StageContext) -> dict[str, Tally]:
    """Writes the clean rows of each source that has rows, and returns the tallies by source."""
    config = ctx.written_config
    tallies = {}
    faults = check_weekdays(ctx)
    known_campaigns = None
    if config.campaigns and ctx.parts("raw_campaigns"):
        tallies["campaigns"], known_campaigns = validate_campaigns(ctx, config.campaigns)
    if config.observations and config.observations.is_read:
        of_logs, log_faults = validate_observations(ctx, config.observations, known_campaigns)
        tallies |= of_logs
        faults += log_faults
    if config.experiments:
        validated = validate_experiments(ctx, config.experiments, known_campaigns)
        tallies |= validated.tallies
        faults += validated.faults
    write_faults(ctx, "row_faults", faults)
    if config.estimates and ctx.parts("raw_estimates"):
        tallies["estimates"] = validate_estimates(ctx, config.estimates, known_campaigns)
    return tallies


def _carry_forward(ctx: StageContext, name: str) -> None:
    parts = ctx.previous_parts(name)
    if parts:
        ctx.write_parts(name, parts)
