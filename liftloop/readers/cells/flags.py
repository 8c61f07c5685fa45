"""Reads yes/no cells."""

from contextlib import suppress

import pyarrow as pa

from liftloop.readers.cells.arrow import is_text, single_digits
from liftloop.readers.cells.parsing import MISSING_VALUE, Cells, Unreadable, read_distinct, simplify

_YES = ("1", "1.0", "1,0", "1.00", "true", "t", "yes", "y", "ja", "oui", "wahr", "vrai", "sí", "si")
_NO = ("0", "0.0", "0,0", "0.00", "false", "f", "no", "n", "nein", "non", "falsch", "faux")
FLAG_VALUES = dict.fromkeys(_YES, True) | dict.fromkeys(_NO, False)
# The spellings that count as 1 or 0 in a column of numbers too.
FLAG_WORDS = frozenset({"true", "false", "yes", "no", "y", "n", "t", "f"})


def read_flags(array: pa.Array, missing: frozenset[str]) -> Cells:
    """Reads a column as booleans.

    Args:
        array: Booleans, numbers or text.
        missing: The user's own codes for no value, as `simplify` spells them.
    """
    if pa.types.is_boolean(array.type):
        return Cells(array)
    if is_text(array):
        digits = single_digits(array)
        if digits is not None and digits.max() <= 1:
            return Cells(pa.array(digits.view(bool)))
    elif pa.types.is_integer(array.type) or pa.types.is_floating(array.type):
        filled = array.fill_null(0) if array.null_count else array
        values = filled.to_numpy()
        if ((values == 0) | (values == 1)).all():
            return Cells(array.cast(pa.bool_()))
    return read_distinct(
        array.cast(pa.string()), lambda cell: _read_flag(cell, missing), pa.bool_()
    )


def _read_flag(cell: str, missing: frozenset[str]) -> bool | None:
    text = simplify(cell)
    if text in FLAG_VALUES:
        return FLAG_VALUES[text]
    if text in missing or text in MISSING_VALUE:
        return None
    with suppress(ValueError):
        number = float(text)
        if number in (0, 1):
            return number == 1
    raise Unreadable("not 0/1, yes/no or true/false")
