"""The `[estimates]` section."""

from typing import Literal, Self

from pydantic import Field, field_validator, model_validator

from liftloop.schemas.columns import where_column
from liftloop.schemas.config.source import Column, Source

# The two estimates that a row can hold. Each has the keys `<side>`, `<side>_se` and
# `<side>_interval`.
SIDES = ("observational", "experiment")

# How the ingested copy names the columns that make up a campaign's id.
ID_PREFIX = "id."

LOWEST_LEVEL = 0.5  # of an interval. A lower number is more likely a significance level

_KEYS_OF_TOTALS = ("start", "end", "spend", "channel")


class Estimates(Source):
    """Campaign-level results made elsewhere. Experiment cells may be empty."""

    campaign: str | list[str] = Field(
        min_length=1,
        description=(
            "The column of campaign ids, or columns whose values, joined with `/`, make one. With "
            "`[platform]`, a cell may name an attribute's value instead, for a study of all its "
            "campaigns."
        ),
    )
    attributes: list[str] = Field(
        [], description="Columns that the bias of the logs may depend on."
    )
    date: str | None = Field(None, description="The column that dates each row.")
    observational: str | None = Field(None, description="The column of observational estimates.")
    observational_se: str | None = Field(None, description="The column of their standard errors.")
    observational_interval: tuple[str, str] | None = Field(
        None, description="Or the columns of their intervals' limits."
    )
    experiment: str | None = Field(None, description="The column of experimental estimates.")
    experiment_se: str | None = Field(None, description="The column of their standard errors.")
    experiment_interval: tuple[str, str] | None = Field(
        None, description="Or the columns of their intervals' limits."
    )
    scale: Literal["absolute", "lift_percent", "total"] = Field(
        "absolute",
        description=(
            "`lift_percent` is fused as log(1 + lift) and reported in percent. `total` is a "
            "study's whole increment from `start` to `end`, and is fused per unit of spend."
        ),
    )
    cumulative: bool = Field(False, description="A campaign's later row replaces its earlier ones.")
    where: dict[str, str | int | bool] = Field(
        {}, description="Use only rows whose columns hold these values."
    )
    interval_level: float | str = Field(
        0.95, description="The level of the intervals, such as 0.9: a number or a column."
    )
    start: str | None = Field(None, description="For totals, the column of a study's first day.")
    end: str | None = Field(
        None, description="The column of its last day. Without `date`, this dates the row."
    )
    spend: str | None = Field(
        None,
        description=(
            "For totals, the column of the spend that a study measured. Default, and in an empty "
            "cell: that of `[platform]` on its days."
        ),
    )
    channel: str | None = Field(
        None,
        description=(
            "For totals, the column that names what was studied where `campaign` is empty: an "
            "attribute's value, such as a platform."
        ),
    )

    @field_validator("interval_level")
    @classmethod
    def _is_level(cls, level: float | str) -> float | str:
        if not isinstance(level, str) and not LOWEST_LEVEL <= level < 1:
            raise ValueError(
                f"{level:g} is not the level of an interval. Write 0.9 for 90%, or name a column."
            )
        return level

    @property
    def sides(self) -> list[str]:
        """Which of `observational` and `experiment` are given."""
        return [side for side in SIDES if getattr(self, side)]

    @model_validator(mode="after")
    def _estimates_have_uncertainty(self) -> Self:
        for side in SIDES:
            given = [key for key in (f"{side}_se", f"{side}_interval") if getattr(self, key)]
            if getattr(self, side) and len(given) != 1:
                raise ValueError(f"{side} needs either {side}_se or {side}_interval, and not both.")
            if given and not getattr(self, side):
                raise ValueError(
                    f"{given[0]} needs {side}, the column of the estimates themselves."
                )
        if not self.sides:
            raise ValueError("name a column of estimates with observational, experiment or both.")
        return self

    @model_validator(mode="after")
    def _totals_say_what_they_cover(self) -> Self:
        if not self.in_totals:
            for key in _KEYS_OF_TOTALS:
                if getattr(self, key):
                    raise ValueError(f'{key} needs scale = "total". Set that, or take {key} out.')
        elif not (self.start and self.end):
            raise ValueError(
                'scale = "total" needs start and end, the columns of a study\'s first and last day.'
            )
        elif self.observational:
            raise ValueError(
                'scale = "total" is for experiments. Take observational out, and give what the '
                "platform claims under [platform]."
            )
        return self

    @property
    def in_totals(self) -> bool:
        """Whether the estimates are studies' whole increments."""
        return self.scale == "total"

    @property
    def in_percent(self) -> bool:
        """Whether the estimates are relative lifts in percent."""
        return self.scale == "lift_percent"

    def columns(self) -> list[Column]:
        """The columns to read: ids, filters, the date, each side's numbers and the attributes."""
        id_names = [self.campaign] if isinstance(self.campaign, str) else self.campaign
        columns = [
            Column(role=f"{ID_PREFIX}{position}", name=name, kind="text", key="campaign")
            for position, name in enumerate(id_names)
        ]
        for name in self.where:
            columns.append(Column(role=where_column(name), name=name, kind="text", key="where"))
        dated_by = "date" if self.date else "end"
        columns += self._column_if_set(dated_by, "date", role="date")
        columns += self._column_if_set("start", "date")
        if self.date:
            columns += self._column_if_set("end", "date")
        columns += self._column_if_set("spend", "number")
        columns += self._column_if_set("channel", "text")
        if isinstance(self.interval_level, str):
            columns += self._column_if_set("interval_level", "number")
        for side in SIDES:
            columns += self._side_columns(side)
        return columns + self._feature_columns("attributes")

    def _side_columns(self, side: str) -> list[Column]:
        """The columns of one side's estimate, standard error and interval, where named."""
        columns = []
        for key in (side, f"{side}_se"):
            name = getattr(self, key)
            if name:
                columns.append(Column(role=key, name=name, kind="number", key=key))
        interval_key = f"{side}_interval"
        interval = getattr(self, interval_key)
        if interval:
            low_name, high_name = interval
            columns += [
                Column(role=f"{side}_low", name=low_name, kind="number", key=interval_key),
                Column(role=f"{side}_high", name=high_name, kind="number", key=interval_key),
            ]
        return columns
