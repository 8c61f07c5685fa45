"""The `[audience]` section."""

from pydantic import Field

from liftloop.schemas.config.source import Column, Source


class Audience(Source):
    """Who can be assigned or targeted next. It holds the experiments' covariates."""

    unit: str = Field(description="The column of unit ids.")
    cost: str | None = Field(None, description="The column with the cost of contacting each unit.")

    def columns(self) -> list[Column]:
        """The columns to read. Ingest adds the covariates of `[experiments]`."""
        return [
            *self._column_if_set("unit", "text", role="unit_id"),
            *self._column_if_set("cost", "number"),
        ]
