"""The `[decisions]` section."""

import re
from typing import Annotated

from pydantic import Field, field_validator

from liftloop.schemas.config.campaigns import Campaigns
from liftloop.schemas.config.section import Section
from liftloop.schemas.config.source import Column


class DecisionSettings(Section):
    """How effects become money. Decisions are on when this section is present."""

    margin: Annotated[float, Field(gt=0, allow_inf_nan=False)] | str = Field(
        default=1.0,
        description=(
            "The profit on one unit of the outcome, before ad spend: a number, or a column of "
            "`[campaigns]`. Where lower is better, it is the profit on a unit that is prevented."
        ),
    )
    horizon: int = Field(
        default=13,
        ge=1,
        le=520,
        description="The weeks for which a test's result is expected to guide the budget.",
    )
    elasticity: float = Field(
        default=0.7,
        gt=0,
        lt=1,
        description=(
            "The assumed rule of diminishing returns: what a campaign adds grows as its spend to "
            "this power."
        ),
    )
    max_change: float = Field(
        default=0.2,
        gt=0,
        lt=1,
        description="The largest share by which the suggested move changes a campaign's spend.",
    )

    @field_validator("margin")
    @classmethod
    def _is_no_percentage(cls, margin: float | str) -> float | str:
        if isinstance(margin, str) and re.fullmatch(r"[\d.,]+ ?%?", margin):
            raise ValueError(f"{margin!r} is text. Write a number with no quotes: 0.4 for 40%.")
        return margin


class CampaignsWithMargin(Campaigns):
    """`[campaigns]` as it is read when `[decisions] margin` names one of its columns."""

    margin: str

    def columns(self) -> list[Column]:
        """Those of `[campaigns]`, and the margin."""
        return [*super().columns(), *self._column_if_set("margin", "number")]
