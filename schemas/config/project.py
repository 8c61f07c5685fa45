"""The `[project]` section."""

from datetime import date, datetime
from typing import Literal, Self, get_args
from zoneinfo import ZoneInfo, available_timezones

from pydantic import Field, field_validator, model_validator

from liftloop.errors import ConfigError, did_you_mean
from liftloop.schemas.config.section import Section
from liftloop.schemas.rounds import first_day_of, last_complete_round, monday_of, shift_round

Weekday = Literal["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"]
WEEKDAYS: tuple[str, ...] = get_args(Weekday)


def checked_zone(value: str) -> str:
    """The name of a time zone. Raises ValueError if it is not one."""
    try:
        ZoneInfo(value)
    except (KeyError, ValueError, OSError):
        hint = did_you_mean(value, sorted(available_timezones()))
        raise ValueError(f"{value!r} is not an IANA time zone.{hint}") from None
    return value


class ProjectSettings(Section):
    """When the project starts, what its weeks and random draws are based on, and its aim."""

    start: str = Field(
        description="The first round, such as `2026-W01`. A source with no date belongs to it."
    )
    timezone: str = Field("UTC", description="The IANA time zone whose midnights start the rounds.")
    seed: int = Field(
        1, description="Every random draw derives from it, with the round, stage and campaign."
    )
    week_starts: Weekday = Field(
        "monday",
        description="The first day of a round. The round is named after the ISO week of that day.",
    )
    better: Literal["higher", "lower"] = Field(
        "higher",
        description=(
            "The direction of a good outcome, for every verdict, rule, decision and plan. Effects "
            "and returns keep the outcome's own sign."
        ),
    )
    end: str | None = Field(
        None,
        description=(
            "For data that has ended, the last round. Commands then stop there, and not at the "
            "last complete week, unless they are given a round."
        ),
    )

    @field_validator("start", "end")
    @classmethod
    def _is_round(cls, value: str | None) -> str | None:
        if value is not None:
            monday_of(value)  # raises if it is not one
        return value

    @field_validator("week_starts", mode="before")
    @classmethod
    def _ignores_case(cls, value: object) -> object:
        return value.lower() if isinstance(value, str) else value

    @field_validator("timezone")
    @classmethod
    def _is_zone(cls, value: str) -> str:
        return checked_zone(value)

    @model_validator(mode="after")
    def _ends_after_start(self) -> Self:
        if self.end and self.end < self.start:
            raise ValueError(f"end ({self.end}) is before start ({self.start}). Correct one.")
        return self

    @property
    def sign(self) -> int:
        """What an effect is multiplied by to be a gain: 1, or -1 where lower is better."""
        return 1 if self.better == "higher" else -1

    @property
    def first_weekday(self) -> int:
        """`week_starts` as a number, with 0 for Monday."""
        return WEEKDAYS.index(self.week_starts)

    def first_day(self, round_id: str, weeks_later: int = 0) -> date:
        """The first day of a round, or of the one `weeks_later`."""
        return first_day_of(shift_round(round_id, weeks_later), self.first_weekday)

    def last_round_due(self, at: datetime | None = None) -> str:
        """The latest round that has ended at the instant `at` (default: now), or else `end`."""
        last_complete = last_complete_round(self.timezone, at, self.first_weekday)
        return min(last_complete, self.end or last_complete)


def resolve_range(project: ProjectSettings, first: str | None, last: str | None) -> tuple[str, str]:
    """Fills in and checks a range of rounds.

    Args:
        project: The project's settings.
        first: The first round; by default the project's start.
        last: The last round; by default the last complete week, or the project's end.

    Returns:
        The first and the last round.
    """
    start = project.start
    first = first or start
    last = last or project.last_round_due()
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
