"""The `[fusion]` section."""

from typing import Literal

from pydantic import Field

from liftloop.schemas.config.section import Section


class Fusion(Section):
    """How logs and experiments are fused."""

    knots: int = Field(
        0,
        ge=0,
        le=20,
        description=(
            "Interior knots in each numeric attribute's cubic spline. Each needs more tests."
        ),
    )
    observational_feature: bool = Field(
        False,
        description=(
            "Assume that the bias grows with the observational estimate, net of its noise. By "
            "default the tests decide whether it does."
        ),
    )
    spend_period: Literal["week", "total"] = Field(
        "week",
        description=(
            "Whether `[campaigns] spend` is for one week, or for all the weeks with evidence."
        ),
    )
    tested_share: float | None = Field(
        None,
        gt=0,
        le=1,
        description=(
            "For a campaign without logs, the share of its spend in the weeks of its test in "
            "`[experiments]` that went to the treated units: 1 if it reached nobody else. That is "
            "the default, but with `[platform]` it must be said."
        ),
    )
