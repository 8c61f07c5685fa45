"""Chooses the day on which weeks start, from the dates of weekly rows."""

import re
from datetime import date, timedelta

from liftloop.readers.guessing.tables import GuessedSource
from liftloop.readers.names import fold_name
from liftloop.schemas.config.project import WEEKDAYS

_WEEKLY_SECTIONS = ("observations", "experiments")
_END_WORD = re.compile(r"(^|_|week)(end|ending|ended|ends|to|through)(_|$)")
_START_WORD = re.compile("start|begin|commenc|from")


def choose_first_weekday(
    sources: dict[str, GuessedSource], days: dict[str, set[date]]
) -> tuple[int, list[str]]:
    """The first day of the weeks by which rows are dated, with 0 for Monday, and any warning.

    Args:
        sources: By section.
        days: By section, the days that have rows.
    """
    for section in _WEEKLY_SECTIONS:
        weekdays = {day.weekday() for day in days.get(section, ())}
        if len(weekdays) != 1:
            continue
        column = sources[section].guess.keys["date"]
        if len(days[section]) == 1 and "week" not in fold_name(column):
            continue
        [weekday] = weekdays
        marks_end = _marks_end(column, days[section], days.get("exposures", set()))
        first_weekday = (weekday + 1) % 7 if marks_end else weekday
        if weekday == first_weekday == 0:
            return 0, []
        taken, other = ("last", "first") if marks_end else ("first", "last")
        alternative = WEEKDAYS[weekday if marks_end else (weekday + 1) % 7]
        return first_weekday, [
            f"Every {column} in [{section}] is a {WEEKDAYS[weekday].title()}, which is taken for "
            f'the {taken} day of its week. If it is the {other}, set week_starts = "{alternative}" '
            "in [project], and check start."
        ]
    return 0, []


def _marks_end(column: str, weekly: set[date], daily: set[date]) -> bool:
    """Whether weekly rows are dated by their last day: by name, or by where exposures fall."""
    if _END_WORD.search(fold_name(column)):
        return True
    if _START_WORD.search(fold_name(column)):
        return False
    rest_of_week = timedelta(days=6)
    if_first = sum(min(weekly) <= day <= max(weekly) + rest_of_week for day in daily)
    if_last = sum(min(weekly) - rest_of_week <= day <= max(weekly) for day in daily)
    return if_last > if_first
