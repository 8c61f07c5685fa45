"""Opens a file as a raw table, telling its format from its content."""

import re
import zipfile
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from liftloop.errors import DataError
from liftloop.readers.formats.delimited import open_delimited
from liftloop.readers.formats.json_lines import open_json_lines
from liftloop.readers.formats.text import line_blocks
from liftloop.readers.request import RawBatch, RawTable, Request, fold

_BATCH_CELLS = 8_000_000
_BATCH_ROWS = 250_000


def open_table(
    path: Path, name: str, request: Request, partitions: Mapping[str, str] | None = None
) -> RawTable | None:
    """The table in the file at `path`, called `name` in messages, or None when the file is empty.

    `partitions` are the `key=value` folders above the file, which become columns.
    """
    table = _open(path, name, request)
    return _with_partitions(table, partitions) if table and partitions else table


def _open(path: Path, name: str, request: Request) -> RawTable | None:
    with path.open("rb") as file:
        magic = file.read(4)
    if magic == b"PAR1":
        return _open_parquet(path, name)
    if magic == b"\xd0\xcf\x11\xe0" or (magic == b"PK\x03\x04" and _is_workbook(path, name)):
        from liftloop.readers.formats.excel import open_workbook

        return open_workbook(path, name, request)
    blocks = partial(line_blocks, path, name, request)
    head = next((block for block in blocks() if not block.isspace()), None)
    if head is None:
        return None
    if head.startswith(b"PAR1\x15"):
        raise DataError(
            f"{name} is a compressed Parquet file. Unpack it: Parquet is compressed already."
        )
    if re.match(rb'\s*((```|//|#).*\n\s*)*(\[\s*)?\{\s*["}]', head):
        return open_json_lines(blocks, name, request)
    if re.match(rb"\s*<(!doctype|html|\?xml)", head, re.IGNORECASE):
        raise DataError(f"{name} is a web page or XML, not a table. Did its download fail?")
    return open_delimited(blocks, name, request)


def _is_workbook(path: Path, name: str) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return bool({"[Content_Types].xml", "content.xml"} & set(archive.namelist()))
    except zipfile.BadZipFile:
        raise DataError(
            f"{name} is a damaged workbook or archive. Is it still being written?"
        ) from None


def _open_parquet(path: Path, name: str) -> RawTable:
    def damaged(error: Exception) -> DataError:
        return DataError(
            f"{name} cannot be read as Parquet ({error}). Is it damaged, or still being written?"
        )

    try:
        schema = pq.read_schema(path)
    except (pa.ArrowException, OSError) as error:
        raise damaged(error) from None
    header = schema.empty_table().flatten().column_names

    def batches(positions: list[int]) -> Iterator[RawBatch]:
        names = [header[position] for position in positions]
        size = min(_BATCH_ROWS, _BATCH_CELLS // max(len(names), 1))
        done = 0
        try:
            with pq.ParquetFile(path, pre_buffer=False, buffer_size=1 << 16) as file:
                for batch in file.iter_batches(size, columns=names, use_threads=False):
                    flat = pa.Table.from_batches([batch]).flatten()
                    if len(batch):
                        yield RawBatch(
                            [flat[column].chunk(0) for column in names],
                            np.arange(len(batch)) + done + 1,
                        )
                    done += len(batch)
        except (pa.ArrowException, OSError) as error:
            raise damaged(error) from None

    return RawTable(header, batches)


def _with_partitions(table: RawTable, partitions: Mapping[str, str]) -> RawTable:
    present = set(map(fold, table.header))
    added = {key: value for key, value in partitions.items() if fold(key) not in present}
    values, width = list(added.values()), len(table.header)

    def batches(positions: list[int]) -> Iterator[RawBatch]:
        stored = [position for position in positions if position < width]
        for batch in table.batches(stored or [0]):
            read = dict(zip(stored, batch.columns, strict=False))
            batch.columns = [
                read[at] if at < width else pa.repeat(values[at - width], len(batch.rows))
                for at in positions
            ]
            yield batch

    return RawTable([*table.header, *added], batches, table.decimal, table.handmade)
