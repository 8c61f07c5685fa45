"""Gives a raw table's cells their roles and types."""

import logging
import re
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from liftloop.errors import DataError
from liftloop.readers import limits
from liftloop.readers.cells import parsing as cells
from liftloop.readers.cells.conventions import Convention
from liftloop.readers.cells.covariates import CovariateReader, CovariateType
from liftloop.readers.cells.dates import ORDERS, DateReader
from liftloop.readers.cells.numbers import NumberReader
from liftloop.readers.cells.parsing import Cells
from liftloop.readers.request import Field, RawBatch, RawTable, Request, is_campaign, resolve

log = logging.getLogger("liftloop")

_RESPELLED_CATEGORIES = 1000
_TOTAL = re.compile(
    r"(grand |overall )?(totals?|sum)( general| général)?:?|gesamt(summe|ergebnis)?:?|summe:?|totaal|totale"
    r"|合计|総計|合計",
    re.IGNORECASE,
)


class RowReader:
    """Streams one file as typed batches: a column per role, then `file`, `row` and `problem`.

    What a column is (numbers or labels, its decimal mark, day or month first) is known only at the end of the file.
    Call `batches`, then `settle`; if that returns False, discard the rows and call both again.
    """

    def __init__(self, table: RawTable, name: str, request: Request):
        self.table, self.name, self.request = table, name, request
        self.fields = resolve(request, table.header, name)
        self.decimal = Convention(request.decimal, table.decimal)
        self.order = Convention(
            request.date_format if request.date_format in ORDERS else None, None
        )
        self.types: dict[str, CovariateType | None] = {}
        self._covariates: dict[str, CovariateReader] = {}
        self._numbers: list[NumberReader] = []
        self._labels: dict[str, Counter[str]] = {}

    def batches(self) -> Iterator[pa.Table]:
        self._numbers, self._labels = [], {}
        readers = [self._reader(wanted) for wanted, _ in self.fields]
        positions = sorted(
            {position for _, position in self.fields} | ({0} if self.table.handmade else set())
        )
        raw = (batch for batch in self.table.batches(positions) if len(batch.rows))
        for batch in self._without_total(raw) if self.table.handmade else raw:
            columns = dict(zip(positions, batch.columns, strict=True))
            if batch.problems:
                columns = self._without_malformed(columns, batch)
            typed: dict[str, pa.Array] = {}
            problems: dict[int, str] = {}
            for (wanted, position), read in zip(self.fields, readers, strict=True):
                found = self._read(read, wanted, columns[position], batch)
                typed[wanted.role] = self._labelled(wanted, found.values)
                if wanted.role == "date" and found.values.null_count:
                    gaps = np.flatnonzero(cells.mask(found.values.is_null())).tolist()
                    found.problems = dict.fromkeys(gaps, "no date") | found.problems
                for at, why in found.problems.items():
                    problems.setdefault(at, f"{wanted.name}: {why}")
            yield pa.table(typed | self._provenance(batch, problems | batch.problems))

    def settle(self) -> bool:
        """Whether the rows just read stand. Raises DataError if the file is ambiguous."""
        self.types = {role: reader.found_type() for role, reader in self._covariates.items()}
        retyped = any(reader.is_stale() for reader in self._covariates.values())
        if retyped or self.decimal.is_stale() or self.order.is_stale():
            if retyped:
                self.decimal = Convention(self.request.decimal, self.table.decimal)
            self.decimal.restart()
            self.order.restart()
            return False
        setting = self.request.setting
        for column, cell in self.decimal.unsettled().items():
            choice = setting('decimal = "." or decimal = ","')
            raise DataError(
                f"{self.name}: in column {column!r}, {cell!r} could have a decimal mark or a thousands mark, and no "
                f"other value shows which. Set {choice}."
            )
        for column, cell in self.order.unsettled().items():
            choice = setting(
                'date_format = "day_first" or "month_first", or a pattern such as "%y/%m/%d",'
            )
            raise DataError(
                f"{self.name}: in column {column!r}, {cell!r} could have the day or the month first, and no other "
                f"date shows which. Set {choice}."
            )
        for numbers in self._numbers:
            numbers.check_currency(self.name)
        for covariate in self._covariates.values():
            covariate.check(self.name)
        return True

    def labels(self) -> dict[str, dict[str, int]]:
        """Rows by role and label, for campaigns and for categories with few labels."""
        return {
            role: dict(counts)
            for role, counts in self._labels.items()
            if is_campaign(role)
            or (role in self._covariates and len(counts) <= _RESPELLED_CATEGORIES)
        }

    def _reader(self, wanted: Field) -> Callable[[pa.Array], Cells]:
        missing = frozenset(map(cells.simplify, self.request.missing))
        match wanted.kind:
            case "unit":
                return cells.read_ids
            case "text":
                return cells.read_text
            case "flag":
                return partial(cells.read_flags, missing=missing)
            case "date":
                return DateReader(
                    wanted.name,
                    self.order,
                    self.request.timezone,
                    self.request.date_format,
                    missing,
                ).read
        numbers = NumberReader(
            wanted.name, self.decimal, missing, percent_points=wanted.kind == "percent"
        )
        self._numbers.append(numbers)
        if wanted.kind in ("number", "percent"):
            return numbers.read
        declared = wanted.kind == "category"
        read_as = "category" if declared else self.types.get(wanted.role)
        self._covariates[wanted.role] = CovariateReader(numbers, self.request, read_as, declared)
        return self._covariates[wanted.role].read

    def _read(
        self, read: Callable[[pa.Array], Cells], wanted: Field, array: pa.Array, batch: RawBatch
    ) -> Cells:
        try:
            array = cells.plain(array)
            if cells.is_text(array) and array.nbytes > limits.FIELD_BYTES:
                self._check_length(array, wanted, batch)
            return read(array)
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError, pa.ArrowTypeError):
            raise DataError(
                f"{self.name}: column {wanted.name!r} holds values of type {array.type}, which cannot serve as "
                f"{wanted.role.removeprefix('x.')!r} in [{self.request.section}]. Store it as text, numbers or dates."
            ) from None

    def _check_length(self, array: pa.Array, wanted: Field, batch: RawBatch) -> None:
        lengths = pc.binary_length(array)
        if (longest := pc.max(lengths).as_py() or 0) > limits.FIELD_BYTES:
            raise DataError(
                f"{self.name}, row {batch.rows[pc.index(lengths, longest).as_py()]}: the cell of {wanted.name!r} is "
                f"longer than the limit of {limits.FIELD_BYTES >> 20} MB."
            )

    def _labelled(self, wanted: Field, values: pa.Array) -> pa.Array:
        """Respells and counts the labels of campaigns, arms and categories."""
        names_campaigns = is_campaign(wanted.role) or wanted.role == "arm"
        if not cells.is_text(values) or not (names_campaigns or wanted.role in self._covariates):
            return values
        if usual := {old: new for role, old, new in self.request.labels if role == wanted.role}:
            values = cells.read_distinct(
                values, lambda label: usual.get(label, label), pa.string()
            ).values
        counts = self._labels.setdefault(wanted.role, Counter())
        if names_campaigns or len(counts) <= _RESPELLED_CATEGORIES:
            counted = values.drop_null().value_counts()
            counts.update(
                dict(zip(*(column.to_pylist() for column in counted.flatten()), strict=True))
            )
        if names_campaigns and len(counts) > limits.CAMPAIGNS:
            raise DataError(
                f"{self.name}: column {wanted.name!r} names over {limits.CAMPAIGNS:,} campaigns, the limit. "
                f"Is it the right column for [{self.request.section}]?"
            )
        return values

    def _without_malformed(
        self, columns: dict[int, pa.Array], batch: RawBatch
    ) -> dict[int, pa.Array]:
        """The cells of a malformed row may have shifted, so they must not decide a column's type or decimal mark."""
        malformed = np.zeros(len(batch.rows), bool)
        malformed[list(batch.problems)] = True
        kept = {
            position for wanted, position in self.fields if wanted.kind in ("unit", "text", "date")
        }
        return {
            at: cell if at in kept else cells.blank_out(cell, pa.array(malformed))
            for at, cell in columns.items()
        }

    def _provenance(self, batch: RawBatch, problems: dict[int, str]) -> dict[str, pa.Array]:
        count = len(batch.rows)
        reasons = [problems.get(at) for at in range(count)] if problems else None
        return {
            "file": pa.repeat(self.name, count),
            "row": pa.array(batch.rows, pa.int64()),
            "problem": pa.array(reasons, pa.string()) if reasons else pa.nulls(count, pa.string()),
        }

    def _without_total(self, batches: Iterator[RawBatch]) -> Iterator[RawBatch]:
        """Drops a last row of totals, and nothing else: a campaign may well be called Total."""
        last = next(batches, None)
        only = True
        for batch in batches:
            assert last is not None
            yield last
            last, only = batch, False
        if last is None:
            return
        if _is_total(last, only):
            log.info("%s, row %d: left out as a row of totals", self.name, last.rows[-1])
            last.problems.pop(len(last.rows) - 1, None)
            last = RawBatch([column[:-1] for column in last.columns], last.rows[:-1], last.problems)
        if len(last.rows):
            yield last


def _is_total(batch: RawBatch, is_whole_file: bool) -> bool:
    """A row that opens with a word for total, new to its column, and has a gap or the sum of a column above it."""
    final = [column[-1].as_py().strip() for column in batch.columns]
    labelled = next((at for at, cell in enumerate(final) if cell), None)
    if labelled is None or not _TOTAL.fullmatch(final[labelled]):
        return False
    if pc.index(batch.columns[labelled][:-1], batch.columns[labelled][-1]).as_py() >= 0:
        return False
    if "" in final or not is_whole_file:
        return True
    for column in batch.columns[labelled + 1 :]:
        values = (
            NumberReader("", Convention(None, "."), frozenset())
            .read(column)
            .values.fill_null(0)
            .to_numpy()
        )
        if len(values) > 2 and values[-1] and np.isclose(values[:-1].sum(), values[-1], rtol=1e-3):
            return True
    return False
