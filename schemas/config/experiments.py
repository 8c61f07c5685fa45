"""The `[experiments]` section."""

import datetime
from typing import Literal, Self

from pydantic import Field, field_validator, model_validator

from liftloop.schemas.columns import secondary_column
from liftloop.schemas.config.roles import require_baseline_covariates
from liftloop.schemas.config.source import Column, Source


class Experiments(Source):
    """Randomised tests: one row per unit, test and round."""

    unit: str | None = Field(
        None, description="The column of unit ids. Without it, each row is a unit."
    )
    date: str | None = Field(None, description="The column that dates each row.")
    campaign: str | None = Field(
        None,
        description=(
            "The column of campaign ids. Without it, each arm but the control is a campaign."
        ),
    )
    arm: str = Field(description="The column of arm labels.")
    control: str | int | bool = Field(description="The label of the control arm.")
    treated: list[str | int | bool] = Field(
        [],
        description=(
            "The labels that count as treated, pooled within a campaign. Without it, a campaign's "
            "several treated arms are estimated apart."
        ),
    )
    outcome: str = Field(description="The column of outcomes.")
    missing_outcome: Literal["zero", "drop"] | None = Field(
        None, description="What a missing outcome means. Needed only if some are missing."
    )
    secondary: list[str] = Field([], description="Columns of further outcomes to read out.")
    ratios: dict[str, tuple[str, str]] = Field(
        {}, description='Ratios to read out, by name: `{ order_value = ["revenue", "orders"] }`.'
    )
    covariates: list[str] = Field([], description="Columns measured before assignment.")
    response: str | None = Field(
        None, description="A variable measured after assignment, such as a visit."
    )
    purchase: str | None = Field(
        None, description="The 0/1 column that says who bought, if not all with an outcome."
    )
    cost: str | None = Field(
        None, description="The column with the cost of contacting each unit, in both arms."
    )
    exposed: str | None = Field(None, description="The 0/1 column that says who saw the campaign.")
    stratum: str | None = Field(
        None, description="The column of strata within which arms were assigned."
    )
    probability: str | float | None = Field(
        None,
        description=(
            "The planned chance of being treated rather than a control: one number, or a column "
            "that gives it for the rows of both arms."
        ),
    )
    cluster: str | None = Field(
        None, description="The column of clusters that were assigned as wholes."
    )
    weeks: str | float = Field(
        1, description="The weeks of the campaign that a row covers: a number or a column."
    )
    window_days: int | None = Field(
        None, ge=1, description="The days for which a row's outcome was counted, from its date."
    )
    until: datetime.date | None = Field(
        None, description="Each row runs from its date to the end of this day."
    )
    entered: str | None = Field(
        None, description="For weekly rows, the column with the day on which the unit entered."
    )
    reach: str | float | None = Field(
        None,
        description=(
            "The share of the treated who saw the campaign, where no `exposed` says who: a number "
            "or a column."
        ),
    )

    @field_validator("probability")
    @classmethod
    def _is_a_chance(cls, value: str | float | None) -> str | float | None:
        if isinstance(value, float) and not 0 < value < 1:
            raise ValueError(
                f"{value:g} is not above 0 and below 1. Write 80% as 0.8, or name a column."
            )
        return value

    @field_validator("treated", mode="before")
    @classmethod
    def _one_label_is_a_list(cls, value: object) -> object:
        return [value] if isinstance(value, str | int) else value

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if self.treated and not self.campaign:
            raise ValueError(
                "treated needs campaign. Without that column, each arm but the control is a "
                "campaign."
            )
        if self.control in self.treated:
            raise ValueError(f"{self.control!r} is the control, so it cannot be in treated.")
        if self.campaign == self.arm:
            raise ValueError(
                "campaign and arm name one column. Leave campaign out: each arm is then a campaign."
            )
        require_baseline_covariates(
            self, "outcome", "unit", "arm", "response", "purchase", "exposed", "secondary"
        )
        return self

    def columns(self) -> list[Column]:
        """The columns to read: those that are named, further outcomes and the covariates."""
        columns = [
            *self._column_if_set("unit", "text", role="unit_id"),
            *self._column_if_set("date", "date"),
            *self._column_if_set("campaign", "text", role="campaign_id"),
            *self._column_if_set("arm", "text"),
            *self._column_if_set("outcome", "number"),
            *self._column_if_set("response", "number"),
            *self._column_if_set("purchase", "flag"),
            *self._column_if_set("cost", "number"),
            *self._column_if_set("exposed", "flag"),
            *self._column_if_set("stratum", "text"),
            *self._column_if_set("cluster", "text"),
        ]
        if isinstance(self.probability, str):
            columns += self._column_if_set("probability", "number")
        return columns + self._secondary_columns() + self._feature_columns("covariates")

    def _secondary_columns(self) -> list[Column]:
        """The columns that `ratios` and `secondary` name, each once."""
        key_by_name = {name: "ratios" for pair in self.ratios.values() for name in pair}
        key_by_name |= dict.fromkeys(self.secondary, "secondary")
        return [
            Column(role=secondary_column(name), name=name, kind="number", key=key)
            for name, key in key_by_name.items()
        ]
