"""A look at a file whose columns have no roles yet, for `liftloop init`."""

from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from liftloop.errors import DataError
from liftloop.readers.cells import parsing as cells
from liftloop.readers.cells.conventions import Convention
from liftloop.readers.cells.dates import DateReader
from liftloop.readers.cells.numbers import NumberReader
from liftloop.readers.formats.opening import open_table
from liftloop.readers.formats.text import EncodingError, encoding_error, is_undecoded
from liftloop.readers.locations.locate import partitions_of
from liftloop.readers.request import RawTable, Request
from liftloop.schemas.rounds import round_of

_SAMPLE_CELLS = 3_000_000


@dataclass
class Sample:
    """A file's first rows, as text and, for the columns that hold them, as numbers."""

    name: str
    table: RawTable
    text: pd.DataFrame
    numbers: dict[str, np.ndarray]
    dates: list[str]
    # Config keys that the file needs, and those of them that are guesses, with the reason.
    options: dict[str, str] = field(default_factory=dict)
    doubts: dict[str, str] = field(default_factory=dict)

    def is_flag(self, column: str) -> bool:
        values = self.numbers.get(column)
        return values is not None and bool(np.isin(values[~np.isnan(values)], (0, 1)).all())

    def rounds(self, column: str) -> Counter[str]:
        """Rows per round over the whole file. Records the order of day and month among the options."""
        order = Convention(None, None)
        for _ in range(2):
            counts: Counter[str] = Counter()
            reader = DateReader(column, order, "UTC", None, frozenset())
            for batch in self.table.batches([self.table.header.index(column)]):
                for entry in (
                    reader.read(cells.plain(batch.columns[0]))
                    .values.drop_null()
                    .value_counts()
                    .to_pylist()
                ):
                    counts[round_of(entry["values"])] += entry["counts"]
            if order.unsettled():
                self.doubts["date_format"] = (
                    f"{order.unsettled()[column]!r} could have the day or the month first"
                )
                break
            if not order.is_stale():
                break
            order.restart()
        if len(found := order.candidates(column)) == 1:
            self.options["date_format"] = next(iter(found))
        return counts


def take_sample(path: Path, name: str) -> Sample:
    request = Request("the source")
    try:
        return _sample(path, name, request)
    except EncodingError:
        sample = _sample(path, name, replace(request, encoding="cp1252"))
        sample.options["encoding"] = "cp1252"
        sample.doubts["encoding"] = (
            "the file is not UTF-8, and this is the code page of Western Windows"
        )
        return sample


def _sample(path: Path, name: str, request: Request) -> Sample:
    table = open_table(path, name, request, partitions_of(name))
    if table is None:
        raise DataError(f"{name} is empty.")
    for column in filter(is_undecoded, table.header):
        raise encoding_error(column, name, 1, request)
    positions = [
        at for at, column in enumerate(table.header) if column and table.header.count(column) == 1
    ]
    pieces: list[list[pa.Array]] = []
    for batch in table.batches(positions):
        whole = np.setdiff1d(np.arange(len(batch.rows)), list(batch.problems))
        pieces.append(
            [column.take(whole) if batch.problems else column for column in batch.columns]
        )
        if sum(len(piece[0]) for piece in pieces) * len(positions) > _SAMPLE_CELLS:
            break
    if not positions or not sum(len(piece[0]) for piece in pieces):
        raise DataError(f"{name} has no rows below a header, so there is nothing to guess from.")
    text, numbers, dates = {}, {}, []
    decimal = Convention(None, table.decimal)
    for index, position in enumerate(positions):
        column, array = table.header[position], pa.concat_arrays([piece[index] for piece in pieces])
        if pa.types.is_nested(array.type) or pa.types.is_duration(array.type):
            continue
        try:
            labels = cells.read_text(cells.plain(array)).values
        except pa.ArrowException:
            continue
        if labels.null_count == len(labels):
            continue
        text[column] = labels.to_pandas()
        # Only what each cell is matters here, so any decimal mark and any order of day and month will do.
        as_numbers = NumberReader(column, Convention(None, "."), frozenset())
        head = labels.drop_null()[:200]
        if sum(as_numbers.is_number(cell) is not False for cell in head.to_pylist()) > 0.9 * len(
            head
        ):
            source = labels if cells.is_text(cells.plain(array)) else cells.plain(array)
            found = NumberReader(column, decimal, frozenset()).read(source)
            numbers[column] = found.values.to_numpy(zero_copy_only=False)
        elif len(
            DateReader(column, Convention(None, "day_first"), "UTC", None, frozenset())
            .read(head)
            .problems
        ) < (0.7 * len(head)):
            dates.append(column)
    sample = Sample(name, table, pd.DataFrame(text), numbers, dates)
    if set().union(*decimal.evidence.values()) == {","}:
        sample.options["decimal"] = ","
    for column, cell in decimal.unsettled().items():
        sample.doubts["decimal"] = (
            f"{cell!r} in {column} could have a decimal mark or a thousands mark"
        )
    return sample
