"""Reads the periods that a report states in words: in its title, or in a column of weeks."""

import re
from collections.abc import Sequence
from datetime import date
from typing import NamedTuple
from zoneinfo import ZoneInfo

from liftloop.readers.cells.conventions import Convention
from liftloop.readers.cells.date_spellings import DateSpellings
from liftloop.readers.cells.dates import DATE_ORDERS
from liftloop.readers.cells.parsing import Unreadable, simplify

# In English, German, Spanish, French, Portuguese, Italian and Dutch.
_MONTH_NAMES = {
    "jan": "january januar enero ene janvier janv janeiro gennaio gen januari",
    "feb": "february februar febrero février févr fevereiro fev febbraio februari",
    "mar": "march märz mär marzo mars março maart mrt",
    "apr": "april abril abr avril avr aprile",
    "may": "mai mayo maio maggio mag mei",
    "jun": "june juni junio juin junho giugno giu",
    "jul": "july juli julio juillet juil julho luglio lug",
    "aug": "august agosto ago août augustus",
    "sep": "september sept septiembre septembre setembro set settembre",
    "oct": "october oktober okt octubre octobre outubro out ottobre ott",
    "nov": "november noviembre novembre novembro",
    "dec": "december dezember dez diciembre dic décembre déc dezembro dicembre",
}
_MONTH_BY_NAME = {name: month for month, names in _MONTH_NAMES.items() for name in names.split()}
_MONTH = "(?:" + "|".join(_MONTH_NAMES) + ")"
_DATE = re.compile(
    r"(?<!\d)(?:\d{4}[-/.年] ?\d\d?[-/.月] ?\d\d?日?"
    r"|\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d)"
    rf"|\d\d?(?:st|nd|rd|th|er)?[-. ]*{_MONTH}[-., ]*\d{{4}}"
    rf"|{_MONTH}[-. ]*\d\d?(?:st|nd|rd|th)?[-., ]+\d{{4}})(?!\d)"
)
# As in "Jul 8 - 31, 2025" and "Jul 8 - Aug 3, 2025".
_SHORT_RANGE = re.compile(rf"({_MONTH}) (\d\d?) ?[-–] ?(?:({_MONTH}) )?(\d\d?),? (\d{{4}})")
_MONTH_ALONE = re.compile(rf"(?P<name>{_MONTH})[-., ]*(?P<year>\d{{4}})|(?P<iso>\d{{4}}-\d\d)")


class Period(NamedTuple):
    """Some days in a row, both ends included."""

    first: date
    last: date


def dates_in(text: str) -> list[str]:
    """The dates in a text, as they are written but for English names of months."""
    words = _SHORT_RANGE.sub(_written_out, _in_english(text))
    return [found.replace("1er", "1") for found in _DATE.findall(words)]


def ends_of(cell: str) -> tuple[str, str]:
    """The texts of a cell's first and last day. They are equal unless it holds a range."""
    dates = dates_in(cell)
    if len(dates) == 2:
        return dates[0], dates[1]
    if month := _MONTH_ALONE.fullmatch(_in_english(cell)):
        day = f"{month['iso']}-01" if month["iso"] else f"1 {month['name']} {month['year']}"
        return day, day
    names_month = dates and re.search(_MONTH, dates[0]) and ":" not in cell
    return (dates[0], dates[0]) if names_month else (cell, cell)


def names_month_alone(cell: str) -> bool:
    """Whether a cell is a month with no day, such as `July 2025`."""
    return bool(_MONTH_ALONE.fullmatch(_in_english(cell)))


def periods_in_title(titles: Sequence[str], date_format: str | None = None) -> list[Period]:
    """The periods that the lines above a header may mean.

    There are two if the day or the month may come first, and none if no line states a period, or
    if one compares two periods.
    """
    orders = [date_format] if date_format in DATE_ORDERS else DATE_ORDERS
    for line in sorted(titles, key=lambda line: -len(dates_in(line))):
        dates = dates_in(line)
        if len(dates) > 2:
            return []
        is_one_day = len(dates) == 1 and len(_in_english(line)) <= len(dates[0]) + 1
        if len(dates) == 2 or is_one_day:
            readings = [_read_period(dates[0], dates[-1], order) for order in orders]
            return sorted({period for period in readings if period})
    return []


def _read_period(first: str, last: str, order: str | None) -> Period | None:
    spellings = DateSpellings("", Convention(declared=order), ZoneInfo("UTC"))
    try:
        period = Period(spellings.read(first), spellings.read(last))
    except (ValueError, Unreadable):
        return None
    return period if period.first <= period.last else None


def _in_english(text: str) -> str:
    words = re.sub(r"\bde\b ?", "", simplify(text))
    return re.sub(r"[^\W\d_]+", lambda word: _MONTH_BY_NAME.get(word[0], word[0]), words)


def _written_out(short: re.Match[str]) -> str:
    month, first, last_month, last, year = short.groups()
    return f"{month} {first}, {year} - {last_month or month} {last}, {year}"
