"""The `[design]` section."""

from typing import Annotated, Literal

from pydantic import Field

from liftloop.schemas.config.section import Section

_MAX_MARKS = 15

# What divides one covariate into subgroups: thresholds of a number, or categories.
SubgroupMarks = (
    Annotated[list[float], Field(min_length=1, max_length=_MAX_MARKS)]
    | Annotated[list[str], Field(min_length=1, max_length=_MAX_MARKS)]
)


class DesignSettings(Section):
    """How planned tests are stratified and assigned."""

    assign: bool = Field(
        default=True,
        description=(
            "Whether to split `[audience]` among the planned tests. Turn it off if you randomise "
            "yourself."
        ),
    )
    randomisation: Literal["block", "simple"] = Field(
        default="block",
        description=(
            "`block` treats a fixed number in each stratum; `simple` tosses a coin for each unit."
        ),
    )
    max_holdout: float | None = Field(
        default=None,
        gt=0,
        lt=1,
        description=(
            "The largest share of any stratum that may be held out. It overrides `min_share`."
        ),
    )
    min_share: float = Field(
        default=0.1,
        gt=0,
        le=0.5,
        description="The smallest share of a stratum that either arm may get.",
    )
    depth: int = Field(
        default=3,
        ge=0,
        le=5,
        description=(
            "The most levels of splits that set treated shares. Above 3 the search is far slower."
        ),
    )
    strata: int = Field(
        default=16,
        ge=1,
        le=256,
        description="Leaves are split further until there are this many strata.",
    )
    subgroups: dict[str, SubgroupMarks] = Field(
        default={},
        description=(
            "Thresholds or categories, by covariate, that form the top of every tree and get "
            'effects of their own, such as `{ recency = [6], channel = ["web"] }`.'
        ),
    )
    pilot_rows: int = Field(
        default=200_000,
        ge=1000,
        description=(
            "The most rows of past experiments kept to learn trees from, over all campaigns."
        ),
    )
