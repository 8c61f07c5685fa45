"""JSON Lines: one object a line. A nested field is named by its path, as in `user.id`."""

import json
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from liftloop.errors import DataError
from liftloop.readers import limits
from liftloop.readers.formats.text import encoding_error, is_undecoded
from liftloop.readers.formats.values import as_column
from liftloop.readers.request import RawBatch, RawTable, Request

Record = tuple[int, dict[str, Any] | None]


def open_json_lines(blocks: Callable[[], Iterator[bytes]], name: str, request: Request) -> RawTable:
    # Writers leave out empty fields, so a column may first appear on any line.
    keys: dict[str, None] = {}
    has_family = any(wanted.is_family for wanted in request.fields)
    for records in _blocks_of_records(blocks(), name, request):
        for _, record in records:
            keys.update(dict.fromkeys(record or ()))
        if len(keys) > limits.COLUMNS or (
            not has_family and request.matches(list(keys)) == len(request.fields)
        ):
            break
    if not keys:
        raise DataError(
            f"{name} is not JSON Lines. Write one object on each line, with no enclosing array."
        )
    header = list(keys)

    def batches(positions: list[int]) -> Iterator[RawBatch]:
        for records in _blocks_of_records(blocks(), name, request):
            columns = [
                as_column([record.get(header[at]) if record else None for _, record in records])
                for at in positions
            ]
            broken = {
                at: "line: not a JSON object"
                for at, (_, record) in enumerate(records)
                if record is None
            }
            yield RawBatch(columns, np.array([line for line, _ in records], dtype=np.int64), broken)

    return RawTable(header, batches)


def _blocks_of_records(
    blocks: Iterator[bytes], name: str, request: Request
) -> Iterator[list[Record]]:
    line = 0
    for block in blocks:
        records: list[Record] = []
        for text in block.decode("utf-8", "surrogateescape").split("\n")[:-1]:
            line += 1
            text = text.strip().lstrip("\ufeff")
            if not text or text.startswith(("```", "//", "#")):
                continue
            if is_undecoded(text):
                raise encoding_error(
                    next(filter(is_undecoded, text.split('"'))), name, line, request
                )
            try:
                value = json.loads(text)
                records.append((line, _flatten(value) if isinstance(value, dict) else None))
            except (ValueError, RecursionError):
                records.append((line, None))
        yield records


def _flatten(record: dict[str, Any]) -> dict[str, Any]:
    if dict not in map(type, record.values()):
        return record
    flat = {}
    for key, value in record.items():
        if isinstance(value, dict):
            flat.update({f"{key}.{inner}": item for inner, item in _flatten(value).items()})
        else:
            flat[key] = value
    return flat
