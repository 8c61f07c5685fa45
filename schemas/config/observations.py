"""The `[observations]` section."""

from typing import ClassVar, Literal, Self

from pydantic import Field, model_validator

from liftloop.schemas.config.roles import require_baseline_covariates
from liftloop.schemas.config.source import Column, Source

# The ingested copy names each 0/1 exposure column by this prefix and its campaign's id.
EXPOSED_PREFIX = "exposed."


class Exposures(Source):
    """A long table of who saw which campaign."""

    unit: str = Field(description="The column of unit ids.")
    campaign: str = Field(description="The column of campaign ids.")
    date: str | None = Field(None, description="The column that dates each exposure.")

    def columns(self) -> list[Column]:
        """The columns to read: the unit, the campaign and any date."""
        return [
            *self._column_if_set("unit", "text", role="unit_id"),
            *self._column_if_set("campaign", "text", role="campaign_id"),
            *self._column_if_set("date", "date"),
        ]


class Observations(Source):
    """The logs: one row per unit and round. With `[events]`, `exposures` alone is enough."""

    may_be_built: ClassVar[bool] = True

    unit: str | None = Field(
        None, description="The column of unit ids. Without it, each row is a unit."
    )
    date: str | None = Field(None, description="The column that dates each row.")
    outcome: str = Field("", description="The column of outcomes. Needed with a path or query.")
    missing_outcome: Literal["zero", "drop"] | None = Field(
        None, description="What a missing outcome means. Unless it is set, such a row is a bad row."
    )
    covariates: list[str] = Field([], description="Columns measured before any exposure.")
    exposures: str | Exposures = Field(
        description=(
            "A pattern for 0/1 columns, such as `ad_*`, where `*` is the campaign id; or a long "
            "table."
        )
    )
    missing_exposure: Literal["zero"] | None = Field(
        None,
        description=(
            "Reads an empty cell in a 0/1 column as not exposed. Unless it is set, such a row is "
            "a bad row."
        ),
    )

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if not self.is_read:
            return self._require_only_exposures()
        if not self.outcome:
            raise ValueError("outcome is missing. Add it.")
        if isinstance(self.exposures, str) and self.exposures.count("*") != 1:
            raise ValueError(
                f"exposures is {self.exposures!r}, but needs one * for the campaign id, as in "
                "'ad_*'."
            )
        if isinstance(self.exposures, Exposures) and not self.unit:
            raise ValueError(
                "a long table of exposures is matched to the logs by unit. Name that column with "
                "unit."
            )
        require_baseline_covariates(self, "outcome", "unit")
        return self

    def _require_only_exposures(self) -> Self:
        if self.model_fields_set != {"exposures"} or isinstance(self.exposures, str):
            raise ValueError(
                "give either path, or both url and query. To build the logs from [events], give "
                "only exposures, as a long table."
            )
        return self

    def columns(self) -> list[Column]:
        """The columns to read. A long table of exposures lists its own."""
        columns = [
            *self._column_if_set("unit", "text", role="unit_id"),
            *self._column_if_set("date", "date"),
            *self._column_if_set("outcome", "number"),
            *self._feature_columns("covariates"),
        ]
        if isinstance(self.exposures, str):
            columns += self._column_if_set("exposures", "flag", role=f"{EXPOSED_PREFIX}*")
        return columns
