"""Columns from the Python values that workbooks, JSON and databases give."""

import json
import re
from collections.abc import Sequence
from datetime import date
from decimal import Decimal

import pyarrow as pa


def as_text(value: object) -> str:
    """A value spelled so that reading the text gives it back, whatever the file's decimal mark."""
    if isinstance(value, str):
        return value
    if value is None:
        return ""
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, float):
        if abs(value) >= 1e15:
            # A spreadsheet keeps 15 digits. This spelling is still a number, and is refused as an id.
            return f"{value:.16E}"
        return _unmistakable(repr(value).removesuffix(".0"))
    if isinstance(value, Decimal):
        return _unmistakable(f"{value:f}")
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, dict | list):
        return json.dumps(value, ensure_ascii=False, sort_keys=True, default=str)
    if isinstance(value, bytes | memoryview):
        return value.hex()
    return str(value)


def as_column(values: Sequence[object]) -> pa.Array:
    cells = [as_text(value) for value in values]
    try:
        return pa.array(cells, pa.string())
    except UnicodeError:
        return pa.array(
            [cell.encode(errors="backslashreplace").decode() for cell in cells], pa.string()
        )


def _unmistakable(number: str) -> str:
    return number + "0" if re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", number) else number
