"""Converts between rounds, days and instants.

A round is a week in the project's time zone, named after the ISO week of its first day, as in
`2026-W07`. The ids sort in time order. `first_weekday` is 0 where weeks start on Monday.
"""

import re
from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

from liftloop.errors import ParameterError


def monday_of(round_id: str) -> date:
    """The Monday of the ISO week after which a round is named."""
    match = re.fullmatch(r"([0-9]{4})-W([0-9]{2})", round_id)
    if not match:
        raise ParameterError(f"{round_id!r} is not a round. Write an ISO week, such as 2026-W07.")
    year, week = match.groups()
    try:
        return date.fromisocalendar(int(year), int(week), day=1)
    except ValueError:
        raise ParameterError(
            f"{round_id!r} is not a round: {year} has no week {week}. Weeks run from W01 to W52 "
            "or W53."
        ) from None


def first_day_of(round_id: str, first_weekday: int) -> date:
    """The first day of a round."""
    return monday_of(round_id) + timedelta(days=first_weekday)


def round_of(day: date, first_weekday: int = 0) -> str:
    """The round that holds a local calendar day."""
    year, week, _ = (day - timedelta(days=first_weekday)).isocalendar()
    return f"{year:04d}-W{week:02d}"


def week_number(round_id: str) -> int:
    """A count of weeks, so that the difference of two is the time between their rounds."""
    return monday_of(round_id).toordinal() // 7


def round_of_week(week: int) -> str:
    """The round with this `week_number`."""
    monday = date.fromordinal(7 * int(week) + 1)  # day 1 of the calendar is a Monday
    return round_of(monday)


def shift_round(round_id: str, weeks: int) -> str:
    """The round `weeks` later, or earlier if negative."""
    return round_of(monday_of(round_id) + timedelta(weeks=weeks))


def weeks_between(first: str, last: str) -> int:
    """How many weeks `last` comes after `first`."""
    return (monday_of(last) - monday_of(first)).days // 7


def round_range(first: str, last: str) -> list[str]:
    """The rounds from `first` to `last`, both included."""
    return [shift_round(first, weeks) for weeks in range(weeks_between(first, last) + 1)]


def last_complete_round(timezone: str, at: datetime | None = None, first_weekday: int = 0) -> str:
    """The latest round that has ended at the instant `at` (default: now)."""
    today = (at or datetime.now(UTC)).astimezone(ZoneInfo(timezone)).date()
    return round_of(today - timedelta(weeks=1), first_weekday)
