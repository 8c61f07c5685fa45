"""Cuts one file's rows into rounds, in one streaming pass.

Ingest's cache stores `Slice` and `CutFile` under the names of their fields.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from datetime import date, timedelta
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from liftloop.errors import DataError
from liftloop.readers.cells.covariates import CovariateType
from liftloop.readers.digest import combine_digests, rows_digest
from liftloop.readers.limits import MEGABYTE
from liftloop.readers.request import Request
from liftloop.readers.rows import RowReader
from liftloop.schemas.rounds import monday_of, round_of

PART_ROWS = 250_000  # the most rows in one stored part
BUFFER_BYTES = 256 * MEGABYTE  # the most that waits in memory, over all rounds
# Covariates' types can take two passes to settle, and the decimal mark two more after that.
MAX_PASSES = 6
UNDATED = "undated"
# Arrow counts days from Thursday 1 January 1970. Weeks are counted from the Monday before.
_FIRST_MONDAY = date(1969, 12, 29)
_DAYS_FROM_MONDAY_TO_EPOCH = 3

Screen = Callable[[str, pa.Table], pa.Table]


class SliceRange(NamedTuple):
    """The slices from one round to another, both included, or UNDATED twice."""

    first: str
    last: str

    def pick(self, slices: Mapping[str, "Slice"]) -> list["Slice"]:
        """Those of a file's slices that lie in the range, in their order."""
        return [rows for name, rows in slices.items() if self.first <= name <= self.last]


@dataclass
class Slice:
    """One file's rows of one round.

    Attributes:
        rows: How many there are.
        digest: Their fingerprint.
        parts: Whatever the caller's `store_part` returned for each part.
        moved: How many of them are written with a date of another week, and are in this one by
            the project's time zone.
    """

    rows: int = 0
    digest: int = 0
    parts: list[Any] = field(default_factory=list)
    moved: int = 0


@dataclass
class CutFile:
    """A parsed file.

    Attributes:
        rows: How many rows it has, counted before the cut.
        slices: By round. Without a date column, its one slice is under UNDATED.
        types: By role, what each covariate was found to be, or None if it has no values.
        roles: The roles of the columns that were read.
        labels: Numbers of rows by role and label, for campaigns and for small categories.
        notices: What the user should know of how it was read, as whole sentences.
    """

    rows: int = 0
    slices: dict[str, Slice] = field(default_factory=dict)
    types: dict[str, CovariateType | None] = field(default_factory=dict)
    roles: list[str] = field(default_factory=list)
    labels: dict[str, dict[str, int]] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)


class _RoundRows(NamedTuple):
    round_id: str
    rows: pa.Table


def cut_file(
    reader: RowReader, store_part: Callable[[pa.Table], Any], screen: Screen | None = None
) -> CutFile:
    """Reads a file to its end, and again if later cells change how earlier ones are to be read.

    Args:
        reader: The file.
        store_part: Stores up to PART_ROWS rows of one round, and returns what stands for them in
            `Slice.parts`. It is also given the parts of a pass that is then repeated.
        screen: Gives those of a round's rows that may be stored. The others count in `Slice.rows`,
            and are in no part and no digest.
    """
    for _ in range(MAX_PASSES):
        cutter = _Cutter(store_part, reader.request, screen)
        for batch in reader.batches():
            cutter.add(batch)
        if reader.finish_pass():
            break
    else:
        raise reader.unsettled_error()
    if cutter.undated_head:
        request = reader.request
        setting = request.setting('date_format = "%d %b %Y" (or the pattern that fits)')
        raise DataError(
            f"{reader.file_name}: no row has a readable date in {request.date_column!r}; "
            f"{_first_problem(cutter.undated_head)}. Set {setting}."
        )
    cutter.flush_all()
    first_weekday = reader.request.first_weekday
    for shift, row_count in reader.shifts.items():
        round_id = round_of(shift.local, first_weekday)
        if round_id != round_of(shift.written, first_weekday):
            cutter.slices[round_id].moved += row_count
    return CutFile(
        rows=cutter.row_count,
        slices=dict(sorted(cutter.slices.items())),
        types=reader.covariate_types,
        roles=[column.field.role for column in reader.columns],
        labels=reader.label_counts(),
        notices=list(reader.notices),
    )


class _Cutter:
    """Gathers the rows of one pass in a buffer per round, and stores the buffers as parts.

    Attributes:
        row_count: How many rows were added.
        slices: What has been stored, by round.
        undated_head: Batches at the head of the file that wait for its first readable date.
    """

    def __init__(
        self, store_part: Callable[[pa.Table], Any], request: Request, screen: Screen | None
    ):
        self.row_count = 0
        self.slices: dict[str, Slice] = defaultdict(Slice)
        self.undated_head: list[pa.Table] = []
        self._store_part = store_part
        self._screen = screen
        self._first_weekday = request.first_weekday
        # A row without a date would never be looked at outside the project's rounds.
        self._undated_weeks = [
            None if round_id is None else (monday_of(round_id) - _FIRST_MONDAY).days // 7
            for round_id in (request.first_round, request.last_round)
        ]
        self._buffers: dict[str, list[pa.Table]] = defaultdict(list)
        self._buffer_bytes: dict[str, int] = defaultdict(int)
        self._last_week: int | None = None

    def add(self, batch: pa.Table) -> None:
        """Buffers a batch. Stores full parts, and the largest buffers if memory runs short."""
        self.row_count += len(batch)
        for round_id, rows in self._split_by_round(batch):
            self._buffers[round_id].append(rows)
            self._buffer_bytes[round_id] += rows.get_total_buffer_size()
            if _total_rows(self._buffers[round_id]) >= PART_ROWS:
                self._flush(round_id, full_parts_only=True)
        while sum(self._buffer_bytes.values()) > BUFFER_BYTES:
            largest = max(self._buffer_bytes, key=lambda round_id: self._buffer_bytes[round_id])
            self._flush(largest)

    def flush_all(self) -> None:
        """Stores whatever is still buffered."""
        for round_id in sorted(self._buffers):
            self._flush(round_id)

    def _split_by_round(self, batch: pa.Table) -> Iterator[_RoundRows]:
        if "date" not in batch.column_names:
            yield _RoundRows(round_id=UNDATED, rows=batch)
            return
        if self._last_week is None and batch["date"].null_count == len(batch):
            self._hold_until_first_date(batch)
            return
        weeks = self._week_numbers(batch["date"])
        while self.undated_head:
            yield _RoundRows(
                round_id=_round_of_week(self._within_rounds(weeks)[0]),
                rows=self.undated_head.pop(0),
            )
        self._last_week = int(weeks[-1])
        if weeks.min() == weeks.max():
            yield _RoundRows(round_id=_round_of_week(weeks[0]), rows=batch)
            return
        by_week = np.argsort(weeks, kind="stable")
        week_starts = np.flatnonzero(np.diff(weeks[by_week])) + 1
        for positions in np.split(by_week, week_starts):
            week = weeks[positions[0]]
            yield _RoundRows(round_id=_round_of_week(week), rows=batch.take(positions))

    def _hold_until_first_date(self, batch: pa.Table) -> None:
        if _total_rows(self.undated_head) >= PART_ROWS:
            raise DataError(
                f"{batch['file'][0]}: none of the first {PART_ROWS:,} rows has a readable date; "
                f"{_first_problem(self.undated_head)}. Set date_format to the pattern that fits."
            )
        self.undated_head.append(batch)

    def _week_numbers(self, dates: pa.ChunkedArray) -> np.ndarray:
        """Each row's week. A row with no date takes that of its nearest dated neighbour."""
        days = dates.cast(pa.int32()).fill_null(0).to_numpy()
        weeks = (days + _DAYS_FROM_MONDAY_TO_EPOCH - self._first_weekday) // 7
        if not dates.null_count:
            return weeks
        dated_positions = np.flatnonzero(pc.is_valid(dates).to_numpy())
        dated_weeks = weeks[dated_positions]
        if self._last_week is not None:
            # The last row of the batch before is a neighbour too, at position -1.
            dated_positions = np.r_[-1, dated_positions]
            dated_weeks = np.r_[self._last_week, dated_weeks]
        midpoints = (dated_positions[:-1] + dated_positions[1:]) / 2
        nearest = np.searchsorted(midpoints, np.arange(len(weeks)))
        is_dated = pc.is_valid(dates).to_numpy()
        return np.where(is_dated, weeks, self._within_rounds(dated_weeks[nearest]))

    def _within_rounds(self, weeks: np.ndarray) -> np.ndarray:
        first, last = self._undated_weeks
        if first is not None:
            weeks = np.maximum(weeks, first)
        return weeks if last is None else np.minimum(weeks, last)

    def _flush(self, round_id: str, full_parts_only: bool = False) -> None:
        """Stores a round's buffer. With `full_parts_only`, a last short part stays buffered."""
        tables = self._buffers.pop(round_id)
        del self._buffer_bytes[round_id]
        # Batches differ in type only in a pass that is about to be repeated.
        if any(table.schema != tables[0].schema for table in tables):
            return
        rows = pa.concat_tables(tables)
        round_slice = self.slices[round_id]
        for start in range(0, len(rows), PART_ROWS):
            part = rows.slice(start, PART_ROWS).combine_chunks()
            if full_parts_only and len(part) < PART_ROWS:
                self._buffers[round_id] = [part]
                self._buffer_bytes[round_id] = part.nbytes
                return
            round_slice.rows += len(part)
            if self._screen and not len(part := self._screen(round_id, part)):
                continue
            round_slice.digest = combine_digests([round_slice.digest, rows_digest(part)])
            round_slice.parts.append(self._store_part(part))


def _total_rows(tables: list[pa.Table]) -> int:
    return sum(len(table) for table in tables)


def _first_problem(batches: list[pa.Table]) -> str:
    batch = batches[0]
    return f"row {batch['row'][0]} has {batch['problem'][0]}"


def _round_of_week(week: int) -> str:
    return round_of(_FIRST_MONDAY + timedelta(weeks=int(week)))
