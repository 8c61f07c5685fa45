"""Opens Parquet files. A field of a struct is named by its path, as in `user.id`."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from liftloop.errors import DataError
from liftloop.readers.formats.raw import RawBatch, RawTable

# These bound the memory that reading takes, however long or wide the file is.
_BATCH_CELLS = 8_000_000
_BATCH_ROWS = 250_000
_READ_BUFFER_BYTES = 1 << 16


def open_parquet(path: Path, name: str) -> RawTable:
    """Opens the Parquet file at `path`, which messages call `name`."""
    try:
        schema = pq.read_schema(path)
    except (pa.ArrowException, OSError) as error:
        raise _damaged(name, error) from None
    header = schema.empty_table().flatten().column_names

    def batches(positions: list[int]) -> Iterator[RawBatch]:
        try:
            yield from _read_batches(path, [header[position] for position in positions])
        except (pa.ArrowException, OSError) as error:
            raise _damaged(name, error) from None

    return RawTable(header=header, batches=batches)


def _read_batches(path: Path, columns: list[str]) -> Iterator[RawBatch]:
    batch_rows = min(_BATCH_ROWS, _BATCH_CELLS // max(len(columns), 1))
    next_row_number = 1
    with pq.ParquetFile(path, pre_buffer=False, buffer_size=_READ_BUFFER_BYTES) as file:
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
