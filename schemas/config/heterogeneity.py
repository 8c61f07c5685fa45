"""The `[heterogeneity]` section."""

from itertools import pairwise
from typing import Literal

from pydantic import Field, field_validator

from liftloop.schemas.config.section import Section

_MAX_GROUPS = 100


class Heterogeneity(Section):
    """How effects vary with the predicted response. It is on when `[experiments]` names a
    `response`.
    """

    enabled: bool = Field(default=True, description="Set it to false to skip this stage.")
    score: Literal["difference", "treated", "control"] = Field(
        default="difference",
        description=(
            "What units are ordered by: the predicted change in the response, or its prediction "
            "in one arm."
        ),
    )
    model: Literal["linear", "exponential", "polynomial"] = Field(
        default="linear", description="The shape of each arm's mean outcome along the score."
    )
    degree: int = Field(default=2, ge=2, le=5, description="The degree of the `polynomial` model.")
    estimator: Literal["efficient", "moment"] = Field(
        default="efficient",
        description=(
            "`moment` has narrower intervals, but is biased unless the fitted models are right, "
            "and is slow."
        ),
    )
    groups: int | list[float] = Field(
        default=3, description="A number of equal-sized groups, or the scores at which to cut."
    )
    monotone: bool = Field(
        default=False,
        description=(
            "Assume that the campaign stops nobody's 0/1 response, and add the effects on those "
            "who respond only if treated, always and never."
        ),
    )
    repeats: int = Field(
        default=5,
        ge=1,
        description="How often the folds are redrawn. More repeats depend less on the seed.",
    )
    draws: int = Field(default=100, ge=10, description="Bootstrap draws of the `moment` estimator.")
    max_rows: int = Field(
        default=50_000,
        ge=1000,
        description=(
            "The size of the random sample of each campaign's rows, over all rounds, that is kept "
            "and fitted."
        ),
    )

    @field_validator("groups")
    @classmethod
    def _can_be_cut(cls, groups: int | list[float]) -> int | list[float]:
        if isinstance(groups, int):
            is_valid = 1 <= groups <= _MAX_GROUPS
        else:
            is_valid = all(low < high for low, high in pairwise(groups))
        if not is_valid:
            raise ValueError(
                f"must be a number of groups from 1 to {_MAX_GROUPS}, or scores in rising order."
            )
        return groups
