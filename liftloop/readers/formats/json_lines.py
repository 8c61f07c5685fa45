"""Opens JSON Lines: one object a line. A nested field is named by its path, as in `user.id`."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from liftloop.errors import DataError
from liftloop.readers import limits
from liftloop.readers.formats.encodings import decode_leniently, encoding_error, is_undecoded
from liftloop.readers.formats.raw import RawBatch, RawTable
from liftloop.readers.formats.text import BlockReader, split_lines
from liftloop.readers.formats.values import as_column
from liftloop.readers.request import Request

# A block's flattened objects by line number, with None for a line that is not a JSON object.
_RecordsByLine = dict[int, dict[str, Any] | None]

_COMMENT_STARTS = ("```", "//", "#")


def open_json_lines(read_blocks: BlockReader, name: str, request: Request) -> RawTable:
    """Opens the text of the file that messages call `name` as JSON Lines."""
    header = _find_keys(read_blocks(), name, request)
    if not header:
        raise DataError(
            f"{name} is not JSON Lines. Write one object on each line, with no enclosing array."
        )

    def batches(positions: list[int]) -> Iterator[RawBatch]:
        keys = [header[position] for position in positions]
        for records in _parse_blocks(read_blocks(), name, request):
            yield _as_batch(records, keys, request)

    return RawTable(header=header, batches=batches)


def _find_keys(blocks: Iterator[bytes], name: str, request: Request) -> list[str]:
    """The objects' keys in order of appearance, read until no requested column can be missed.

    Writers leave out empty fields, so a column may first appear on any line.
    """
    keys: dict[str, None] = {}
    has_family = any(field.is_family for field in request.fields)
    for records in _parse_blocks(blocks, name, request):
        for record in records.values():
            keys.update(dict.fromkeys(record or ()))
        if len(keys) > limits.COLUMNS:
            break
        if not has_family and request.has_all_fields_in(list(keys)):
            break
    return list(keys)


def _as_batch(records: _RecordsByLine, keys: list[str], request: Request) -> RawBatch:
    columns = [
        as_column(
            [record.get(key) if record else None for record in records.values()],
            are_labels=request.holds_labels(key),
        )
        for key in keys
    ]
    problems = {
        position: "line: not a JSON object"
        for position, record in enumerate(records.values())
        if record is None
    }
    line_numbers = np.array(list(records), dtype=np.int64)
    return RawBatch(columns=columns, row_numbers=line_numbers, problems=problems)


def _parse_blocks(blocks: Iterator[bytes], name: str, request: Request) -> Iterator[_RecordsByLine]:
    """Parses each block's lines, less the blank ones and comments."""
    line_number = 0
    for block in blocks:
        records: _RecordsByLine = {}
        for line in split_lines(block):
            line_number += 1
            text = decode_leniently(line).strip().lstrip("\ufeff")
            if not text or text.startswith(_COMMENT_STARTS):
                continue
            if is_undecoded(text):
                bad_string = next(filter(is_undecoded, text.split('"')))
                raise encoding_error(bad_string, name, line_number, request)
            records[line_number] = _parse_object(text)
        yield records


def _parse_object(text: str) -> dict[str, Any] | None:
    try:
        value = json.loads(text)
        return _flatten(value) if isinstance(value, dict) else None
    except (ValueError, RecursionError):
        return None


def _flatten(record: dict[str, Any]) -> dict[str, Any]:
    is_flat = dict not in map(type, record.values())
    if is_flat:
        return record
    flat = {}
    for key, value in record.items():
        if isinstance(value, dict):
            for inner_key, inner_value in _flatten(value).items():
                flat[f"{key}.{inner_key}"] = inner_value
        else:
            flat[key] = value
    return flat
