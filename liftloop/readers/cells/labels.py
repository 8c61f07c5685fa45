"""Reads ids and labels."""

import unicodedata
from collections.abc import Iterable

import pyarrow as pa
import pyarrow.compute as pc

from liftloop.readers.cells.arrow import is_text, null_codes, null_where, text_bytes
from liftloop.readers.cells.parsing import (
    ASCII_PADDING,
    PADDING,
    UNSAVED_FORMULA,
    Cells,
    read_distinct,
    refuse_where,
)

# Databases and spreadsheets write these for "nothing". NA, None and - are left out: each is also
# a real label.
_MISSING_TEXT = frozenset({"", "\\N", "NULL", "#N/A"})
_MISSING_ID = ("NA", "NaN", "nan", "null", "None", "N/A")
# Such as 1.23457E+17, or more digits than a float keeps and then ".0".
_ROUNDED_ID = r"^\d[.,]\d+[eE]\+\d+$|^\d{16,}\.0$"
_ZERO_FRACTION = r"^(-?\d+)\.0+$"
_SPREADSHEET_ERRORS = (
    "#DIV/0!", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#VALUE!", "#SPILL!", "#CALC!", "#ERROR!",
    UNSAVED_FORMULA,
)  # fmt: skip
# Up to these sizes, a float tells every whole number from the next.
_LARGEST_EXACT_FLOAT64 = 2.0**53
_LARGEST_EXACT_FLOAT32 = 2.0**24
_LAST_ASCII_BYTE = 127


def read_text(array: pa.Array, missing: Iterable[str] = ()) -> Cells:
    """Reads ids and labels: trimmed and in one Unicode form, and otherwise exactly as written.

    Args:
        array: Text, or values of a type that Arrow can spell.
        missing: Further texts that mean no value.
    """
    if pa.types.is_floating(array.type):
        return _read_floats_as_text(array, missing)
    if pa.types.is_decimal(array.type):
        # Arrow spells a zero with many places as 0E-9.
        texts = pc.replace_substring_regex(array.cast(pa.string()), r"^0E-\d+$", "0")
        return Cells(null_codes(_without_zero_fractions(texts), missing))
    if not is_text(array):
        return Cells(null_codes(array.cast(pa.string()), missing))
    return Cells(null_codes(_trim_and_normalize(array), _MISSING_TEXT.union(missing)))


def read_ids(array: pa.Array) -> Cells:
    """Reads unit ids: text, less the traces of a passage through floating point."""
    cells = read_text(array, _MISSING_ID)
    if ord(".") not in text_bytes(cells.values):
        return cells
    cells = refuse_where(
        cells,
        pc.match_substring_regex(cells.values, _ROUNDED_ID),
        "an id that a spreadsheet has rounded; export the column as text",
    )
    return Cells(values=_without_zero_fractions(cells.values), problems=cells.problems)


def read_campaigns(array: pa.Array) -> Cells:
    """Reads campaigns' ids: text in which 101.0, as a column with gaps is often saved, is 101."""
    cells = read_text(array)
    return Cells(values=_without_zero_fractions(cells.values), problems=cells.problems)


def refuse_spreadsheet_errors(cells: Cells) -> Cells:
    """Turns the labels that are the errors of formulas, such as #REF!, into problems."""
    if ord("#") not in text_bytes(cells.values):
        return cells
    is_error = pc.is_in(cells.values, pa.array(_SPREADSHEET_ERRORS))
    return refuse_where(cells, is_error, "a spreadsheet's error")


def _without_zero_fractions(texts: pa.Array) -> pa.Array:
    if ord(".") not in text_bytes(texts):
        return texts
    return pc.replace_substring_regex(texts, _ZERO_FRACTION, r"\1")


def _read_floats_as_text(array: pa.Array, missing: Iterable[str]) -> Cells:
    """Spells floats, whole ones as integers, and refuses those too large to be exact."""
    largest = _LARGEST_EXACT_FLOAT64 if array.type == pa.float64() else _LARGEST_EXACT_FLOAT32
    numbers = null_where(array.cast(pa.float64()), pc.is_nan(array))
    is_inexact = pc.greater(pc.abs(numbers), largest)
    cells = refuse_where(Cells(numbers), is_inexact, "stored as a float, which loses digits")
    is_whole = pc.equal(cells.values, pc.floor(cells.values))
    as_integers = cells.values.cast(pa.int64(), safe=False).cast(pa.string())
    texts = pc.if_else(is_whole, as_integers, array.cast(pa.string()))
    return Cells(values=null_codes(texts, missing), problems=cells.problems)


def _trim_and_normalize(array: pa.Array) -> pa.Array:
    """Strips padding and composes accents, doing only as much as the bytes show to be needed."""
    raw = text_bytes(array)
    if not len(raw):
        return array
    if raw.max() > _LAST_ASCII_BYTE:
        return read_distinct(
            array, lambda text: unicodedata.normalize("NFC", text).strip(PADDING), array.type
        ).values
    if raw.min() <= ord(" "):
        return pc.ascii_trim(array, ASCII_PADDING)
    return array
