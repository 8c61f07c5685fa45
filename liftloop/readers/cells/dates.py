"""Dates and times in their usual spellings, read as the calendar day in the project's time zone."""

import re
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta, timezone
from zoneinfo import ZoneInfo

import pyarrow as pa
import pyarrow.compute as pc

from liftloop.readers.cells import parsing as cells
from liftloop.readers.cells.conventions import Convention
from liftloop.readers.cells.parsing import Cells, Unreadable

ORDERS = ("day_first", "month_first")
_MONTHS = ("january", "february", "march", "april", "may", "june", "july", "august", "september", "october",
           "november", "december")  # fmt: skip
_TIME = re.compile(
    r"(?:t|,? +(?:at )?)(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::\d\d(?:[.,]\d+)?)? ?(?P<half>[ap])?(?:\.?m\.?)?"
    r" ?(?P<utc>z|utc|gmt)?(?: ?(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?$"
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +")
_YEAR_FIRST = re.compile(r"(\d{4})(?:[-/.年] ?)(\d\d?)(?:[-/.月] ?)(\d\d?)[日.]?")
_YEAR_LAST = re.compile(r"(\d\d?)[-/.] ?(\d\d?)[-/.] ?(\d{4}|\d\d)")
_DAY_THEN_NAME = re.compile(
    r"(?P<day>\d\d?)(?:st|nd|rd|th)?[-/. ]*(?P<month>[a-z]{3,})[-/., ]*(?P<year>\d{4}|\d\d)"
)
_NAME_THEN_DAY = re.compile(
    r"(?P<month>[a-z]{3,})[-/. ]*(?P<day>\d\d?)(?:st|nd|rd|th)?[-/., ]+(?P<year>\d{4}|\d\d)"
)
_SERIAL_ZERO = date(1899, 12, 30)
_SERIALS = range(36_526, 73_051)  # the years 2000 to 2099 in a spreadsheet
_FIRST, _LAST = date(1, 1, 8), date(9999, 12, 24)


class DateReader:
    """Reads one column of one file, batch by batch. Dates, and times without an offset, are local already."""

    def __init__(
        self,
        column: str,
        order: Convention,
        zone: str,
        pattern: str | None,
        missing: frozenset[str],
    ):
        self.column, self.order, self.zone, self.missing = column, order, ZoneInfo(zone), missing
        self.pattern = None if pattern in ORDERS else pattern

    def read(self, array: pa.Array) -> Cells:
        if pa.types.is_timestamp(array.type) or pa.types.is_date(array.type):
            zoneless = (
                array.cast(pa.timestamp(array.type.unit))
                if pa.types.is_timestamp(array.type)
                else array
            )
            days = zoneless.cast(pa.date32(), safe=False)
            outside = pc.or_(pc.less(days, _FIRST), pc.greater(days, _LAST))
            problems = cells.refuse(Cells(days.cast(pa.int32())), outside, "not a date").problems
            return Cells(self._local_days(cells.blank_out(array, outside)), problems)
        array = array.cast(pa.string())
        if not self.pattern and not self.missing:
            for iso in (pa.date32(), pa.timestamp("ns"), pa.timestamp("ns", "UTC")):
                with suppress(pa.ArrowInvalid):
                    array[:1].cast(iso)  # Arrow is slow to fail on a whole batch.
                    return self.read(cells.without(array, [""]).cast(iso))
        return cells.read_distinct(array, self.read_cell, pa.date32())

    def _local_days(self, array: pa.Array) -> pa.Array:
        if pa.types.is_timestamp(array.type) and array.type.tz:
            # pandas applies the same zone rules as the rest of the pipeline; Arrow may lack them, or stop at 2037.
            moments = array.cast(pa.timestamp(array.type.unit, "UTC")).to_pandas()
            array = pa.array(moments.dt.tz_convert(self.zone).dt.tz_localize(None))
        return array.cast(pa.date32(), safe=False)

    def read_cell(self, cell: str) -> date | None:
        text = cells.simplify(cell)
        if text in self.missing or text in cells.MISSING_VALUE:
            return None
        try:
            if self.pattern:
                return self._day_of(datetime.strptime(cell.strip(), self.pattern))
            return self._read_spelling(text)
        except (ValueError, OverflowError):
            raise Unreadable(
                f"not a date like {self.pattern}" if self.pattern else "not a date"
            ) from None

    def _day_of(self, moment: datetime) -> date:
        return (moment.astimezone(self.zone) if moment.tzinfo else moment).date()

    def _read_spelling(self, text: str) -> date:
        if re.fullmatch(r"\d+([.,]\d+)?(e\+?\d+)?", text):
            return self._read_number(float(text.replace(",", ".")))
        if re.fullmatch(r"\d{4}-?w\d\d(-?\d)?|\d{8}t\d{4}.*", text):
            return self._day_of(datetime.fromisoformat(text.upper()))
        time = _TIME.search(text)
        day = self._read_day(_WEEKDAY.sub("", text[: time.start()] if time else text))
        if not time:
            return day
        hour = int(time["hour"])
        if time["half"]:
            hour = hour % 12 + 12 * (time["half"] == "p")
        moment = datetime(day.year, day.month, day.day, hour, int(time["minute"]))
        if time["utc"] or time["sign"]:
            offset = timedelta(hours=int(time["hours"] or 0), minutes=int(time["minutes"] or 0))
            moment = moment.replace(tzinfo=timezone(-offset if time["sign"] == "-" else offset))
        return self._day_of(moment)

    def _read_number(self, number: float) -> date:
        """20260131, a spreadsheet's serial, or Unix time in any unit: for recent dates these never overlap."""
        whole = int(number)
        if whole in _SERIALS:
            return _SERIAL_ZERO + timedelta(days=whole)
        if 19_000_101 <= whole <= 21_000_000:
            return date(whole // 10_000, whole // 100 % 100, whole % 100)
        if 19_000_101e6 <= whole <= 21_000_000e6:
            return self._read_number(whole // 10**6)
        for per_second in (1, 1e3, 1e6, 1e9):
            if 9e8 < number / per_second < 4.1e9:
                return self._day_of(datetime.fromtimestamp(whole // int(per_second), UTC))
        raise ValueError(number)

    def _read_day(self, text: str) -> date:
        if found := _YEAR_FIRST.fullmatch(text):
            return date(*map(int, found.groups()))
        if found := _DAY_THEN_NAME.fullmatch(text) or _NAME_THEN_DAY.fullmatch(text):
            months = [
                number for number, name in enumerate(_MONTHS, 1) if name.startswith(found["month"])
            ]
            return date(_year(found["year"]), months[0] if months else 0, int(found["day"]))
        if not (found := _YEAR_LAST.fullmatch(text)):
            raise ValueError(text)
        first, second, year = int(found[1]), int(found[2]), _year(found[3])
        if first == second:
            order: str | None = "day_first"
        elif len(found[3]) == 2 and first > 12:
            # 26/01/05 may as well start with its year, so it is no evidence of the order.
            order = self.order.assume(self.column, text)
        elif max(first, second) > 12:
            date(
                year, min(first, second), max(first, second)
            )  # Only a real date counts as evidence.
            order = "day_first" if first > 12 else "month_first"
            self.order.saw(self.column, order)
        else:
            order = self.order.assume(self.column, text)
        if order is None:
            raise Unreadable("could be day or month first, as the file has both; set date_format")
        return date(year, second, first) if order == "day_first" else date(year, first, second)


def _year(digits: str) -> int:
    return int(digits) + (2000 if len(digits) == 2 else 0)
