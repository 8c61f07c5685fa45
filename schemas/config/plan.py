"""The `[plan]` section."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from liftloop.schemas.config.section import Section

# An id such as 17 may be written without quotes.
CampaignId = Annotated[str, Field(coerce_numbers_to_str=True)]


class Plan(Section):
    """How the next tests are picked."""

    tests: int | None = Field(
        None, ge=0, description="At most this many tests a round. Default: 5, if no `budget`."
    )
    budget: float | None = Field(
        None,
        ge=0,
        description=(
            "The most a round's tests may cost, by `[campaigns] test_cost`, or else at 1 each."
        ),
    )
    units_per_test: int | None = Field(
        None,
        ge=4,
        description=(
            "Units in each test. Default: the median week of your experiments, or else 10,000. "
            "For `profit` it is the most, by default an even part of the weekly audience."
        ),
    )
    strategy: Literal["value", "thompson", "ucb", "d-optimal", "random", "profit"] = Field(
        "value",
        description=(
            "`value` picks the tests that most lower the error of `fused`, per unit of cost. "
            "`profit` picks those that earn the most, and is the default with `[decisions]`."
        ),
    )
    must_test: list[CampaignId] = Field(
        [], description="Campaigns that go first in every plan, in this order."
    )
    never_test: list[CampaignId] = Field([], description="Campaigns that are never picked.")
    retest: bool = Field(
        True, description="Whether a campaign that has a usable experiment can be picked again."
    )
    test_weeks: int = Field(
        1,
        ge=1,
        le=520,
        description=(
            "How long a test runs, from its first results. Until then its campaign is not picked, "
            "and later results are not weeks of the campaign."
        ),
    )
    max_wait: int = Field(
        26,
        ge=1,
        description=(
            "After this many weeks without a test or a pick, a campaign queues for the fifth of "
            "the plan's places that is kept for the overdue."
        ),
    )

    @model_validator(mode="after")
    def _lists_agree(self) -> Self:
        in_both = sorted(set(self.must_test) & set(self.never_test))
        if in_both:
            raise ValueError(
                f"campaign {in_both[0]!r} is in both must_test and never_test. Take it out of one."
            )
        return self
