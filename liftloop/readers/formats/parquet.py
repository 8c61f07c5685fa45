"""Opens Parquet files. A field of a struct is named by its path, as in `user.id`."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from liftloop.errors import DataError
from liftloop.readers.formats.raw import RawBatch, RawTable
from liftloop.readers.request import Request

# These bound the memory that reading takes, however long or wide the file is.
_BATCH_CELLS = 8_000_000
_BATCH_ROWS = 250_000
_READ_BUFFER_BYTES = 1 << 16


def open_parquet(path: Path, name: str, request: Request) -> RawTable:
    """Opens the Parquet file at `path`, which messages call `name`."""
    try:
        header = pq.read_schema(path).empty_table().flatten().column_names
        in_utc = _columns_in_utc(path, request)
    except (pa.ArrowException, OSError) as error:
        raise _damaged(name, error) from None

    def batches(positions: list[int]) -> Iterator[RawBatch]:
        columns = [header[position] for position in positions]
        try:
            for batch in _read_batches(path, columns):
                for index, column in enumerate(columns):
                    if column in in_utc:
                        batch.columns[index] = batch.columns[index].cast(pa.timestamp("us", "UTC"))
                yield batch
        except (pa.ArrowException, OSError) as error:
            raise _damaged(name, error) from None

    notices = [
        f"{name}: the times in {column!r} are of type INT96 and were read as UTC, as Spark writes "
        f"them. If they are local, set {request.setting(f'timezone = {request.timezone!r}')}."
        for column in in_utc
    ]
    return RawTable(header=header, batches=batches, notices=notices)


def _columns_in_utc(path: Path, request: Request) -> list[str]:
    """The columns of times that carry no zone but are in UTC, where the project is not.

    Those are of the type INT96, unless the source names their zone or they are all at midnight,
    and so are dates.
    """
    if request.source_timezone or request.timezone == "UTC":
        return []
    return [
        column.path
        for column in pq.read_metadata(path).schema
        if column.physical_type == "INT96"
        and request.kinds_of(column.path) & {"date", "time"}
        and _has_time_of_day(path, column.path)
    ]


def _has_time_of_day(path: Path, column: str) -> bool:
    for batch in _read_batches(path, [column]):
        times = batch.columns[0].cast(pa.timestamp("us"))
        if pc.any(pc.not_equal(times, pc.floor_temporal(times, unit="day"))).as_py():
            return True
    return False


def _read_batches(path: Path, columns: list[str]) -> Iterator[RawBatch]:
    batch_rows = min(_BATCH_ROWS, _BATCH_CELLS // max(len(columns), 1))
    next_row_number = 1
    with pq.ParquetFile(
        path,
        pre_buffer=False,
        buffer_size=_READ_BUFFER_BYTES,
        coerce_int96_timestamp_unit="us",  # In nanoseconds, the year 9999 would wrap round.
    ) as file:
        for batch in file.iter_batches(batch_rows, columns=columns, use_threads=False):
            if not len(batch):
                continue
            flat = pa.Table.from_batches([batch]).flatten()
            yield RawBatch(
                columns=[flat[column].chunk(0) for column in columns],
                row_numbers=np.arange(next_row_number, next_row_number + len(batch)),
            )
            next_row_number += len(batch)


def _damaged(name: str, error: Exception) -> DataError:
    return DataError(
        f"{name} cannot be read as Parquet ({error}). Is it damaged, or still being written?"
    )
