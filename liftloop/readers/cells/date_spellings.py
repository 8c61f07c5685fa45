"""Reads one date or time in any of its usual spellings."""

import re
from datetime import UTC, date, datetime, timedelta, timezone
from zoneinfo import ZoneInfo

from liftloop.readers.cells.conventions import Convention
from liftloop.readers.cells.parsing import Unreadable
from liftloop.readers.cells.zones import in_named_zone

# The patterns are for text that has been through `simplify`, and so is in lower case.
_MONTHS = (
    "january", "february", "march", "april", "may", "june",
    "july", "august", "september", "october", "november", "december",
)  # fmt: skip
_NUMBER = re.compile(r"\d+([.,]\d+)?(e\+?\d+)?")
_ISO_WEEK_OR_COMPACT_TIME = re.compile(r"\d{4}-?w\d\d(-?\d)?|\d{8}t\d{4}.*")
_TIME = re.compile(
    r"(?:t|,? +(?:at )?)(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r" ?(?:(?P<am_or_pm>[ap])(?:\.?m\.?)?(?![a-z]))?"
    r" ?(?P<utc>z|utc|gmt)?"
    r"(?: ?(?P<offset_sign>[-+])(?P<offset_hours>\d\d?):?(?P<offset_minutes>\d\d)?)?"
    r"(?: ?[\[(]?(?P<zone>[a-z]{2,}(?:/[-+\w]+)*)[\])]?|(?<=[-+]\d{4}) \([a-z ]+\))?$"
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +")
_YEAR_FIRST = re.compile(r"(\d{4})(?:[-/.年] ?)(\d\d?)(?:[-/.月] ?)(\d\d?)[日.]?")
_YEAR_LAST = re.compile(r"(?P<left>\d\d?)[-/.] ?(?P<middle>\d\d?)[-/.] ?(?P<year>\d{4}|\d\d)")
_DAY_THEN_MONTH_NAME = re.compile(
    r"(?P<day>\d\d?)(?:st|nd|rd|th)?[-/. ]*(?P<month>[a-z]{3,})[-/., ]*(?P<year>\d{4}|\d\d)"
)
_MONTH_NAME_THEN_DAY = re.compile(
    r"(?P<month>[a-z]{3,})[-/. ]*(?P<day>\d\d?)(?:st|nd|rd|th)?[-/., ]+(?P<year>\d{4}|\d\d)"
)

_SPREADSHEET_DAY_ZERO = datetime(1899, 12, 30)
_SPREADSHEET_SERIALS = range(36_526, 73_051)  # the years 2000 to 2099
_SECONDS_IN_DAY = 86_400
_FIRST_YYYYMMDD = 1900_01_01
_LAST_YYYYMMDD = 2100_00_00
_LAST_SECOND = 59.999999  # a leap second stays in its minute
_HHMMSS = 10**6  # what a time of day after YYYYMMDD multiplies it by
_UNIX_TICKS_PER_SECOND = (1, 10**3, 10**6, 10**9)
_FIRST_UNIX_SECOND = 9e8  # in 1998
_LAST_UNIX_SECOND = 4.1e9  # in 2099


class DateSpellings:
    """Reads the cells of one column, one at a time.

    Args:
        column: The user's name for the column.
        order: Whether the file puts the day or the month first.
        home: The source's time zone, for abbreviations that have several meanings.
    """

    def __init__(self, column: str, order: Convention, home: ZoneInfo):
        self._column = column
        self._order = order
        self._home = home

    def read(self, text: str) -> date:
        """Reads a cell that has been through `simplify`.

        Returns:
            A date if the cell has no time of day, else a datetime, with the zone that it gives.

        Raises:
            ValueError: It is no date.
            Unreadable: It is one, but leaves something open.
        """
        if _NUMBER.fullmatch(text):
            return self._read_number(float(text.replace(",", ".")))
        if _ISO_WEEK_OR_COMPACT_TIME.fullmatch(text):
            moment = datetime.fromisoformat(text.upper())
            return moment.date() if "w" in text else moment
        time = _TIME.search(text)
        if not time:
            return self._read_day(text)
        moment = _moment(self._read_day(text[: time.start()]), time)
        if time["zone"] and not moment.tzinfo:
            return in_named_zone(moment, time["zone"], self._home)
        return moment

    def read_by_pattern(self, cell: str, pattern: str) -> date:
        """Reads a cell by a `strptime` pattern. Returns and raises as `read` does."""
        if pattern.endswith(" %Z"):  # `strptime` knows few zones, and drops those.
            clock_time, zone = cell.rsplit(maxsplit=1)
            moment = datetime.strptime(clock_time, pattern.removesuffix(" %Z"))
            return moment if moment.tzinfo else in_named_zone(moment, zone.lower(), self._home)
        moment = datetime.strptime(cell, pattern)
        return moment if re.search("%[HIXcz]", pattern) else moment.date()

    def _read_number(self, number: float) -> date:
        """Reads a spreadsheet's serial, 20260131, 20260131235959, or Unix time in any unit.

        For recent dates these never overlap.
        """
        integer = int(number)
        if integer in _SPREADSHEET_SERIALS:
            moment = _SPREADSHEET_DAY_ZERO + timedelta(seconds=round(number * _SECONDS_IN_DAY))
            return moment.date() if number == integer else moment
        if _FIRST_YYYYMMDD <= integer <= _LAST_YYYYMMDD:
            return datetime.strptime(str(integer), "%Y%m%d").date()
        if _FIRST_YYYYMMDD * _HHMMSS <= integer <= _LAST_YYYYMMDD * _HHMMSS:
            return datetime.strptime(str(integer), "%Y%m%d%H%M%S")
        for ticks in _UNIX_TICKS_PER_SECOND:
            if _FIRST_UNIX_SECOND < number / ticks < _LAST_UNIX_SECOND:
                return datetime.fromtimestamp(number / ticks, UTC)
        raise ValueError(number)

    def _read_day(self, text: str) -> date:
        """Reads a date that has no time, and may open with its weekday."""
        text = _WEEKDAY.sub("", text)
        if parts := _YEAR_FIRST.fullmatch(text):
            year, month, day = map(int, parts.groups())
            return date(year, month, day)
        if parts := _DAY_THEN_MONTH_NAME.fullmatch(text) or _MONTH_NAME_THEN_DAY.fullmatch(text):
            return date(_full_year(parts["year"]), _month_number(parts["month"]), int(parts["day"]))
        if parts := _YEAR_LAST.fullmatch(text):
            return self._read_year_last(parts)
        raise ValueError(text)

    def _read_year_last(self, parts: re.Match[str]) -> date:
        """Reads a date such as 05/01/2026, and records what it shows of the file's order."""
        left = int(parts["left"])
        middle = int(parts["middle"])
        year = _full_year(parts["year"])
        if left == middle:
            return date(year, month=left, day=middle)
        # 26/01/05 may as well start with its year, so it is no evidence of the order.
        may_start_with_year = len(parts["year"]) == 2 and left > len(_MONTHS)
        if max(left, middle) > len(_MONTHS) and not may_start_with_year:
            # Only a real date counts as evidence, so it is built before it is recorded.
            day = date(year, month=min(left, middle), day=max(left, middle))
            self._order.add_evidence(
                self._column, "day_first" if left > len(_MONTHS) else "month_first"
            )
            return day
        order = self._order.assume(self._column, parts.string)
        if order is None:
            raise Unreadable("could be day or month first, as the file has both; set date_format")
        if order == "day_first":
            return date(year, month=middle, day=left)
        return date(year, month=left, day=middle)


def _moment(day: date, time: re.Match[str]) -> datetime:
    """The day at a time that `_TIME` matched, with an offset if the time gives one."""
    hour = int(time["hour"])
    if time["am_or_pm"]:
        hour %= 12
    if time["am_or_pm"] == "p":
        hour += 12
    moment = datetime(day.year, day.month, day.day, hour, int(time["minute"]))
    seconds = float((time["second"] or "0").replace(",", "."))
    moment += timedelta(seconds=min(seconds, _LAST_SECOND))
    if not time["utc"] and not time["offset_sign"]:
        return moment
    offset = timedelta(
        hours=int(time["offset_hours"] or 0), minutes=int(time["offset_minutes"] or 0)
    )
    if time["offset_sign"] == "-":
        offset = -offset
    return moment.replace(tzinfo=timezone(offset))


def _month_number(abbreviation: str) -> int:
    for number, name in enumerate(_MONTHS, start=1):
        if name.startswith(abbreviation):
            return number
    raise ValueError(abbreviation)


def _full_year(digits: str) -> int:
    return 2000 + int(digits) if len(digits) == 2 else int(digits)
