"""Reads dates and times in their usual spellings, as the day in the project's time zone."""

import re
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta, timezone
from zoneinfo import ZoneInfo

import pyarrow as pa
import pyarrow.compute as pc

from liftloop.readers.cells.arrow import null_codes, null_where
from liftloop.readers.cells.conventions import Convention
from liftloop.readers.cells.parsing import (
    MISSING_VALUE,
    Cells,
    Unreadable,
    read_distinct,
    refuse_where,
    simplify,
)

DATE_ORDERS = ("day_first", "month_first")

# The patterns are for text that has been through `simplify`, and so is in lower case.
_MONTHS = (
    "january", "february", "march", "april", "may", "june",
    "july", "august", "september", "october", "november", "december",
)  # fmt: skip
_NUMBER = re.compile(r"\d+([.,]\d+)?(e\+?\d+)?")
_ISO_WEEK_OR_COMPACT_TIME = re.compile(r"\d{4}-?w\d\d(-?\d)?|\d{8}t\d{4}.*")
_TIME = re.compile(
    r"(?:t|,? +(?:at )?)(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::\d\d(?:[.,]\d+)?)?"
    r" ?(?P<am_or_pm>[ap])?(?:\.?m\.?)?"
    r" ?(?P<utc>z|utc|gmt)?"
    r"(?: ?(?P<offset_sign>[-+])(?P<offset_hours>\d\d?):?(?P<offset_minutes>\d\d)?)?$"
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
_ISO_TYPES = (pa.date32(), pa.timestamp("ns"), pa.timestamp("ns", "UTC"))

_SPREADSHEET_DAY_ZERO = date(1899, 12, 30)
_SPREADSHEET_SERIALS = range(36_526, 73_051)  # the years 2000 to 2099
_FIRST_YYYYMMDD = 1900_01_01
_LAST_YYYYMMDD = 2100_00_00
_HHMMSS = 10**6  # what a time of day after YYYYMMDD multiplies it by
_UNIX_TICKS_PER_SECOND = (1, 10**3, 10**6, 10**9)
_FIRST_UNIX_SECOND = 9e8  # in 1998
_LAST_UNIX_SECOND = 4.1e9  # in 2099
# A week inside the range of Python's dates, which leaves room for time zones and whole weeks.
_FIRST_DAY = date(1, 1, 8)
_LAST_DAY = date(9999, 12, 24)


class DateReader:
    """Reads one column of one file as days, batch by batch.

    Dates, and times without an offset, are taken to be local already.

    Args:
        column: The user's name for the column.
        order: Whether the file puts the day or the month first.
        zone: The project's time zone.
        date_format: The config's: a `strptime` pattern, or one of DATE_ORDERS, which is for
            `order` to enforce.
        missing: The user's own codes for no value, as `simplify` spells them.
    """

    def __init__(
        self,
        column: str,
        order: Convention,
        zone: str = "UTC",
        date_format: str | None = None,
        missing: frozenset[str] = frozenset(),
    ):
        self._column = column
        self._order = order
        self._zone = ZoneInfo(zone)
        self._pattern = None if date_format in DATE_ORDERS else date_format
        self._missing = missing

    def read(self, array: pa.Array) -> Cells:
        """Reads a batch as date32."""
        if pa.types.is_timestamp(array.type) or pa.types.is_date(array.type):
            return self._read_typed(array)
        texts = array.cast(pa.string())
        if not self._pattern and not self._missing:
            for iso_type in _ISO_TYPES:
                with suppress(pa.ArrowInvalid):
                    texts[:1].cast(iso_type)  # Arrow is slow to fail on a whole batch.
                    return self._read_typed(null_codes(texts, [""]).cast(iso_type))
        return read_distinct(texts, self._read_cell, pa.date32())

    def _read_typed(self, array: pa.Array) -> Cells:
        """Reads Arrow's dates or timestamps, and refuses those that Python cannot hold."""
        without_zone = array
        if pa.types.is_timestamp(array.type):
            without_zone = array.cast(pa.timestamp(array.type.unit))
        days = without_zone.cast(pa.date32(), safe=False)
        is_out_of_range = pc.or_(pc.less(days, _FIRST_DAY), pc.greater(days, _LAST_DAY))
        refused = refuse_where(Cells(days.cast(pa.int32())), is_out_of_range, "not a date")
        local_days = self._local_days(null_where(array, is_out_of_range))
        return Cells(values=local_days, problems=refused.problems)

    def _local_days(self, array: pa.Array) -> pa.Array:
        if pa.types.is_timestamp(array.type) and array.type.tz:
            # pandas applies the same zone rules as the rest of the pipeline. Arrow may lack them,
            # or stop at 2037.
            moments = array.cast(pa.timestamp(array.type.unit, "UTC")).to_pandas()
            array = pa.array(moments.dt.tz_convert(self._zone).dt.tz_localize(None))
        return array.cast(pa.date32(), safe=False)

    def _local_day(self, moment: datetime) -> date:
        if moment.tzinfo:
            moment = moment.astimezone(self._zone)
        return moment.date()

    def _read_cell(self, cell: str) -> date | None:
        text = simplify(cell)
        if text in self._missing or text in MISSING_VALUE:
            return None
        try:
            if self._pattern:
                return self._local_day(datetime.strptime(cell.strip(), self._pattern))
            return self._read_any_spelling(text)
        except (ValueError, OverflowError):
            reason = f"not a date like {self._pattern}" if self._pattern else "not a date"
            raise Unreadable(reason) from None

    def _read_any_spelling(self, text: str) -> date:
        if _NUMBER.fullmatch(text):
            return self._read_number(float(text.replace(",", ".")))
        if _ISO_WEEK_OR_COMPACT_TIME.fullmatch(text):
            return self._local_day(datetime.fromisoformat(text.upper()))
        time = _TIME.search(text)
        if not time:
            return self._read_day(text)
        day = self._read_day(text[: time.start()])
        return self._local_day(_moment(day, time))

    def _read_number(self, number: float) -> date:
        """Reads a spreadsheet's serial, 20260131, 20260131235959, or Unix time in any unit.

        For recent dates these never overlap.
        """
        integer = int(number)
        if integer in _SPREADSHEET_SERIALS:
            return _SPREADSHEET_DAY_ZERO + timedelta(days=integer)
        if _FIRST_YYYYMMDD <= integer <= _LAST_YYYYMMDD:
            return _from_yyyymmdd(integer)
        if _FIRST_YYYYMMDD * _HHMMSS <= integer <= _LAST_YYYYMMDD * _HHMMSS:
            return _from_yyyymmdd(integer // _HHMMSS)
        for ticks in _UNIX_TICKS_PER_SECOND:
            if _FIRST_UNIX_SECOND < number / ticks < _LAST_UNIX_SECOND:
                return self._local_day(datetime.fromtimestamp(integer // ticks, UTC))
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
    if not time["utc"] and not time["offset_sign"]:
        return moment
    offset = timedelta(
        hours=int(time["offset_hours"] or 0), minutes=int(time["offset_minutes"] or 0)
    )
    if time["offset_sign"] == "-":
        offset = -offset
    return moment.replace(tzinfo=timezone(offset))


def _from_yyyymmdd(number: int) -> date:
    year, month_and_day = divmod(number, 10_000)
    month, day = divmod(month_and_day, 100)
    return date(year, month, day)


def _month_number(abbreviation: str) -> int:
    for number, name in enumerate(_MONTHS, start=1):
        if name.startswith(abbreviation):
            return number
    raise ValueError(abbreviation)


def _full_year(digits: str) -> int:
    return 2000 + int(digits) if len(digits) == 2 else int(digits)
