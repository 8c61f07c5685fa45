"""The `[events]` and `[units]` sections."""

from typing import Self

from pydantic import Field, model_validator

from liftloop.schemas.columns import PAST_COVARIATES, value_column, where_column
from liftloop.schemas.config.roles import require_baseline_covariates
from liftloop.schemas.config.section import Section
from liftloop.schemas.config.source import Column, Source

Label = str | int | bool
Where = dict[str, Label | list[Label]]

FEWEST_DAYS_RECALLED = 35  # in which a repeated id is looked for, however short the lookback is
_MOST_LOOKBACK_DAYS = 731


class EventOutcome(Section):
    """A further outcome, made from the same events."""

    value: str | None = Field(
        None, description="The column to sum. Without it, events are counted."
    )
    where: Where = Field(
        {}, description="Conditions that replace or add to those of `[events]`, column by column."
    )
    once: bool = Field(False, description="The outcome is 1 with any such event, and else 0.")

    @model_validator(mode="after")
    def _is_sum_or_flag(self) -> Self:
        if self.once and self.value:
            raise ValueError("once makes a 0/1 outcome, so it cannot go with value. Remove one.")
        return self


class Events(Source):
    """Orders or conversions: any number of rows per unit, from before `start` too."""

    unit: str = Field(description="The column of unit ids.")
    date: str = Field(description="The column with the day or time of each event.")
    value: str | None = Field(
        None, description="The column to sum. Without it, events are counted."
    )
    once: bool = Field(False, description="The outcome is 1 with any event, and else 0.")
    id: str | None = Field(None, description="The column of event ids. A repeated id counts once.")
    where: Where = Field(
        {},
        description=(
            "Count only events whose columns hold these values, or one of a list: "
            '`{ status = ["paid", "refunded"] }`.'
        ),
    )
    outcomes: dict[str, EventOutcome] = Field(
        {},
        max_length=60,
        description=(
            "Further outcomes to read out, by name, each with any of `value`, `where` and `once`: "
            '`{ orders = {}, visited = { where = { type = "visit" }, once = true } }`.'
        ),
    )
    lookback_days: int = Field(
        91,
        ge=0,
        le=_MOST_LOOKBACK_DAYS,
        description=(
            "The days of earlier events that make the covariates `past_recency`, `past_frequency` "
            "and `past_spend`. 0 makes none."
        ),
    )

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if self.once and self.value:
            raise ValueError("once makes a 0/1 outcome, so it cannot go with value. Remove one.")
        if self.outcome_name in self.outcomes:
            raise ValueError(
                f"outcomes names {self.outcome_name!r}, as the main outcome is called. Rename it."
            )
        return self

    @property
    def outcome_name(self) -> str:
        """What results call the main outcome."""
        return self.value or ("converted" if self.once else "events")

    @property
    def definitions(self) -> dict[str, EventOutcome]:
        """Every outcome with all of its conditions, by name. The main one comes first."""
        main = EventOutcome(value=self.value, where=self.where, once=self.once)
        further = {
            name: outcome.model_copy(update={"where": self.where | outcome.where})
            for name, outcome in self.outcomes.items()
        }
        return {self.outcome_name: main} | further

    @property
    def past_covariates(self) -> list[str]:
        """The names of the covariates that earlier events give. Counted events have no spend."""
        if not self.lookback_days:
            return []
        return [name for name in PAST_COVARIATES if self.value or name != "past_spend"]

    def columns(self) -> list[Column]:
        """The columns to read, each once. The date is read as a day and as an instant."""
        outcomes = self.definitions.values()
        summed = dict.fromkeys(outcome.value for outcome in outcomes if outcome.value)
        tested = dict.fromkeys(name for outcome in outcomes for name in outcome.where)
        return [
            *self._column_if_set("unit", "text", role="unit_id"),
            *self._column_if_set("date", "date"),
            *self._column_if_set("date", "time", role="time"),
            *self._column_if_set("id", "id", role="event_id"),
            *(Column(value_column(name), name, kind="number", key="value") for name in summed),
            *(Column(where_column(name), name, kind="text", key="where") for name in tested),
        ]


class Units(Source):
    """Everyone who could have bought, and what was known of them beforehand."""

    unit: str = Field(description="The column of unit ids.")
    date: str | None = Field(
        None,
        description=(
            "The column with the day on which each unit became known, such as that of signing up. "
            "New units then restate no earlier round."
        ),
    )
    covariates: list[str] = Field([], description="Columns that no campaign can have changed.")

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        require_baseline_covariates(self, "unit")
        return self

    def columns(self) -> list[Column]:
        """The columns to read: the id, any date and the covariates."""
        return [
            *self._column_if_set("unit", "text", role="unit_id"),
            *self._column_if_set("date", "date"),
            *self._feature_columns("covariates"),
        ]
