"""Opens a file as a raw table, telling its format from its content."""

import re
import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path

import pyarrow as pa

from liftloop.errors import DataError
from liftloop.readers.formats.compression import ZIP_MAGIC
from liftloop.readers.formats.delimited import open_delimited
from liftloop.readers.formats.encodings import EncodingError
from liftloop.readers.formats.json_lines import open_json_lines
from liftloop.readers.formats.parquet import open_parquet
from liftloop.readers.formats.raw import RawBatch, RawTable
from liftloop.readers.formats.recoding import Recoder
from liftloop.readers.formats.text import BlockReader, line_blocks
from liftloop.readers.names import fold_name
from liftloop.readers.request import Request

_MAGIC_BYTES = 4
_PARQUET_MAGIC = b"PAR1"
_PARQUET_FIRST_PAGE = b"PAR1\x15"  # unlike the magic alone, this cannot open a header of text
_XLS_MAGIC = b"\xd0\xcf\x11\xe0"
_WORKBOOK_MEMBERS = frozenset({"[Content_Types].xml", "content.xml"})  # of .xlsx and of .ods
# An object, perhaps in an array, after any comments and code fences.
_JSON_START = re.compile(rb'\s*((```|//|#).*\n\s*)*(\[\s*)?\{\s*["}]')
_MARKUP_START = re.compile(rb"\s*<(!doctype|html|\?xml)", re.IGNORECASE)


def open_table(
    path: Path, name: str, request: Request, partitions: Mapping[str, str] | None = None
) -> RawTable | None:
    """Opens the table in a file of any supported format.

    Args:
        path: Where the file, or a copy of it, is.
        name: What messages call it.
        request: What is to be read, which helps to find the header, separator and sheet.
        partitions: The `key=value` folders above the file, which become columns.

    Returns:
        The table, or None when the file is empty.
    """
    table = _open_by_content(path, name, request)
    if table and partitions:
        return _with_partitions(table, partitions)
    return table


def _open_by_content(path: Path, name: str, request: Request) -> RawTable | None:
    with path.open("rb") as file:
        magic = file.read(_MAGIC_BYTES)
    if magic == _PARQUET_MAGIC:
        return open_parquet(path, name, request)
    if magic == _XLS_MAGIC or (magic == ZIP_MAGIC and _is_zipped_workbook(path, name)):
        # Imported here so that only those who read workbooks load calamine.
        from liftloop.readers.formats.excel import open_workbook

        return open_workbook(path, name, request, is_zipped=magic == ZIP_MAGIC)
    return _open_text(path, name, request)


def _open_text(path: Path, name: str, request: Request) -> RawTable | None:
    recoder = Recoder(partial(line_blocks, path, name, request), name, request)
    try:
        table = _open_lines(recoder.blocks, name, request)
    except EncodingError as error:
        raise recoder.with_choices(error) from None
    return recoder.attach_to(table) if table else None


def _open_lines(read_blocks: BlockReader, name: str, request: Request) -> RawTable | None:
    head = next((block for block in read_blocks() if not block.isspace()), None)
    if head is None:
        return None
    if head.startswith(_PARQUET_FIRST_PAGE):
        raise DataError(
            f"{name} is a compressed Parquet file. Unpack it: Parquet is compressed already."
        )
    if _JSON_START.match(head):
        return open_json_lines(read_blocks, name, request)
    if _MARKUP_START.match(head):
        raise DataError(f"{name} is a web page or XML, not a table. Did its download fail?")
    return open_delimited(read_blocks, name, request)


def _is_zipped_workbook(path: Path, name: str) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return not _WORKBOOK_MEMBERS.isdisjoint(archive.namelist())
    except zipfile.BadZipFile:
        raise DataError(
            f"{name} is a damaged workbook or archive. Is it still being written?"
        ) from None


def _with_partitions(table: RawTable, partitions: Mapping[str, str]) -> RawTable:
    """The table with a constant column for each partition that it has no column for."""
    present = {fold_name(column) for column in table.header}
    added = {key: value for key, value in partitions.items() if fold_name(key) not in present}
    constants = dict(enumerate(added.values(), start=len(table.header)))

    def batches(positions: list[int]) -> Iterator[RawBatch]:
        in_file = [position for position in positions if position not in constants]
        # At least one column is read, to learn how many rows there are.
        for batch in table.batches(in_file or [0]):
            file_columns = dict(zip(in_file, batch.columns, strict=False))
            columns = [
                pa.repeat(constants[position], len(batch.row_numbers))
                if position in constants
                else file_columns[position]
                for position in positions
            ]
            yield replace(batch, columns=columns)

    return replace(table, header=[*table.header, *added], batches=batches)
