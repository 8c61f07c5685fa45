"""The `[estimates]` section."""

from typing import Literal, Self

from pydantic import Field, model_validator

from liftloop.schemas.config.source import Column, Source

SIDES = ("observational", "experiment")


class Estimates(Source):
    """Campaign-level results made elsewhere. Experiment cells may be empty."""

    campaign: str | list[str] = Field(
        min_length=1,
        description="The column of campaign ids, or columns whose values, joined with `/`, make one.",
    )
    attributes: list[str] = Field(
        [], description="Columns that the bias of the logs may depend on."
    )
    date: str | None = Field(None, description="The column that dates each row.")
    observational: str | None = Field(None, description="The column of observational estimates.")
    observational_se: str | None = Field(None, description="The column of their standard errors.")
    observational_interval: tuple[str, str] | None = Field(
        None, description="Or the columns of their 95% limits."
    )
    experiment: str | None = Field(None, description="The column of experimental estimates.")
    experiment_se: str | None = Field(None, description="The column of their standard errors.")
    experiment_interval: tuple[str, str] | None = Field(
        None, description="Or the columns of their 95% limits."
    )
    scale: Literal["absolute", "lift_percent"] = Field(
        "absolute", description="`lift_percent` is fused as log(1 + lift) and reported in percent."
    )
    cumulative: bool = Field(False, description="A campaign's later row replaces its earlier ones.")
    where: dict[str, str | int | bool] = Field(
        {}, description="Use only rows whose columns hold these values."
    )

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

    @property
    def in_percent(self) -> bool:
        """Whether the estimates are relative lifts in percent."""
        return self.scale == "lift_percent"

    def columns(self) -> list[Column]:
        ids = [self.campaign] if isinstance(self.campaign, str) else self.campaign
        columns = [
            Column(f"id.{position}", name, "text", "campaign") for position, name in enumerate(ids)
        ]
        columns += [Column(f"where.{name}", name, "text", "where") for name in self.where]
        columns += self._named(date=("date", "date"))
        for side in SIDES:
            keys = [key for key in (side, f"{side}_se") if getattr(self, key)]
            columns += [Column(key, getattr(self, key), "number", key) for key in keys]
            limits = zip(("low", "high"), getattr(self, f"{side}_interval") or (), strict=False)
            columns += [
                Column(f"{side}_{end}", name, "number", f"{side}_interval") for end, name in limits
            ]
        return columns + self._features("attributes")
