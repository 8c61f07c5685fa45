"""Text and yes/no cells, and what the readers of every kind of cell share."""

import unicodedata
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

# Databases and spreadsheets write these for "nothing". NA, None and - are left out: each is also a real label.
MISSING_TEXT = frozenset({"", "\\N", "NULL", "#N/A"})
MISSING_VALUE = frozenset(
    {
        "",
        "\\n",
        "null",
        "#n/a",
        "na",
        "n/a",
        "n.a.",
        "<na>",
        "nan",
        "nat",
        "none",
        "-",
        "–",
        "—",
        ".",
    }
)
_PADDING = " \t\n\r\0\u00a0\u2007\u202f\u200b\u3000\ufeff"
FLAGS = {
    **dict.fromkeys(
        (
            "1",
            "1.0",
            "1,0",
            "1.00",
            "true",
            "t",
            "yes",
            "y",
            "ja",
            "oui",
            "wahr",
            "vrai",
            "sí",
            "si",
        ),
        True,
    ),
    **dict.fromkeys(
        ("0", "0.0", "0,0", "0.00", "false", "f", "no", "n", "nein", "non", "falsch", "faux"), False
    ),
}


class Unreadable(Exception):
    """One cell cannot be read. The message says why, without the value."""


@dataclass
class Cells:
    """A column once read: null where a cell is missing or unreadable, with the reason for the latter by position."""

    values: pa.Array
    problems: dict[int, str] = field(default_factory=dict)


def is_text(array: pa.Array) -> bool:
    return pa.types.is_string(array.type)


def plain(array: pa.Array) -> pa.Array:
    """The array without Arrow's alternative layouts: all text is `string`, and nothing is dictionary-encoded."""
    if isinstance(array, pa.ExtensionArray):
        array = array.storage
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    if pa.types.is_fixed_size_binary(array.type):
        return pa.array(
            [None if value is None else value.hex() for value in array.to_pylist()], pa.string()
        )
    layouts = (pa.large_string(), pa.string_view(), pa.binary(), pa.large_binary(), pa.null())
    return array.cast(pa.string()) if array.type in layouts else array


def text_bytes(array: pa.Array) -> np.ndarray:
    """The bytes of all the cells of a text array, without a copy."""
    _, offsets, data = array.buffers()
    if data is None or not len(array):
        return np.empty(0, np.uint8)
    bounds = np.frombuffer(offsets, np.int32, len(array) + 1, array.offset * 4)
    return np.frombuffer(data, np.uint8)[bounds[0] : bounds[-1]]


def mask(array: pa.Array) -> np.ndarray:
    return array.fill_null(False).to_numpy(zero_copy_only=False)


def blank_out(array: pa.Array, unwanted: pa.Array) -> pa.Array:
    return (
        pc.if_else(unwanted, pa.scalar(None, array.type), array)
        if pc.any(unwanted).as_py()
        else array
    )


def without(array: pa.Array, codes: Iterable[str]) -> pa.Array:
    return blank_out(array, pc.is_in(array, pa.array(list(codes), pa.string())))


def shown(value: object) -> str:
    text = str(value)
    return repr(text if len(text) <= 40 else text[:40] + "…")


def refuse(cells: Cells, bad: pa.Array, why: str) -> Cells:
    """Turn the cells where `bad` holds into problems."""
    at = np.flatnonzero(mask(bad))
    found = zip(at.tolist(), cells.values.take(at).to_pylist(), strict=True)
    problems = {position: f"{why} ({shown(value)})" for position, value in found}
    return Cells(blank_out(cells.values, bad), cells.problems | problems)


def read_distinct(array: pa.Array, read: Callable[[str], Any], result: pa.DataType) -> Cells:
    """Apply `read` once to each distinct text. It returns None for a missing value, or raises Unreadable."""
    encoded = array.dictionary_encode()
    values, reasons = [], {}
    for code, text in enumerate(encoded.dictionary.to_pylist()):
        try:
            values.append(read(text))
        except Unreadable as why:
            values.append(None)
            reasons[code] = f"{why} ({shown(text.strip())})"
    problems = {}
    if reasons:
        codes = encoded.indices.fill_null(-1).to_numpy()
        at = np.flatnonzero(np.isin(codes, list(reasons)))
        problems = {
            position: reasons[code]
            for position, code in zip(at.tolist(), codes[at].tolist(), strict=True)
        }
    return Cells(pa.array(values, result).take(encoded.indices), problems)


def simplify(text: str) -> str:
    """A number, date or flag without padding, case and full-width forms."""
    return (text if text.isascii() else unicodedata.normalize("NFKC", text)).strip(_PADDING).lower()


def read_text(array: pa.Array, missing: Iterable[str] = ()) -> Cells:
    """Ids and labels, trimmed and in one Unicode form, and otherwise exactly as written."""
    if pa.types.is_floating(array.type):
        limit = 2.0**53 if array.type == pa.float64() else 2.0**24
        numbers = blank_out(array.cast(pa.float64()), pc.is_nan(array))
        cells = refuse(
            Cells(numbers),
            pc.greater(pc.abs(numbers), limit),
            "stored as a float, which loses digits",
        )
        whole = pc.equal(cells.values, pc.floor(cells.values))
        digits = cells.values.cast(pa.int64(), safe=False).cast(pa.string())
        return Cells(
            without(pc.if_else(whole, digits, array.cast(pa.string())), missing), cells.problems
        )
    if not is_text(array):
        return Cells(without(array.cast(pa.string()), missing))
    raw = text_bytes(array)
    if len(raw) and raw.max() > 127:
        array = read_distinct(
            array, lambda text: unicodedata.normalize("NFC", text).strip(_PADDING), array.type
        ).values
    elif len(raw) and raw.min() <= 32:
        array = pc.ascii_trim(array, " \t\n\r\0")
    return Cells(without(array, MISSING_TEXT.union(missing)))


def read_ids(array: pa.Array) -> Cells:
    """Unit ids: text, less the traces of a passage through floating point."""
    cells = read_text(array, ("NA", "NaN", "nan", "null", "None", "N/A"))
    if ord(".") not in text_bytes(cells.values):
        return cells
    cells = refuse(
        cells,
        pc.match_substring_regex(cells.values, r"^\d[.,]\d+[eE]\+\d+$|^\d{16,}\.0$"),
        "an id that a spreadsheet has rounded; export the column as text",
    )
    return Cells(pc.replace_substring_regex(cells.values, r"^(\d+)\.0$", r"\1"), cells.problems)


def single_digits(array: pa.Array) -> np.ndarray | None:
    """The digits, if every cell is exactly one: the usual shape of a wide log, and far quicker than parsing."""
    raw = text_bytes(array)
    if len(raw) != len(array) or array.null_count or not len(raw):
        return None
    digits = raw - np.uint8(ord("0"))
    return digits if digits.max() <= 9 and pc.min(pc.binary_length(array)).as_py() == 1 else None


def read_flags(array: pa.Array, missing: frozenset[str]) -> Cells:
    """Yes/no cells. `missing` holds the user's own codes, simplified."""
    if pa.types.is_boolean(array.type):
        return Cells(array)
    if is_text(array):
        digits = single_digits(array)
        if digits is not None and digits.max() <= 1:
            return Cells(pa.array(digits.view(bool)))
    elif pa.types.is_integer(array.type) or pa.types.is_floating(array.type):
        values = (array.fill_null(0) if array.null_count else array).to_numpy()
        if ((values == 0) | (values == 1)).all():
            return Cells(array.cast(pa.bool_()))

    def read(text: str) -> bool | None:
        text = simplify(text)
        if text in FLAGS:
            return FLAGS[text]
        if text in missing or text in MISSING_VALUE:
            return None
        try:
            return {0.0: False, 1.0: True}[float(text)]
        except (ValueError, KeyError):
            raise Unreadable("not 0/1, yes/no or true/false") from None

    return read_distinct(array.cast(pa.string()), read, pa.bool_())
