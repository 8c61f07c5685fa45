"""Reads columns of dates and times, as days in the project's zone or as instants."""

from collections import Counter
from contextlib import suppress
from datetime import UTC, date, datetime, time
from typing import NamedTuple
from zoneinfo import ZoneInfo

import pyarrow as pa
import pyarrow.compute as pc

from liftloop.readers.cells.arrow import is_text, null_codes, null_where
from liftloop.readers.cells.conventions import Convention
from liftloop.readers.cells.date_spellings import DateSpellings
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

_ISO_TYPES = (pa.date32(), pa.timestamp("ns"), pa.timestamp("ns", "UTC"))
_ISO_DAY_LENGTH = len("2026-01-31")
_INSTANT = pa.timestamp("us")  # in UTC
# A week inside the range of Python's dates, which leaves room for time zones and whole weeks.
_FIRST_DAY = date(1, 1, 8)
_LAST_DAY = date(9999, 12, 24)


class DayShift(NamedTuple):
    """The day that a time is written with, and its other day in the project's zone."""

    written: date
    local: date


class DateReader:
    """Reads one column of one file as days or instants, batch by batch.

    A date with no time of day is a day of the project's, whatever the source's zone.

    Args:
        column: The user's name for the column.
        order: Whether the file puts the day or the month first.
        zone: The project's time zone.
        date_format: The config's: a `strptime` pattern, or one of DATE_ORDERS, which is for
            `order` to enforce.
        missing: The user's own codes for no value, as `simplify` spells them.
        source_zone: The zone of times that carry none, if it is not the project's.

    Attributes:
        shifts: How many cells `read` has given another day than they are written with.
    """

    def __init__(
        self,
        column: str,
        order: Convention,
        zone: str = "UTC",
        date_format: str | None = None,
        missing: frozenset[str] = frozenset(),
        source_zone: str | None = None,
    ):
        self.shifts: Counter[DayShift] = Counter()
        self._zone = ZoneInfo(zone)
        self._source_zone = ZoneInfo(source_zone or zone)
        self._has_own_zone = self._source_zone.key != zone
        self._spellings = DateSpellings(column, order, self._source_zone)
        self._pattern = None if date_format in DATE_ORDERS else date_format
        self._missing = missing

    def read(self, array: pa.Array) -> Cells:
        """Reads a batch as date32."""
        typed = self._as_typed(array)
        if typed is None:
            return self._read_day_cells(array.cast(pa.string()))
        values = typed.values
        if not pa.types.is_timestamp(values.type) or not (values.type.tz or self._has_own_zone):
            return Cells(values=values.cast(pa.date32(), safe=False), problems=typed.problems)
        days = _days_in(self._zone.key, self._instants(values))
        if is_text(array):
            written = pc.utf8_slice_codeunits(null_codes(array, [""]), 0, _ISO_DAY_LENGTH)
            self._count_shifts(written.cast(pa.date32()), days)
        elif values.type.tz:
            self._count_shifts(_days_in(values.type.tz, self._instants(values)), days)
        else:
            self._count_shifts(values.cast(pa.date32(), safe=False), days)
        return Cells(values=days, problems=typed.problems)

    def read_instants(self, array: pa.Array) -> Cells:
        """Reads a batch as timestamps in UTC. A day alone stands for its first moment."""
        typed = self._as_typed(array)
        if typed is None:
            return read_distinct(array.cast(pa.string()), self._read_instant_cell, _INSTANT)
        return Cells(values=self._instants(typed.values), problems=typed.problems)

    def _as_typed(self, array: pa.Array) -> Cells | None:
        """The batch as Arrow's dates or timestamps; None if it must be read cell by cell."""
        if pa.types.is_timestamp(array.type) or pa.types.is_date(array.type):
            return self._within_range(array)
        texts = array.cast(pa.string())
        if self._pattern or self._missing:
            return None
        # As a timestamp, a day alone would be taken for midnight in the source's zone.
        only_days = (
            self._has_own_zone
            and pc.any(pc.equal(pc.binary_length(texts), _ISO_DAY_LENGTH)).as_py()
        )
        for iso_type in [pa.date32()] if only_days else _ISO_TYPES:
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

    def _instants(self, array: pa.Array) -> pa.Array:
        """Arrow's dates or timestamps as instants."""
        instants = array.cast(_INSTANT, safe=False)
        zone = self._zone if pa.types.is_date(array.type) else self._source_zone
        if getattr(array.type, "tz", None) or zone.key == "UTC":
            return instants
        clock_times = instants.to_numpy(zero_copy_only=False)
        return pa.array(to_instants(clock_times, zone.key), from_pandas=True)

    def _count_shifts(self, written: pa.Array, local: pa.Array) -> None:
        pairs = pa.table({"written": written, "local": local}).filter(pc.not_equal(written, local))
        if not len(pairs):
            return
        counts = pairs.group_by(["written", "local"], use_threads=False).aggregate(
            [([], "count_all")]
        )
        for pair in counts.to_pylist():
            self.shifts[DayShift(pair["written"], pair["local"])] += pair["count_all"]

    def _read_day_cells(self, texts: pa.Array) -> Cells:
        both = read_distinct(
            texts,
            self._read_day_cell,
            pa.struct([(name, pa.date32()) for name in DayShift._fields]),
        )
        written, local = both.values.flatten()
        self._count_shifts(written, local)
        return Cells(values=local, problems=both.problems)

    def _read_day_cell(self, cell: str) -> tuple[date, date] | None:
        """A cell's day as it is written, and in the project's zone."""
        moment = self._read_cell(cell)
        return (moment.date(), moment.astimezone(self._zone).date()) if moment else None

    def _read_instant_cell(self, cell: str) -> datetime | None:
        moment = self._read_cell(cell)
        return moment.astimezone(UTC).replace(tzinfo=None) if moment else None

    def _read_cell(self, cell: str) -> datetime | None:
        """A cell's moment, in the zone that it is written in."""
        text = simplify(cell)
        if text in self._missing or text in MISSING_VALUE:
            return None
        try:
            if self._pattern:
                moment = self._spellings.read_by_pattern(cell.strip(), self._pattern)
            else:
                moment = self._spellings.read(text)
            if not isinstance(moment, datetime):
                moment = datetime.combine(moment, time(), self._zone)
            if not _FIRST_DAY <= moment.date() <= _LAST_DAY:
                raise ValueError(text)
        except (ValueError, OverflowError):
            reason = f"not a date like {self._pattern}" if self._pattern else "not a date"
            raise Unreadable(reason) from None
        return moment if moment.tzinfo else moment.replace(tzinfo=self._source_zone)


def _days_in(zone: str, instants: pa.Array) -> pa.Array:
    """The days in a zone, or at an offset such as +02:00, of instants in UTC."""
    if zone != "UTC":
        # pandas applies the same zone rules as the rest of the pipeline. Arrow may lack them, or
        # stop at 2037.
        moments = instants.cast(pa.timestamp("us", "UTC")).to_pandas()
        instants = pa.array(moments.dt.tz_convert(zone).dt.tz_localize(None))
    return instants.cast(pa.date32(), safe=False)
