"""The `[platform]` section, or one `[platform.NAME]` for each of several platforms."""

import datetime
import re
from typing import Annotated, Any, Literal, Self

from pydantic import Discriminator, Field, Tag, field_validator, model_validator

from liftloop.schemas.config.source import Column, Source

# What pydantic calls the two forms of the section where it says where a mistake is.
NAMED_FORM = "[named]"
_SINGLE_FORM = "[single]"

_RATIO = re.compile(r"roas|return on|\b(cost|value) (per|/)|\brate\b|\bcp[ac]\b")
_VALUE = re.compile(r"val(ue|or|eur|ore)|revenue|sales|gmv|wert|umsatz|waarde")
_COUNT = re.compile(
    r"conv|purchase|result|order|lead|install|transaction|sign ?up|registration"
    r"|ergebnis|käufe|compras|achats|résultat|acquisti|risultat|aankopen"
)


def kind_by_name(column: str) -> Literal["count", "value", "ratio"] | None:
    """What the name of a column of results says that it holds, if anything."""
    words = column.casefold().replace("_", " ")
    if _RATIO.search(words):
        return "ratio"
    if _VALUE.search(words):
        return "value"
    return "count" if _COUNT.search(words) else None


class Platform(Source):
    """An ad platform's own report, as it is downloaded. For several, write `[platform.NAME]`."""

    campaign: str | list[str] = Field(
        min_length=1,
        description="The column of campaigns, or columns whose values, joined with `/`, make one.",
    )
    spend: str = Field(description="The column of ad spend.")
    attributed: str = Field(
        description="The column of the conversions, or their value, that the platform claims."
    )
    attributed_is: Literal["count", "value"] | None = Field(
        None,
        description=(
            "What `attributed` holds. By default it is a count if its name says so, as "
            "`Conversions` does, and else a value."
        ),
    )
    conversions: str | None = Field(
        None, description="Beside an attributed value, the column with the number of conversions."
    )
    date: str | None = Field(
        None,
        description=(
            "The column with each row's day, week or month. With no dates and no `period`, they "
            "are taken from the platform's usual columns or from the title above the header."
        ),
    )
    date_is: Literal["day", "week", "week_end", "month"] | None = Field(
        None,
        description=(
            "Whether a `date` stands for that day, the week that it starts or ends, or its month. "
            "By default the column's name and the gaps between its dates say."
        ),
    )
    start: str | None = Field(None, description="Or the column with each row's first day.")
    end: str | None = Field(None, description="The column with its last day, which is included.")
    period: tuple[datetime.date, datetime.date] | None = Field(
        None, description="Or the first and the last day of the whole file."
    )
    name: str | None = Field(
        None,
        min_length=1,
        description=(
            "The campaigns' attribute `platform`. By default the NAME of `[platform.NAME]`, or "
            "`platform`."
        ),
    )
    prefix: str = Field(
        "",
        description=(
            "Put before each campaign's id, such as `meta/`, where two platforms use one name."
        ),
    )
    attributes: list[str] = Field(
        [], description="Columns that the platform's overclaiming may depend on."
    )
    repeated_rows: Literal["sum"] | None = Field(
        None,
        description=(
            "`sum` adds up a campaign's rows of one period even where no column shows them to be "
            "different ads or segments."
        ),
    )

    @field_validator("attributed", "conversions")
    @classmethod
    def _can_be_summed(cls, column: str | None) -> str | None:
        if column and kind_by_name(column) == "ratio":
            raise ValueError(
                f"{column!r} is a ratio, and cannot be summed. Name the column of conversions or "
                "of their value, and add it to the download if need be."
            )
        return column

    @model_validator(mode="after")
    def _has_one_kind_of_dates(self) -> Self:
        if bool(self.start) != bool(self.end):
            raise ValueError("give both start and end, the columns of a row's first and last day.")
        if sum(map(bool, (self.date, self.start, self.period))) > 1:
            raise ValueError("give only one of date, start and end, or period.")
        if self.period and self.period[1] < self.period[0]:
            raise ValueError("period ends before it starts. Put its first day first.")
        return self

    @model_validator(mode="after")
    def _counts_once(self) -> Self:
        if self.conversions and self.conversions != self.attributed and self.attributes_count:
            raise ValueError(
                f"conversions goes beside a value, and {self.attributed!r} is a count. Remove "
                'conversions, or set attributed_is = "value".'
            )
        return self

    @property
    def attributes_count(self) -> bool:
        """Whether `attributed` is a number of conversions, and not their value."""
        if self.attributed_is:
            return self.attributed_is == "count"
        return self.conversions == self.attributed or kind_by_name(self.attributed) == "count"

    def columns(self) -> list[Column]:
        """The columns to read. None has the role `date`, as a row covers a period."""
        names = [self.campaign] if isinstance(self.campaign, str) else self.campaign
        return [
            *(
                Column(role=f"id.{position}", name=name, kind="text", key="campaign")
                for position, name in enumerate(names)
            ),
            *self._column_if_set("date", "date", role="period"),
            *self._column_if_set("start", "date", role="first_day"),
            *self._column_if_set("end", "date", role="last_day"),
            *self._column_if_set("spend", "number"),
            *self._column_if_set("attributed", "number"),
            *self._column_if_set("conversions", "number"),
            *self._feature_columns("attributes"),
        ]


def _form_of(section: Any) -> str:
    is_named = isinstance(section, dict) and any(
        isinstance(value, dict | Platform) for value in section.values()
    )
    return NAMED_FORM if is_named else _SINGLE_FORM


Platforms = Annotated[
    Annotated[Platform, Tag(_SINGLE_FORM)] | Annotated[dict[str, Platform], Tag(NAMED_FORM)],
    Discriminator(_form_of),
]


def require_one_form(section: Any) -> None:
    """Refuses `[[platform]]`, and keys of `[platform]` beside a `[platform.NAME]`."""
    is_mixed = _form_of(section) == NAMED_FORM and not all(
        isinstance(value, dict | Platform) for value in section.values()
    )
    if is_mixed or isinstance(section, list):
        raise ValueError(
            "for several platforms, give each a section of its own with all its keys, such as "
            "[platform.google] and [platform.meta]."
        )


def require_one_kind_of_result(sections: dict[str, Platform]) -> None:
    """Refuses platforms of which some attribute a count and others a value."""
    by_kind = {section.attributes_count: source for source, section in sections.items()}
    if len(by_kind) > 1:
        count, value = by_kind[True], by_kind[False]
        raise ValueError(
            f"[{count}] attributes a count ({sections[count].attributed!r}) and [{value}] a value "
            f"({sections[value].attributed!r}), so their returns cannot be compared. Name the "
            "same kind of result as attributed in both. If a name misleads, set attributed_is."
        )
