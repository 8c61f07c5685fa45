"""The `[retention]` section."""

from pydantic import Field

from liftloop.schemas.config.section import Section


class Retention(Section):
    """How long the store keeps rows of units. By default it keeps them for ever."""

    weeks: int | None = Field(
        default=None,
        ge=1,
        le=5_200,
        description=(
            "Keep unit-level rows and superseded versions for this many latest rounds. Older "
            "rounds keep their results and lineage, and can never be restated."
        ),
    )
