"""The `[validation]` section."""

from pydantic import Field

from liftloop.schemas.config.section import Section


class Validation(Section):
    """How many bad rows a round tolerates."""

    max_bad_share: float = Field(
        0.05,
        ge=0,
        le=1,
        description="A round stops if more than this share of a source's rows in it are bad.",
    )
