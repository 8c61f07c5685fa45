"""The `[schedule]` section."""

from datetime import UTC, datetime

from pydantic import Field, field_validator

from liftloop.errors import ParameterError
from liftloop.schemas.config.section import Section

_CRON_FIELDS = 5  # cronsim would also take a sixth, for seconds


class Schedule(Section):
    """When the weekly round runs, how far it looks back, and what it does if it is held up."""

    cron: str = Field(
        "0 6 * * 1",
        description="When to run, in the project's time zone. The default is Monday 06:00.",
    )
    retries: int = Field(
        12,
        ge=0,
        description="How often a scheduled round looks again for data that has not arrived.",
    )
    retry_minutes: float = Field(30, gt=0, description="The pause before each retry.")
    webhook_env: str | None = Field(
        None,
        description=(
            "The environment variable that holds a URL to which a scheduled run that does not "
            "complete is posted as JSON."
        ),
    )
    late_weeks: int | None = Field(
        None,
        ge=0,
        le=5000,
        description=(
            "How many weeks before its round `run` looks for late rows in queries and in S3. By "
            "default it looks at all of them, as `backfill` always does."
        ),
    )

    @field_validator("cron")
    @classmethod
    def _is_cron(cls, value: str) -> str:
        last_slot(value, datetime.now(UTC))  # raises if it is not a schedule
        return value

    @field_validator("webhook_env")
    @classmethod
    def _is_name(cls, value: str | None) -> str | None:
        if value is not None and not value.isidentifier():
            raise ValueError(
                "give the name of an environment variable. The URL is a secret, and stays out of "
                "files."
            )
        return value


def last_slot(cron: str, now: datetime) -> datetime:
    """When a schedule last fired, in the zone of `now`."""
    from cronsim import CronSim, CronSimError

    try:
        if len(cron.split()) != _CRON_FIELDS:
            raise CronSimError("it needs five fields")
        return next(CronSim(cron, now, reverse=True))
    except (CronSimError, StopIteration) as error:
        raise ParameterError(
            f'{cron!r} is not a cron schedule ({error}). Monday at 06:00 is "0 6 * * 1".'
        ) from None
