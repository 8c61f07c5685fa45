"""Makes columns of text from the Python values that workbooks, JSON and databases give."""

import json
import re
from collections.abc import Sequence
from datetime import date
from decimal import Decimal

import pyarrow as pa

_FIRST_ROUNDED_NUMBER = 1e15  # A spreadsheet keeps 15 digits.


def as_text(value: object) -> str:
    """A value spelled so that reading the text gives it back, whatever the file's decimal mark."""
    if isinstance(value, str):
        return value
    if value is None:
        return ""
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, float):
        if abs(value) >= _FIRST_ROUNDED_NUMBER:
            return f"{value:.16E}"  # This spelling is still a number, and is refused as an id.
        return _with_clear_decimal_point(repr(value).removesuffix(".0"))
    if isinstance(value, Decimal):
        return _with_clear_decimal_point(f"{value:f}")
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, dict | list):
        return json.dumps(value, ensure_ascii=False, sort_keys=True, default=str)
    if isinstance(value, bytes | memoryview):
        return value.hex()
    return str(value)


def as_label(value: object) -> str:
    """A value spelled as an id or label: a whole number has no fraction, and none gains a zero."""
    if isinstance(value, Decimal):
        return re.sub(r"\.0+$", "", f"{value:f}")
    if isinstance(value, float) and abs(value) < _FIRST_ROUNDED_NUMBER:
        return repr(value).removesuffix(".0")
    return as_text(value)


def as_column(values: Sequence[object], are_labels: bool = False) -> pa.Array:
    """The values as a text array. Characters that UTF-8 cannot hold are written as escapes."""
    cells = list(map(as_label if are_labels else as_text, values))
    try:
        return pa.array(cells, pa.string())
    except UnicodeError:
        escaped = [cell.encode(errors="backslashreplace").decode() for cell in cells]
        return pa.array(escaped, pa.string())


def _with_clear_decimal_point(number: str) -> str:
    """Writes 1.234 as 1.2340, so that its point cannot be taken for a thousands mark."""
    return number + "0" if re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", number) else number
