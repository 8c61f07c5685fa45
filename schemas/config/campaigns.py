"""The `[campaigns]` section."""

from pydantic import Field

from liftloop.schemas.config.source import Column, Source


class Campaigns(Source):
    """One row per campaign."""

    campaign: str = Field(description="The column of campaign ids.")
    attributes: list[str] = Field(
        [], description="Columns that the bias of the logs may depend on."
    )
    weight: str | None = Field(
        None, description="The column that says how much an error on a campaign matters."
    )
    test_cost: str | None = Field(
        None, description="The column with the cost of testing a campaign once."
    )
    spend: str | None = Field(
        None, description="The column of ad spend, which gives the incremental return on it."
    )
    start: str | None = Field(
        None,
        description=(
            "The column with the first day on which a campaign runs, and so can be tested. In "
            "built logs, exposures without a date hold from then."
        ),
    )
    end: str | None = Field(
        None, description="The column with the last such day. An empty cell means no limit."
    )
    eligible: str | None = Field(
        None,
        description=(
            "The yes/no column that says whether a campaign may be tested. An empty cell means yes."
        ),
    )

    @property
    def has_spend_by_week(self) -> bool:
        """Whether spend is what each week cost, part weeks included, and not a standing rate."""
        return "{round}" in self.path

    def columns(self) -> list[Column]:
        """The columns to read: the id, the optional ones that are named, and the attributes."""
        return [
            *self._column_if_set("campaign", "text", role="campaign_id"),
            *self._column_if_set("weight", "number"),
            *self._column_if_set("test_cost", "number"),
            *self._column_if_set("spend", "number"),
            *self._column_if_set("start", "date"),
            *self._column_if_set("end", "date"),
            *self._column_if_set("eligible", "flag"),
            *self._feature_columns("attributes"),
        ]
