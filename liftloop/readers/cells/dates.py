"""Reads dates and times in their usual spellings, as days in the project's zone or as instants."""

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
from liftloop.readers.cells.times import to_instants

DATE_ORDERS = ("day_first", "month_first")

# The patterns are for text that has been through `simplify`, and so is in lower case.
_MONTHS = (
    "january", "february", "march", "april", "may", "june",
    "july", "august", "september", "october", "november", "december",
)  # fmt: skip
_NUMBER = re.compile(r"\d+([.,]\d+)?(e\+?\d+)?")
_ISO_WEEK_OR_COMPACT_TIME = re.compile(r"\d{4}-?w\d\d(-?\d)?|\d{8}t\d{4}.*")
_TIME = re.compile(
    r"(?:t|,? +(?:at )?)(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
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

_INSTANT = pa.timestamp("us")  # in UTC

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
# A week inside the range of Python's dates, which leaves room for time zones and whole weeks.
_FIRST_DAY = date(1, 1, 8)
_LAST_DAY = date(9999, 12, 24)


class DateReader:
    """Reads one column of one file as days or instants, batch by batch.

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
        typed = self._as_typed(array)
        if typed is None:
            return read_distinct(array.cast(pa.string()), self._read_day_cell, pa.date32())
        return Cells(values=self._local_days(typed.values), problems=typed.problems)

    def read_instants(self, array: pa.Array) -> Cells:
        """Reads a batch as timestamps in UTC. A day alone stands for its first moment."""
        typed = self._as_typed(array)
        if typed is None:
            return read_distinct(array.cast(pa.string()), self._read_instant_cell, _INSTANT)
        instants = typed.values.cast(_INSTANT, safe=False)
        is_local = not getattr(typed.values.type, "tz", None)
        if is_local and self._zone.key != "UTC":
            clock_times = instants.to_numpy(zero_copy_only=False)
            instants = pa.array(to_instants(clock_times, self._zone.key), from_pandas=True)
        return Cells(values=instants, problems=typed.problems)

    def _as_typed(self, array: pa.Array) -> Cells | None:
        """The batch as Arrow's dates or timestamps; None if it must be read cell by cell."""
        if pa.types.is_timestamp(array.type) or pa.types.is_date(array.type):
            return self._within_range(array)
        texts = array.cast(pa.string())
        if not self._pattern and not self._missing:
            for iso_type in _ISO_TYPES:
                with suppress(pa.ArrowInvalid):
                    texts[:1].cast(iso_type)  # Arrow is slow to fail on a whole batch.
                    return self._within_range(null_codes(texts, [""]).cast(iso_type))
        return None

    def _within_range(self, array: pa.Array) -> Cells:
        """Refuses those of Arrow's dates or timestamps that Python cannot hold."""
        without_zone = array
        if pa.types.is_timestamp(array.type):
            without_zone = array.cast(pa.timestamp(array.type.unit))
        days = without_zone.cast(pa.date32(), safe=False)
        is_out_of_range = pc.or_(pc.less(days, _FIRST_DAY), pc.greater(days, _LAST_DAY))
        refused = refuse_where(Cells(days.cast(pa.int32())), is_out_of_range, "not a date")
        return Cells(values=null_where(array, is_out_of_range), problems=refused.problems)

    def _local_days(self, array: pa.Array) -> pa.Array:
        if pa.types.is_timestamp(array.type) and array.type.tz:
            # pandas applies the same zone rules as the rest of the pipeline. Arrow may lack them,
            # or stop at 2037.
            moments = array.cast(pa.timestamp(array.type.unit, "UTC")).to_pandas()
            array = pa.array(moments.dt.tz_convert(self._zone).dt.tz_localize(None))
        return array.cast(pa.date32(), safe=False)

    def _read_day_cell(self, cell: str) -> date | None:
        moment = self._read_cell(cell)
        return moment.date() if moment else None

    def _read_instant_cell(self, cell: str) -> datetime | None:
        moment = self._read_cell(cell)
        return moment.astimezone(UTC).replace(tzinfo=None) if moment else None

    def _read_cell(self, cell: str) -> datetime | None:
        """A cell's moment, in the project's zone."""
        text = simplify(cell)
        if text in self._missing or text in MISSING_VALUE:
            return None
        try:
            if self._pattern:
                moment = datetime.strptime(cell.strip(), self._pattern)
            else:
                moment = self._read_any_spelling(text)
            if not _FIRST_DAY <= moment.date() <= _LAST_DAY:
                raise ValueError(text)
            return (
                moment.astimezone(self._zone)
                if moment.tzinfo
                else moment.replace(tzinfo=self._zone)
            )
        except (ValueError, OverflowError):
            reason = f"not a date like {self._pattern}" if self._pattern else "not a date"
            raise Unreadable(reason) from None

    def _read_any_spelling(self, text: str) -> datetime:
        if _NUMBER.fullmatch(text):
            return self._read_number(float(text.replace(",", ".")))
        if _ISO_WEEK_OR_COMPACT_TIME.fullmatch(text):
            return datetime.fromisoformat(text.upper())
        time = _TIME.search(text)
        if not time:
            return datetime.combine(self._read_day(text), datetime.min.time())
        day = self._read_day(text[: time.start()])
        return _moment(day, time)

    def _read_number(self, number: float) -> datetime:
        """Reads a spreadsheet's serial, 20260131, 20260131235959, or Unix time in any unit.

        For recent dates these never overlap.
        """
        integer = int(number)
        if integer in _SPREADSHEET_SERIALS:
            return _SPREADSHEET_DAY_ZERO + timedelta(seconds=round(number * _SECONDS_IN_DAY))
        if _FIRST_YYYYMMDD <= integer <= _LAST_YYYYMMDD:
            return datetime.strptime(str(integer), "%Y%m%d")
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
