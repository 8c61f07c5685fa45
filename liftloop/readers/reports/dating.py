"""Gives each row of a report its first and last day."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import date, timedelta

import pandas as pd

from liftloop.errors import DataError
from liftloop.readers.locations.paths import round_in_name
from liftloop.readers.reports import headers
from liftloop.readers.reports.periods import Period, periods_in_title
from liftloop.readers.reports.request import ReportRequest
from liftloop.readers.request import Field
from liftloop.schemas.rounds import first_day_of

_DATE_ROLES = ("period", "first_day", "last_day")
KINDS_BY_NAME = {
    "day": headers.DAY,
    "week": headers.WEEK,
    "week_end": headers.WEEK_END,
    "month": headers.MONTH,
}
_DAY = pd.Timedelta(days=1)
_SIX_DAYS = pd.Timedelta(days=6)


def usual_date_column(header: Sequence[str]) -> str | None:
    """The column of days, weeks or months, going by its name."""
    days = ("day", "date", *headers.DAY, *headers.DATE)  # English first, as Tag is German too
    return headers.first_named((*days, *headers.WEEK, *headers.WEEK_END, *headers.MONTH), header)


def with_date_fields(request: ReportRequest, header: Sequence[str]) -> ReportRequest:
    """The request with the columns that date the rows, where the config leaves them open.

    One end of a period, such as `Reporting starts`, brings in the other.
    """
    named = {field.role: field.name for field in request.fields}
    if request.period or "first_day" in named:
        return request
    column = named.get("period") or usual_date_column(header)
    pair = None if request.date_is else headers.period_columns(header, column)
    fields = [field for field in request.fields if field.role not in _DATE_ROLES]
    if pair:
        fields += [Field("first_day", pair[0], "date"), Field("last_day", pair[1], "date")]
    elif column:
        fields.append(Field("period", column, "date"))
    return replace(request, fields=tuple(fields))


def whole_file_period(request: ReportRequest, titles: Sequence[str], file_name: str) -> Period:
    """The period of a file whose rows have no dates.

    Raises:
        DataError: Neither the config, nor the title, nor the file's name gives it.
    """
    stated = periods_in_title(titles, request.date_format)
    if request.period:
        period = Period(*map(date.fromisoformat, request.period))
        if stated and period not in stated:
            raise DataError(
                f"{file_name} says that it covers {stated[0].first} to {stated[0].last}, and "
                f"[{request.section}] period says {period.first} to {period.last}. Remove period."
            )
        return period
    if len(stated) > 1:
        setting = request.setting('date_format = "day_first" or "month_first"')
        raise DataError(
            f"{file_name}: the dates of its title could have the day or the month first. Set "
            f"{setting}."
        )
    if stated:
        return stated[0]
    if round_id := round_in_name(request.pattern, file_name):
        first = first_day_of(round_id, request.first_weekday)
        return Period(first, first + timedelta(days=6))
    raise DataError(
        f"{file_name} does not say which days it covers. Download it by day, name its column as "
        f"date, or set {request.setting('period = [2026-01-01, 2026-01-31]')} with your days."
    )


def what_dates_stand_for(column: str, days: pd.Series, first_weekday: int) -> str:
    """A value of `date_is`, by a column's name and else by the gaps between its dates."""
    for kind, names in KINDS_BY_NAME.items():
        if headers.is_named(column, names):
            return kind
    distinct = days.dropna().drop_duplicates()
    if len(distinct) < 2:
        return "day"
    if (distinct.dt.day == 1).all():
        return "month"
    if distinct.dt.day_of_week.nunique() > 1:
        return "day"
    return "week_end" if (distinct.iloc[0].weekday() + 1) % 7 == first_weekday else "week"


def quiet_days(rows: pd.DataFrame, covered: Period) -> tuple[pd.Series, pd.Series]:
    """How many days of `covered` with no row at all lie just before each row, and just after."""
    start, end = map(pd.Timestamp, covered)
    periods = rows[["first_day", "last_day"]].dropna().drop_duplicates().sort_values("first_day")
    reached = periods["last_day"].cummax()
    before = (periods["first_day"] - reached.shift(fill_value=start - _DAY)).dt.days - 1
    after = (periods["first_day"].shift(-1, fill_value=end + _DAY) - reached).dt.days - 1
    quiet_before = rows["first_day"].map(before.groupby(periods["first_day"]).max())
    quiet_after = rows["last_day"].map(after.groupby(reached).max())
    return quiet_before.fillna(0).clip(lower=0), quiet_after.fillna(0).clip(lower=0)


def widened(days: pd.Series, kind: str, title: Period | None) -> tuple[pd.Series, pd.Series]:
    """The first and last days that dates stand for. A title cuts its first and last week short."""
    if kind == "day":
        return days, days
    if kind == "month":
        first = days - pd.to_timedelta(days.dt.day - 1, unit="D")
        last = first + pd.offsets.MonthEnd(0)
    else:
        first, last = (days, days + _SIX_DAYS) if kind == "week" else (days - _SIX_DAYS, days)
    if title is None:
        return first, last
    start, end = map(pd.Timestamp, title)
    touches_title = (first <= end) & (last >= start)
    return (
        first.mask(touches_title & (first < start), start),
        last.mask(touches_title & (last > end), end),
    )
