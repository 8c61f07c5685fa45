"""The `[experiments]` section."""

import datetime
import math
from typing import ClassVar, Literal, Self

from pydantic import Field, field_validator, model_validator

from liftloop.schemas.columns import secondary_column
from liftloop.schemas.config.roles import require_baseline_covariates
from liftloop.schemas.config.source import Column, Source

MOST_WEEKS = 520  # that a row may cover

# The keys that apply to issued tests, which need no table.
_KEYS_WITHOUT_TABLE = {"window_days", "reach", "response", "purchase", "ratios", "issued"}
# The keys that describe a table of results, and so not one of assignments.
_KEYS_OF_RESULTS = (
    "missing_outcome",
    "secondary",
    "entered",
    "repeated_rows",
    "count_rows_as",
    "sizes",
    "count",
    "outcome_sd",
)
# By key, the keys whose columns its rows cannot have, as they describe single units.
_KEYS_RULED_OUT = {
    "count": (
        "unit",
        "cluster",
        "exposed",
        "response",
        "purchase",
        "cost",
        "ratios",
        "repeated_rows",
        "sizes",
    ),
    "sizes": ("cluster", "stratum", "exposed", "until", "entered"),
    "outcome_sd": ("secondary",),
    "repeated_rows": ("until",),
}
_WHY_RULED_OUT = {
    "count": "totals say nothing of single units",
    "sizes": "it is unknown for the units without a row",
    "outcome_sd": "further outcomes would need deviations of their own",
    "repeated_rows": "the date of an order is not that of assignment",
}
_KEY_NEEDED = {"outcome_sd": "count", "count_rows_as": "repeated_rows", "repeated_rows": "unit"}
_STAND_INS = {"exposed": "reach", "cost": "[targeting] contact_cost"}


class ArmSizes(Source):
    """How many units each arm had, where the rows of `[experiments]` are those of buyers alone."""

    arm: str = Field(description="The column of arm labels.")
    count: str = Field(description="The column with the number of units, buyers included.")
    campaign: str | None = Field(None, description="The column of campaign ids.")
    date: str | None = Field(None, description="The column that dates each row.")

    def columns(self) -> list[Column]:
        """The columns to read."""
        return [
            *self._column_if_set("date", "date"),
            *self._column_if_set("campaign", "text", role="campaign_id"),
            *self._column_if_set("arm", "text"),
            *self._column_if_set("count", "number"),
        ]


class Experiments(Source):
    """Randomised tests: a row per unit, test and round, or with `[events]` per assignment."""

    may_be_built: ClassVar[bool] = True

    unit: str | None = Field(
        None, description="The column of unit ids. Without it, each row is a unit."
    )
    date: str | None = Field(None, description="The column that dates each row.")
    campaign: str | None = Field(
        None,
        description=(
            "The column of campaign ids. Without it, each arm but the control is a campaign."
        ),
    )
    arm: str = Field("", description="The column of arm labels. Needed with a path or query.")
    control: str | int | bool = Field("", description="The label of the control arm. Needed too.")
    treated: list[str | int | bool] = Field(
        [],
        description=(
            "The labels that count as treated, pooled within a campaign. Without it, a campaign's "
            "several treated arms are estimated apart."
        ),
    )
    names: dict[str, str] = Field(
        {},
        description=(
            "Without `campaign`, the campaign id of an arm, by its label: "
            '`{ "1" = "treatment" }`. By default the label is the id.'
        ),
    )
    outcome: str = Field(
        "",
        description=(
            "The column of outcomes. Without it, a row says who was assigned to what and when, and "
            "`[events]` gives the outcomes."
        ),
    )
    missing_outcome: Literal["zero", "drop"] | None = Field(
        None,
        description=(
            "What a missing outcome means. Needed only if some are missing. `drop` also confirms "
            "that a test without any zero lacks no non-buyers."
        ),
    )
    secondary: list[str] = Field([], description="Columns of further outcomes to read out.")
    ratios: dict[str, tuple[str, str]] = Field(
        {}, description='Ratios to read out, by name: `{ order_value = ["revenue", "orders"] }`.'
    )
    covariates: list[str] = Field([], description="Columns measured before assignment.")
    response: str | None = Field(
        None, description="A variable measured after assignment, such as a visit."
    )
    purchase: str | None = Field(
        None, description="The 0/1 column that says who bought, if not all with an outcome."
    )
    cost: str | None = Field(
        None, description="The column with the cost of contacting each unit, in both arms."
    )
    exposed: str | None = Field(None, description="The 0/1 column that says who saw the campaign.")
    stratum: str | None = Field(
        None, description="The column of strata within which arms were assigned."
    )
    probability: str | float | None = Field(
        None,
        description=(
            "The planned chance of being treated rather than a control: one number, or a column "
            "that gives it for the rows of both arms."
        ),
    )
    cluster: str | None = Field(
        None, description="The column of clusters that were assigned as wholes."
    )
    weeks: str | float = Field(
        1,
        description=(
            "The weeks of the campaign that a row covers: a number, or a column, in which 0 marks "
            "a row that only follows purchases after the campaign. Effects are per such week."
        ),
    )
    window_days: int | None = Field(
        None,
        ge=1,
        le=7 * MOST_WEEKS,
        description=(
            "The days for which a row's outcome is counted, from its date. Default: 7 for each of "
            "its `weeks`. An issued test is followed for this long from its start."
        ),
    )
    until: datetime.date | None = Field(
        None,
        description="Each row runs from its date to the end of this day.",
    )
    entered: str | None = Field(
        None, description="For weekly rows, the column with the day on which the unit entered."
    )
    reach: str | float | None = Field(
        None,
        description=(
            "The share of the treated who saw the campaign in a week, where no `exposed` says who: "
            "a number or a column."
        ),
    )
    repeated_rows: Literal["sum"] | None = Field(
        None, description="A unit's rows in a round are orders or days, to be added up."
    )
    count_rows_as: str | None = Field(
        None,
        description=(
            "With `repeated_rows`, a name under which to read out a unit's number of rows. Without "
            "`sizes`, a row whose outcome is 0 is no order, and is not counted."
        ),
    )
    sizes: ArmSizes | None = Field(
        None, description="A table with the size of each arm, where only buyers have rows."
    )
    count: str | None = Field(
        None,
        description="The column with how many units a row stands for. `outcome` is their total.",
    )
    outcome_sd: str | None = Field(
        None,
        description=(
            "With `count`, the column with the standard deviation of one unit's outcome. Not "
            "needed if the outcome is a number of converters."
        ),
    )
    issued: bool | None = Field(
        None,
        description=(
            "With `[events]`: whether you run the tests that liftloop issues, so that they are "
            "read from events alone. By default yes, unless this section has a table of your own "
            "and the config has neither `[plan]` nor `[audience]`."
        ),
    )

    @field_validator("probability")
    @classmethod
    def _is_a_chance(cls, value: str | float | None) -> str | float | None:
        if isinstance(value, float) and not 0 < value < 1:
            raise ValueError(
                f"{value:g} is not above 0 and below 1. Write 80% as 0.8, or name a column."
            )
        return value

    @field_validator("weeks")
    @classmethod
    def _is_a_length(cls, value: str | float) -> str | float:
        if not isinstance(value, str) and not 0 < value <= MOST_WEEKS:
            raise ValueError(
                f"{value:g} is not above 0 and at most {MOST_WEEKS}. If only some rows are 0, name "
                "a column."
            )
        return value

    @field_validator("reach")
    @classmethod
    def _is_a_share(cls, value: str | float | None) -> str | float | None:
        if isinstance(value, float) and not 0 < value <= 1:
            raise ValueError(
                f"{value:g} is not above 0 and at most 1. Write 30% as 0.3, or name a column."
            )
        return value

    @field_validator("treated", mode="before")
    @classmethod
    def _one_label_is_a_list(cls, value: object) -> object:
        return [value] if isinstance(value, str | int) else value

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if not self.is_read:
            return self._require_no_columns()
        for key in ("arm", "control"):
            if getattr(self, key) == "":
                raise ValueError(f"{key} is missing. Add it.")
        if self.treated and not self.campaign:
            raise ValueError(
                "treated needs campaign. Without that column, each arm but the control is a "
                "campaign."
            )
        if self.names and self.campaign:
            raise ValueError("names cannot go with campaign, which gives the ids. Remove one.")
        if len(set(self.names.values()) - {""}) < len(self.names):
            raise ValueError("names must give each arm a name of its own.")
        if self.control in self.treated:
            raise ValueError(f"{self.control!r} is the control, so it cannot be in treated.")
        if self.campaign == self.arm:
            raise ValueError(
                "campaign and arm name one column. Leave campaign out: each arm is then a campaign."
            )
        require_baseline_covariates(
            self, "outcome", "unit", "arm", "response", "purchase", "exposed", "secondary"
        )
        return self

    @model_validator(mode="after")
    def _shape_agrees(self) -> Self:
        if self.has_assignments:
            return self
        for key, needed in _KEY_NEEDED.items():
            if getattr(self, key) and not getattr(self, needed):
                raise ValueError(f"{key} needs {needed}. Add that, or remove {key}.")
        for key, others in _KEYS_RULED_OUT.items():
            for other in others:
                if getattr(self, key) and getattr(self, other):
                    raise ValueError(
                        f"{other} cannot go with {key}, as {_WHY_RULED_OUT[key]}. Remove one."
                    )
        if self.count_rows_as in (self.outcome, *self.secondary):
            raise ValueError(
                f"count_rows_as is {self.count_rows_as!r}, which is an outcome already. Choose "
                "another name."
            )
        if self.sizes:
            self._require_fit_of_sizes(self.sizes)
        return self

    def _require_fit_of_sizes(self, sizes: ArmSizes) -> None:
        for key in ("probability", "weeks", "reach"):
            if isinstance(getattr(self, key), str):
                raise ValueError(
                    f"with sizes, {key} must be a number: units without a row have no such cell."
                )
        if sizes.campaign and not self.campaign:
            raise ValueError("sizes names a campaign, so the buyers' rows need one. Add campaign.")
        if sizes.date and not self.date and "{round}" not in self.path and not self.query:
            raise ValueError(
                "sizes has a date, so the buyers' rows need one. Name both or neither."
            )

    def _require_no_columns(self) -> Self:
        if self.model_fields_set - _KEYS_WITHOUT_TABLE or isinstance(self.reach, str):
            raise ValueError("give either path, or both url and query.")
        return self

    def require_assignments(self) -> None:
        """Raises ValueError if a key does not fit rows that get their outcomes from `[events]`."""
        if self.is_read and not self.unit:
            raise ValueError("[experiments] needs unit, by which assignments are joined to events.")
        for key in _KEYS_OF_RESULTS:
            if getattr(self, key):
                raise ValueError(
                    f"[experiments] {key} is for rows of results. Remove it, or name outcome."
                )
        for key in ("exposed", "cost"):
            if getattr(self, key):
                raise ValueError(
                    f"[experiments] {key} is measured after assignment, so a table of assignments "
                    f"cannot hold it. Remove it, and set {_STAND_INS[key]}."
                )
        if isinstance(self.weeks, str):
            raise ValueError("[experiments] weeks must be a number where [events] gives outcomes.")

    @model_validator(mode="after")
    def _spans_agree(self) -> Self:
        given = self._span_keys()
        if self.has_assignments and self.until and "weeks" in given:
            given.remove("weeks")  # events say how long a row is, and `weeks` what it is divided by
        for key in ("until", "entered"):
            others = [other for other in given if other != key]
            if key in given and others:
                raise ValueError(
                    f"{key} gives each row's weeks and days, so it cannot go with {others[0]}. "
                    "Remove one."
                )
        if self.until and not self.date and not self.has_assignments:
            raise ValueError("until needs date, the column with the day on which each row starts.")
        if self.entered and not self.date and "{round}" not in self.path and not self.query:
            raise ValueError("entered is for weekly rows. Name their date, or put {round} in path.")
        if not isinstance(self.weeks, str) and self.weeks > (self.window_weeks or math.inf):
            raise ValueError(
                f"window_days = {self.window_days} ends before the {self.weeks:g} weeks that a row "
                "covers. Lengthen it, or lower weeks."
            )
        if self.reach is not None and self.exposed:
            raise ValueError("exposed measures the reach, so reach cannot go with it. Remove one.")
        return self

    @property
    def has_assignments(self) -> bool:
        """Whether the rows hold no outcomes, which `[events]` then gives."""
        return not self.outcome

    @property
    def further_outcomes(self) -> list[str]:
        """The names of the outcomes to read out beside the main one, each once."""
        names = [*self.secondary, *([self.count_rows_as] if self.count_rows_as else [])]
        return [name for name in dict.fromkeys(names) if name != self.outcome]

    @property
    def why_no_units(self) -> str | None:
        """Why not every unit has a row of its own, or None if each has."""
        if self.count:
            return "needs a row per unit, and [experiments] has totals"
        return "needs a row per unit, and [experiments] has only buyers" if self.sizes else None

    @property
    def has_window(self) -> bool:
        """Whether an assigned unit is counted once, over a window, and not week by week."""
        return bool(self.window_days or self.until or self.weeks != 1)

    @property
    def has_spans(self) -> bool:
        """Whether a row is anything but one week of a campaign, of no stated reach."""
        return bool(self._span_keys()) or self.reach is not None

    @property
    def window_weeks(self) -> int:
        """`window_days` rounded up to whole weeks, or 0 without it."""
        return math.ceil((self.window_days or 0) / 7)

    def _span_keys(self) -> list[str]:
        """The keys in use that say how long a row is."""
        keys = ["weeks"] if self.weeks != 1 else []
        return keys + [key for key in ("window_days", "until", "entered") if getattr(self, key)]

    def columns(self) -> list[Column]:
        """The columns to read: those that are named, further outcomes and the covariates."""
        columns = [
            *self._column_if_set("unit", "text", role="unit_id"),
            *self._column_if_set("date", "date"),
            *self._column_if_set("campaign", "text", role="campaign_id"),
            *self._column_if_set("arm", "text"),
            *(self._time_column() if self.has_assignments else self._outcome_columns()),
            *self._column_if_set("cost", "number"),
            *self._column_if_set("exposed", "flag"),
            *self._column_if_set("stratum", "text"),
            *self._column_if_set("cluster", "text"),
            *self._column_if_set("entered", "date"),
        ]
        for key in ("probability", "weeks", "reach"):
            if isinstance(getattr(self, key), str):
                columns += self._column_if_set(key, "number")
        if not self.has_assignments:
            columns += self._secondary_columns()
        return columns + self._feature_columns("covariates")

    def _time_column(self) -> list[Column]:
        return self._column_if_set("date", "time", role="time")

    def _outcome_columns(self) -> list[Column]:
        return [
            *self._column_if_set("outcome", "number"),
            *self._column_if_set("response", "number"),
            *self._column_if_set("purchase", "flag"),
            *self._column_if_set("count", "number"),
            *self._column_if_set("outcome_sd", "number"),
        ]

    def _secondary_columns(self) -> list[Column]:
        """The columns that `ratios` and `secondary` name, each once."""
        key_by_name = {name: "ratios" for pair in self.ratios.values() for name in pair}
        key_by_name |= dict.fromkeys(self.secondary, "secondary")
        return [
            Column(role=secondary_column(name), name=name, kind="number", key=key)
            for name, key in key_by_name.items()
            if name != self.count_rows_as
        ]
