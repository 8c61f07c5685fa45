"""The `[evidence]` section."""

from pydantic import Field

from liftloop.schemas.config.section import Section


class EvidenceSettings(Section):
    """How evidence from earlier rounds counts. By default every round counts by its sample size,
    for ever.
    """

    window: int | None = Field(
        default=None,
        ge=1,
        description=(
            "Use only this many latest weeks, the round's own included. A campaign with no data "
            "in them has no estimate."
        ),
    )
    half_life: float | None = Field(
        default=None,
        gt=0,
        description=(
            "Halve the weight of a campaign's older rounds, against its newer ones, every this "
            "many weeks."
        ),
    )
