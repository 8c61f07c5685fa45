"""The `[observations]` section."""

from typing import Literal, Self

from pydantic import Field, model_validator

from liftloop.schemas.config.roles import require_baseline
from liftloop.schemas.config.source import Column, Source


class Exposures(Source):
    """A long table of who saw which campaign."""

    unit: str = Field(description="The column of unit ids.")
    campaign: str = Field(description="The column of campaign ids.")
    date: str | None = Field(None, description="The column that dates each exposure.")

    def columns(self) -> list[Column]:
        return self._named(
            unit_id=("unit", "text"), campaign_id=("campaign", "text"), date=("date", "date")
        )


class Observations(Source):
    """The logs: one row per unit and round."""

    unit: str | None = Field(
        None, description="The column of unit ids. Without it, each row is a unit."
    )
    date: str | None = Field(None, description="The column that dates each row.")
    outcome: str = Field(description="The column of outcomes.")
    missing_outcome: Literal["zero", "drop"] | None = Field(
        None, description="What a missing outcome means. Unless it is set, such a row is a bad row."
    )
    covariates: list[str] = Field([], description="Columns measured before any exposure.")
    exposures: str | Exposures = Field(
        description="A pattern for 0/1 columns, such as `ad_*`, where `*` is the campaign id; or a long table."
    )
    missing_exposure: Literal["zero"] | None = Field(
        None,
        description="Reads an empty cell in a 0/1 column as not exposed. Unless it is set, such a row is a bad row.",
    )

    @model_validator(mode="after")
    def _is_coherent(self) -> Self:
        if isinstance(self.exposures, str) and self.exposures.count("*") != 1:
            raise ValueError(
                f"exposures is {self.exposures!r}, but needs one * for the campaign id, as in 'ad_*'."
            )
        if isinstance(self.exposures, Exposures) and not self.unit:
            raise ValueError(
                "a long table of exposures is matched to the logs by unit. Name that column with unit."
            )
        require_baseline(self, "outcome", "unit")
        return self

    def columns(self) -> list[Column]:
        wide = (
            [Column("exposed.*", self.exposures, "flag", "exposures")]
            if isinstance(self.exposures, str)
            else []
        )
        named = self._named(
            unit_id=("unit", "text"), date=("date", "date"), outcome=("outcome", "number")
        )
        return named + self._features("covariates") + wide
