"""The `[project]` section."""

from zoneinfo import ZoneInfo, available_timezones

from pydantic import Field, field_validator

from liftloop.errors import ConfigError, did_you_mean
from liftloop.schemas.config.section import Section
from liftloop.schemas.rounds import last_complete_round, monday_of


class ProjectSettings(Section):
    """When the project starts, and what its weeks and random draws are based on."""

    start: str = Field(
        description="The first round, such as `2026-W01`. A source with no date belongs to it."
    )
    timezone: str = Field("UTC", description="The IANA time zone whose Mondays start the rounds.")
    seed: int = Field(
        1, description="Every random draw derives from it, with the round, stage and campaign."
    )

    @field_validator("start")
    @classmethod
    def _is_round(cls, value: str) -> str:
        monday_of(value)  # raises if it is not one
        return value

    @field_validator("timezone")
    @classmethod
    def _is_zone(cls, value: str) -> str:
        try:
            ZoneInfo(value)
        except (KeyError, ValueError, OSError):
            hint = did_you_mean(value, sorted(available_timezones()))
            raise ValueError(f"{value!r} is not an IANA time zone.{hint}") from None
        return value


def resolve_range(project: ProjectSettings, first: str | None, last: str | None) -> tuple[str, str]:
    """Fills in and checks a range of rounds.

    Args:
        project: The project's settings.
        first: The first round; by default the project's start.
        last: The last round; by default the last complete week.

    Returns:
        The first and the last round.
    """
    start = project.start
    first = first or start
    last = last or last_complete_round(project.timezone)
    for round_id in (first, last):
        if monday_of(round_id) < monday_of(start):
            raise ConfigError(
                f"{round_id} is before the project's first round, {start}. Ask for a later "
                "round, or move `start` in [project]."
            )
    if last < first:
        raise ConfigError(
            f"The range ends ({last}) before it starts ({first}). Swap --from and --to."
        )
    return first, last
