"""Cuts one file's rows into rounds, in one streaming pass."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from datetime import date, timedelta
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from liftloop.errors import DataError
from liftloop.readers.cells.covariates import CovariateType
from liftloop.readers.digest import combine, rows_digest
from liftloop.readers.rows import RowReader
from liftloop.schemas.rounds import round_of

PART_ROWS = 250_000
BUFFER_BYTES = 256 << 20
UNDATED = "undated"
_FIRST_MONDAY = date(1969, 12, 29)


@dataclass
class Slice:
    """One file's rows of one round. `parts` holds whatever the caller's `store` returned for each part."""

    rows: int = 0
    digest: int = 0
    parts: list[Any] = field(default_factory=list)


@dataclass
class CutFile:
    """A parsed file. Without a date column, its one slice is under UNDATED. `rows` is counted before the cut."""

    rows: int = 0
    slices: dict[str, Slice] = field(default_factory=dict)
    types: dict[str, CovariateType | None] = field(default_factory=dict)
    roles: list[str] = field(default_factory=list)
    labels: dict[str, dict[str, int]] = field(default_factory=dict)


def cut_file(reader: RowReader, store: Callable[[pa.Table], Any]) -> CutFile:
    """Read a file to its end, and again if its later cells changed how the earlier ones are to be read."""
    while True:
        cutter = _Cutter(store)
        for batch in reader.batches():
            cutter.add(batch)
        if reader.settle():
            break
    if cutter.undated:
        example = _first_problem(cutter.undated)
        column = next(wanted.name for wanted, _ in reader.fields if wanted.role == "date")
        setting = reader.request.setting('date_format = "%d %b %Y" (or the pattern that fits)')
        raise DataError(
            f"{reader.name}: no row has a readable date in {column!r}; {example}. Set {setting}."
        )
    cutter.flush_all()
    roles = [wanted.role for wanted, _ in reader.fields]
    return CutFile(
        cutter.rows, dict(sorted(cutter.slices.items())), reader.types, roles, reader.labels()
    )


def _first_problem(batches: list[pa.Table]) -> str:
    return f"row {batches[0]['row'][0]} has {batches[0]['problem'][0]}"


class _Cutter:
    def __init__(self, store: Callable[[pa.Table], Any]):
        self.store = store
        self.rows = 0
        self.slices: dict[str, Slice] = defaultdict(Slice)
        self.buffers: dict[str, list[pa.Table]] = defaultdict(list)
        self.sizes: dict[str, int] = defaultdict(int)
        # Rows at the head of the file, waiting for the first readable date.
        self.undated: list[pa.Table] = []
        self.last_week: int | None = None

    def add(self, batch: pa.Table) -> None:
        self.rows += len(batch)
        for round_id, rows in (
            self._by_round(batch) if "date" in batch.column_names else [(UNDATED, batch)]
        ):
            self.buffers[round_id].append(rows)
            self.sizes[round_id] += rows.get_total_buffer_size()
            if sum(map(len, self.buffers[round_id])) >= PART_ROWS:
                self._flush(round_id, whole_parts_only=True)
        while sum(self.sizes.values()) > BUFFER_BYTES:
            self._flush(max(self.sizes, key=self.sizes.__getitem__))

    def flush_all(self) -> None:
        for round_id in sorted(self.buffers):
            self._flush(round_id)

    def _by_round(self, batch: pa.Table) -> Iterator[tuple[str, pa.Table]]:
        if self.last_week is None and batch["date"].null_count == len(batch):
            if sum(map(len, self.undated)) < PART_ROWS:
                self.undated.append(batch)
                return
            raise DataError(
                f"{batch['file'][0]}: none of the first {PART_ROWS:,} rows has a readable date; "
                f"{_first_problem(self.undated)}. Set date_format to the pattern that fits."
            )
        weeks = self._weeks(batch["date"])
        while self.undated:
            yield _round_id(weeks[0]), self.undated.pop(0)
        self.last_week = int(weeks[-1])
        if weeks.min() == weeks.max():
            yield _round_id(weeks[0]), batch
            return
        order = np.argsort(weeks, kind="stable")
        for positions in np.split(order, np.flatnonzero(np.diff(weeks[order])) + 1):
            yield _round_id(weeks[positions[0]]), batch.take(positions)

    def _weeks(self, days: pa.ChunkedArray) -> np.ndarray:
        """Each row's week, counted from a Monday. A row with no date takes that of its nearest dated neighbour."""
        weeks = (days.cast(pa.int32()).fill_null(0).to_numpy() + 3) // 7
        if not days.null_count:
            return weeks
        dated = np.flatnonzero(pc.is_valid(days).to_numpy())
        known = weeks[dated]
        if self.last_week is not None:
            dated, known = np.r_[-1, dated], np.r_[self.last_week, known]
        return known[np.searchsorted((dated[:-1] + dated[1:]) / 2, np.arange(len(weeks)))]

    def _flush(self, round_id: str, whole_parts_only: bool = False) -> None:
        tables = self.buffers.pop(round_id)
        del self.sizes[round_id]
        # Batches differ in type only in a pass that is about to be repeated.
        if any(table.schema != tables[0].schema for table in tables):
            return
        rows, piece = pa.concat_tables(tables), self.slices[round_id]
        for start in range(0, len(rows), PART_ROWS):
            part = rows.slice(start, PART_ROWS).combine_chunks()
            if whole_parts_only and len(part) < PART_ROWS:
                self.buffers[round_id], self.sizes[round_id] = [part], part.nbytes
                return
            piece.rows += len(part)
            piece.digest = combine([piece.digest, rows_digest(part)])
            piece.parts.append(self.store(part))


def _round_id(week: int) -> str:
    return round_of(_FIRST_MONDAY + timedelta(weeks=int(week)))
