"""Gives a raw table's cells their roles and types."""

from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from liftloop.errors import DataError
from liftloop.readers import limits
from liftloop.readers.cells.arrow import in_plain_layout, is_text, null_where, true_positions
from liftloop.readers.cells.conventions import Convention
from liftloop.readers.cells.covariates import CovariateReader, CovariateType
from liftloop.readers.cells.dates import DATE_ORDERS, DateReader, DayShift
from liftloop.readers.cells.flags import read_flags
from liftloop.readers.cells.labels import (
    read_campaigns,
    read_ids,
    read_text,
    refuse_spreadsheet_errors,
)
from liftloop.readers.cells.numbers import NumberReader
from liftloop.readers.cells.parsing import Cells, read_distinct, simplify
from liftloop.readers.columns import find_columns
from liftloop.readers.formats.raw import RawBatch, RawTable
from liftloop.readers.request import Field, Request, is_campaign
from liftloop.readers.totals import without_total_row
from liftloop.schemas.columns import covariate_name

CellReader = Callable[[pa.Array], Cells]

# The spellings of a category with more labels than this are left as they are.
_MAX_RESPELLED_LABELS = 1000


class RowReader:
    """Streams one file as typed batches: a column per role, then `file`, `row` and `problem`.

    What a column is (numbers or labels, its decimal mark, day or month first) is known only at
    the end of the file. So call `batches`, then `finish_pass`. If that returns False, discard the
    rows and call both again.

    Attributes:
        file_name: What messages and the column `file` call the file.
        request: What to read.
        columns: The requested columns, with their positions in the file.
        covariate_types: By role, what the last finished pass found each covariate to be. None
            stands for a covariate with no values.
        shifts: How many rows the last pass dated otherwise than they are written, by a time zone.
        notices: What the user should know of how the file was read.
    """

    def __init__(self, table: RawTable, file_name: str, request: Request):
        self.file_name = file_name
        self.request = request
        self.columns = find_columns(request, table.header, file_name)
        self.covariate_types: dict[str, CovariateType | None] = {}
        self.shifts: Counter[DayShift] = Counter()
        self.notices = table.notices
        self._table = table
        self._decimal = self._new_decimal_convention()
        declared_order = request.date_format if request.date_format in DATE_ORDERS else None
        self._date_order = Convention(declared=declared_order)
        self._covariate_readers: dict[str, CovariateReader] = {}
        self._number_readers: list[NumberReader] = []
        self._label_counts: dict[str, Counter[str]] = {}

    def batches(self) -> Iterator[pa.Table]:
        """Makes one pass over the file."""
        self._number_readers = []
        self._label_counts = {}
        readers = [self._cell_reader(column.field) for column in self.columns]
        positions = self._positions_to_read()
        raw_batches: Iterator[RawBatch] = (
            batch for batch in self._table.batches(positions) if len(batch.row_numbers)
        )
        if self._table.handmade:
            raw_batches = without_total_row(raw_batches, self.file_name)
        for batch in raw_batches:
            yield self._read_batch(batch, positions, readers)

    def finish_pass(self) -> bool:
        """Checks the pass that `batches` just made against all that it learnt of the file.

        Returns:
            True if its rows are final, and False if the file must be read again.

        Raises:
            DataError: The file is ambiguous, or one of its columns is unusable.
        """
        covariates = self._covariate_readers
        self.covariate_types = {role: reader.found_type() for role, reader in covariates.items()}
        has_wrong_type = any(reader.is_stale() for reader in covariates.values())
        if has_wrong_type:
            # Labels that were read as numbers are no evidence of the decimal mark.
            self._decimal = self._new_decimal_convention()
        if has_wrong_type or self._decimal.is_stale() or self._date_order.is_stale():
            self._decimal.forget_assumptions()
            self._date_order.forget_assumptions()
            return False
        self._refuse_ambiguous_cells()
        for number_reader in self._number_readers:
            number_reader.check_currency(self.file_name)
        for covariate_reader in covariates.values():
            covariate_reader.check(self.file_name)
        return True

    def unsettled_error(self) -> DataError:
        """The refusal of a file that each pass would read otherwise than the one before."""
        unsettled = [
            column.field.name
            for column in self.columns
            if (reader := self._covariate_readers.get(column.field.role)) and reader.is_stale()
        ]
        if unsettled:
            return DataError(
                f"{self.file_name}: column {unsettled[0]!r} could hold numbers or labels. If they "
                f"are labels, set {self.request.setting(f'categorical = [{unsettled[0]!r}]')}; if "
                "they are numbers, set decimal, and list any words in missing."
            )
        return DataError(
            f"{self.file_name}: its cells disagree on the decimal mark or on the order of day and "
            f"month. Set {self.request.setting('decimal and date_format')}."
        )

    def label_counts(self) -> dict[str, dict[str, int]]:
        """Numbers of rows by role and label, for campaigns and for categories with few labels."""
        return {
            role: dict(counts)
            for role, counts in self._label_counts.items()
            if is_campaign(role)
            or (role in self._covariate_readers and len(counts) <= _MAX_RESPELLED_LABELS)
        }

    def _new_decimal_convention(self) -> Convention:
        return Convention(declared=self.request.decimal, default=self._table.decimal)

    def _positions_to_read(self) -> list[int]:
        positions = {column.position for column in self.columns}
        if self._table.handmade:
            positions.add(0)  # A row of totals usually says so in the first column.
        return sorted(positions)

    def _cell_reader(self, field: Field) -> CellReader:
        """What reads the field's cells in this pass."""
        missing = frozenset(map(simplify, self.request.missing))
        match field.kind:
            case "unit":
                return read_ids
            case "text":
                return read_campaigns if is_campaign(field.role) else read_text
            case "flag":
                return partial(read_flags, missing=missing)
            case "date" | "time":
                reader = DateReader(
                    column=field.name,
                    order=self._date_order,
                    zone=self.request.timezone,
                    date_format=self.request.date_format,
                    missing=missing,
                    source_zone=self.request.source_timezone,
                )
                if field.role == "date":
                    self.shifts = reader.shifts
                return reader.read if field.kind == "date" else reader.read_instants
        number_reader = NumberReader(
            column=field.name,
            decimal=self._decimal,
            missing=missing,
            in_percent_points=field.kind == "percent",
        )
        self._number_readers.append(number_reader)
        if field.kind in ("number", "percent"):
            return number_reader.read
        is_declared_category = field.kind == "category"
        covariate_reader = CovariateReader(
            number_reader,
            self.request,
            read_as="category" if is_declared_category else self.covariate_types.get(field.role),
            is_declared_category=is_declared_category,
        )
        self._covariate_readers[field.role] = covariate_reader
        return covariate_reader.read

    def _read_batch(
        self, batch: RawBatch, positions: list[int], readers: list[CellReader]
    ) -> pa.Table:
        """Types a batch. A row's problem is that of its line, else of its first bad cell."""
        raw_columns = dict(zip(positions, batch.columns, strict=True))
        if batch.problems:
            raw_columns = self._blank_malformed_rows(raw_columns, batch)
        typed_columns: dict[str, pa.Array] = {}
        cell_problems: dict[int, str] = {}
        for (field, position), read in zip(self.columns, readers, strict=True):
            cells = self._read_cells(read, field, raw_columns[position], batch)
            typed_columns[field.role] = self._respell_and_count(field, cells.values)
            if field.role == "date" and cells.values.null_count:
                undated = true_positions(cells.values.is_null()).tolist()
                cells.problems = dict.fromkeys(undated, "no date") | cells.problems
            for row, reason in cells.problems.items():
                cell_problems.setdefault(row, f"{field.name}: {reason}")
        return pa.table(typed_columns | self._provenance(batch, cell_problems | batch.problems))

    def _blank_malformed_rows(
        self, raw_columns: dict[int, pa.Array], batch: RawBatch
    ) -> dict[int, pa.Array]:
        """Empties the cells of malformed rows, but for their ids, labels and dates.

        The cells may have shifted, so they must not decide a column's type or decimal mark.
        """
        is_malformed = np.zeros(len(batch.row_numbers), bool)
        is_malformed[list(batch.problems)] = True
        kept = {
            column.position
            for column in self.columns
            if column.field.kind in ("unit", "text", "date", "time")
        }
        return {
            position: array if position in kept else null_where(array, pa.array(is_malformed))
            for position, array in raw_columns.items()
        }

    def _read_cells(
        self, read: CellReader, field: Field, array: pa.Array, batch: RawBatch
    ) -> Cells:
        try:
            array = in_plain_layout(array)
            if is_text(array) and array.nbytes > limits.FIELD_BYTES:
                self._refuse_long_cells(array, field, batch)
            cells = read(array)
            return refuse_spreadsheet_errors(cells) if is_text(cells.values) else cells
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError, pa.ArrowTypeError):
            raise DataError(
                f"{self.file_name}: column {field.name!r} holds values of type {array.type}, "
                f"which cannot serve as {covariate_name(field.role)!r} in "
                f"[{self.request.section}]. Store it as text, numbers or dates."
            ) from None

    def _refuse_long_cells(self, array: pa.Array, field: Field, batch: RawBatch) -> None:
        lengths = pc.binary_length(array)
        longest = pc.max(lengths).as_py() or 0
        if longest > limits.FIELD_BYTES:
            row_number = batch.row_numbers[pc.index(lengths, longest).as_py()]
            raise DataError(
                f"{self.file_name}, row {row_number}: the cell of {field.name!r} is "
                f"longer than the limit of {limits.FIELD_BYTES // limits.MEGABYTE} MB."
            )

    def _respell_and_count(self, field: Field, values: pa.Array) -> pa.Array:
        """Respells and counts the labels of campaigns, arms and categories. Others pass as is."""
        names_campaigns = is_campaign(field.role) or field.role == "arm"
        is_covariate = field.role in self._covariate_readers
        if not is_text(values) or not (names_campaigns or is_covariate):
            return values
        usual = {
            respelling.written: respelling.usual
            for respelling in self.request.labels
            if respelling.role == field.role
        }
        if usual:
            values = read_distinct(
                values, lambda label: usual.get(label, label), pa.string()
            ).values
        counts = self._label_counts.setdefault(field.role, Counter())
        if names_campaigns or len(counts) <= _MAX_RESPELLED_LABELS:
            labels, rows = values.drop_null().value_counts().flatten()
            counts.update(dict(zip(labels.to_pylist(), rows.to_pylist(), strict=True)))
        if names_campaigns and len(counts) > limits.CAMPAIGNS:
            raise DataError(
                f"{self.file_name}: column {field.name!r} names over {limits.CAMPAIGNS:,} "
                f"campaigns, the limit. Is it the right column for [{self.request.section}]?"
            )
        return values

    def _provenance(self, batch: RawBatch, problems: dict[int, str]) -> dict[str, pa.Array]:
        """The columns that say where each row is from, and what is wrong with it."""
        row_count = len(batch.row_numbers)
        if problems:
            reasons = pa.array([problems.get(row) for row in range(row_count)], pa.string())
        else:
            reasons = pa.nulls(row_count, pa.string())
        return {
            "file": pa.repeat(self.file_name, row_count),
            "row": pa.array(batch.row_numbers, pa.int64()),
            "problem": reasons,
        }

    def _refuse_ambiguous_cells(self) -> None:
        """Raises for the first cell that the whole file leaves open to two readings."""
        for column, cell in self._decimal.ambiguous_cells().items():
            setting = self.request.setting('decimal = "." or decimal = ","')
            raise DataError(
                f"{self.file_name}: in column {column!r}, {cell!r} could have a decimal mark or a "
                f"thousands mark, and no other value shows which. Set {setting}."
            )
        for column, cell in self._date_order.ambiguous_cells().items():
            setting = self.request.setting(
                'date_format = "day_first" or "month_first", or a pattern such as "%y/%m/%d",'
            )
            raise DataError(
                f"{self.file_name}: in column {column!r}, {cell!r} could have the day or the "
                f"month first, and no other date shows which. Set {setting}."
            )
