"""Takes a look at a file whose columns have no roles yet, for `liftloop init`."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from liftloop.errors import DataError
from liftloop.readers.cells.arrow import in_plain_layout, is_text
from liftloop.readers.cells.conventions import Convention
from liftloop.readers.cells.dates import DateReader
from liftloop.readers.cells.labels import read_text
from liftloop.readers.cells.numbers import NumberReader
from liftloop.readers.formats.encodings import EncodingError, encoding_error, is_undecoded
from liftloop.readers.formats.opening import open_table
from liftloop.readers.formats.raw import RawTable
from liftloop.readers.locations.paths import partitions_of
from liftloop.readers.names import fold_name
from liftloop.readers.request import Request

_SAMPLE_CELLS = 3_000_000
# A column's first values tell what it holds: numbers if more than _NUMBER_SHARE of them read as
# such, else dates if fewer than _NON_DATE_SHARE fail to.
_TELLING_VALUES = 200
_NUMBER_SHARE = 0.9
_NON_DATE_SHARE = 0.7
_FALLBACK_ENCODING = "cp1252"
_FEWEST_IDS = 20  # unless half of the file's rows are fewer
_FIRST_MONDAY = 4  # in days since 1970 began


@dataclass
class Sample:
    """A file's first rows.

    Attributes:
        table: The whole file.
        text: The rows as text, in the columns that have a name of their own and some value.
        numbers: The rows as numbers, in the columns that hold them. NaN stands for no value.
        dates: The other columns that hold dates.
        is_whole: Whether these are all of the rows.
        options: Config keys that the file needs, with their values.
        doubts: Config keys that are guessed or could not be, with the reason.
        chosen: By role, the columns that the user named with a flag.
        chosen_control: The label that the user gave as the control's.
    """

    table: RawTable
    text: pd.DataFrame
    numbers: dict[str, np.ndarray]
    dates: list[str]
    is_whole: bool
    options: dict[str, str] = field(default_factory=dict)
    doubts: dict[str, str] = field(default_factory=dict)
    chosen: dict[str, str] = field(default_factory=dict)
    chosen_control: str | None = None
    _label_counts: dict[str, int] = field(default_factory=dict, init=False)
    _file_labels: dict[str, list[str]] = field(default_factory=dict, init=False)

    def label_count(self, column: str) -> int:
        """How many different values a column has."""
        if column not in self._label_counts:
            self._label_counts[column] = self.text[column].nunique()
        return self._label_counts[column]

    def find_labels(self, column: str) -> list[str]:
        """The values that a column has anywhere in the file, in order."""
        if column not in self._file_labels:
            self._file_labels[column] = sorted(read_labels(self.table, column))
        return self._file_labels[column]

    def first_rows(self, parts: int) -> "Sample":
        """The sample, cut so that this many like it together are no larger than one may be."""
        row_count = _SAMPLE_CELLS // parts // len(self.text.columns)
        if parts <= 2 or len(self.text) <= row_count:
            return self
        numbers = {column: values[:row_count].copy() for column, values in self.numbers.items()}
        return replace(self, text=self.text[:row_count].copy(), numbers=numbers, is_whole=False)

    def is_flag(self, column: str) -> bool:
        """Whether a column holds only 0, 1 and gaps."""
        values = self.numbers.get(column)
        return values is not None and bool(np.isin(values[~np.isnan(values)], (0, 1)).all())

    def is_whole_numbers(self, column: str) -> bool:
        """Whether a column holds numbers, none of which has a fraction."""
        values = self.numbers.get(column)
        return values is not None and bool((np.floor(values) == values)[~np.isnan(values)].all())

    def may_hold_ids(self, column: str) -> bool:
        """Whether a column has labels or whole numbers, and too many to be a trait."""
        if column in self.dates or (column in self.numbers and not self.is_whole_numbers(column)):
            return False
        return self.label_count(column) >= min(_FEWEST_IDS, max(2, len(self.text) // 2))

    def zero_share(self, column: str) -> float:
        """The share of the rows in which a column of numbers is 0 or empty."""
        return float((np.nan_to_num(self.numbers[column]) == 0).mean())

    def weeks(self, date_column: str) -> pd.Series:
        """Each row's week from Monday, as a number. NaN stands for no date."""
        return (self.days(date_column) - _FIRST_MONDAY) // 7

    def span_days(self, date_column: str) -> float:
        """The days from a column's first date to its last."""
        days = self.days(date_column)
        return float(days.max() - days.min())

    def days(self, date_column: str) -> pd.Series:
        """Each row's day, counted from the start of 1970. NaN stands for no date."""
        cells = pa.array(self.text[date_column], pa.string())
        order = Convention(default="day_first")
        days = DateReader(date_column, order).read(cells).values
        if order.is_stale():
            order.forget_assumptions()
            days = DateReader(date_column, order).read(cells).values
        return days.cast(pa.int32()).to_pandas()

    def find_days(self, date_column: str, table: RawTable) -> set[date]:
        """The days that have rows anywhere in `table`, which is this file or one like it.

        What the dates show of the order of day and month goes into `options` or `doubts`.
        """
        order = Convention()
        days = _read_days(table, date_column, order)
        if order.is_stale() and not order.ambiguous_cells():
            order.forget_assumptions()
            days = _read_days(table, date_column, order)
        if ambiguous := order.ambiguous_cells():
            self.doubts["date_format"] = (
                f"{ambiguous[date_column]!r} could have the day or the month first"
            )
        candidates = order.candidates(date_column)
        if len(candidates) == 1:
            self.options["date_format"] = next(iter(candidates))
        return days


def _read_days(table: RawTable, date_column: str, order: Convention) -> set[date]:
    reader = DateReader(date_column, order)
    days: set[date] = set()
    for cells in _column_batches(table, date_column):
        days.update(reader.read(cells).values.drop_null().unique().to_pylist())
    return days


def read_labels(table: RawTable, column: str) -> set[str]:
    """The values that a column has anywhere in a file."""
    labels: set[str] = set()
    for cells in _column_batches(table, column):
        labels.update(read_text(cells).values.drop_null().unique().to_pylist())
    return labels


def _column_batches(table: RawTable, column: str) -> Iterator[pa.Array]:
    """All the cells of a column, however its name is spelled; none if the table lacks it."""
    folded = [fold_name(name) for name in table.header]
    if fold_name(column) not in folded:
        return
    is_exact = column in table.header
    position = table.header.index(column) if is_exact else folded.index(fold_name(column))
    for batch in table.batches([position]):
        yield in_plain_layout(batch.columns[0])


def take_sample(path: Path, name: str) -> Sample:
    """Samples the file at `path`, which messages call `name`.

    Raises:
        DataError: It is unreadable or has no rows.
    """
    request = Request(section="")
    try:
        return _read_sample(path, name, request)
    except EncodingError as error:
        # The refusal would name a key, and there is no config yet to put it in.
        encoding = error.likeliest or _FALLBACK_ENCODING
        sample = _read_sample(path, name, replace(request, encoding=encoding))
        sample.options["encoding"] = encoding
        sample.doubts["encoding"] = f"it is only a guess. {str(error).removesuffix('.')}"
        return sample


def _read_sample(path: Path, name: str, request: Request) -> Sample:
    table = open_table(path, name, request, partitions_of(name))
    if table is None:
        raise DataError(f"{name} is empty.")
    for column in table.header:
        if is_undecoded(column):
            raise encoding_error(column, name, line_number=1, request=request)

    text = {}
    numbers = {}
    dates = []
    decimal = Convention(default=table.decimal)
    first_rows = _first_rows(table, name)
    for column, array in first_rows.items():
        labels = _as_labels(array)
        if labels is None:
            continue
        text[column] = labels.to_pandas()
        first_values = labels.drop_null()[:_TELLING_VALUES]
        if _are_numbers(column, first_values):
            stored = in_plain_layout(array)
            cells = NumberReader(column, decimal).read(labels if is_text(stored) else stored)
            numbers[column] = cells.values.to_numpy(zero_copy_only=False)
        elif _are_dates(column, first_values):
            dates.append(column)

    if not text:
        raise DataError(
            f"{name} has no values below its header, so there is nothing to guess from."
        )
    is_whole = sum(map(len, first_rows.values())) <= _SAMPLE_CELLS
    sample = Sample(table, pd.DataFrame(text), numbers, dates, is_whole)
    if decimal.choices_seen() == {","}:
        sample.options["decimal"] = ","
    for column, cell in decimal.ambiguous_cells().items():
        sample.doubts["decimal"] = (
            f"{cell!r} in {column} could have a decimal mark or a thousands mark"
        )
    return sample


def _first_rows(table: RawTable, name: str) -> dict[str, pa.Array]:
    """The first well-formed rows of each column that has a name of its own."""
    name_counts = Counter(table.header)
    positions = [
        position
        for position, column in enumerate(table.header)
        if column and name_counts[column] == 1
    ]
    if not positions:
        raise DataError(
            f"No column of {name} has a name of its own. Give it a header row of different names."
        )
    batches: list[list[pa.Array]] = []
    row_count = 0
    for batch in table.batches(positions):
        columns = batch.columns
        if batch.problems:
            well_formed = np.setdiff1d(np.arange(len(batch.row_numbers)), list(batch.problems))
            columns = [column.take(well_formed) for column in columns]
        batches.append(columns)
        row_count += len(columns[0])
        if row_count * len(positions) > _SAMPLE_CELLS:
            break
    if not row_count:
        raise DataError(f"{name} has no rows below a header, so there is nothing to guess from.")
    return {
        table.header[position]: pa.concat_arrays([columns[index] for columns in batches])
        for index, position in enumerate(positions)
    }


def _as_labels(array: pa.Array) -> pa.Array | None:
    """A column as text, or None if it has no values or is of a type that no role takes."""
    if pa.types.is_nested(array.type) or pa.types.is_duration(array.type):
        return None
    try:
        labels = read_text(in_plain_layout(array)).values
    except pa.ArrowException:
        return None
    return labels if labels.null_count < len(labels) else None


def _are_numbers(column: str, values: pa.Array) -> bool:
    """Whether nearly all the values are missing or are numbers, by any decimal mark."""
    reader = NumberReader(column, Convention(default="."))
    readable = [cell for cell in values.to_pylist() if reader.is_number(cell) is not False]
    return len(readable) > _NUMBER_SHARE * len(values)


def _are_dates(column: str, values: pa.Array) -> bool:
    """Whether enough of the values are dates, by any order of day and month."""
    cells = DateReader(column, Convention(default="day_first")).read(values)
    # Codes such as None are neither.
    return len(cells.problems) < _NON_DATE_SHARE * (
        len(cells.problems) + len(cells.values.drop_null())
    )
