"""Reads numbers as people write them.

That covers either decimal mark, thousands marks, currencies, percentages and accountants' minus.
"""

import math
import re
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from liftloop.errors import DataError
from liftloop.readers.cells.arrow import is_text, null_codes, null_where, single_digits, text_bytes
from liftloop.readers.cells.conventions import Convention
from liftloop.readers.cells.flags import FLAG_VALUES, FLAG_WORDS
from liftloop.readers.cells.parsing import MISSING_VALUE, Cells, Unreadable, read_distinct, simplify

_CURRENCY = (
    r"(?:us|ca|au|nz|hk|[racs])?\$|[€£¥₹₩₽₺₪₫฿円元]|zł|kč|kr\.?"
    r"|usd|eur|gbp|jpy|cny|chf|cad|aud|nzd|sek|nok|dkk|pln|czk|inr|brl|mxn"
)
_CURRENCY_SYNONYMS = {
    "usd": "$",
    "us$": "$",
    "eur": "€",
    "gbp": "£",
    "jpy": "¥",
    "inr": "₹",
    "kr.": "kr",
}
# A sign may stand in four places, as in (4), -$4, $-4 and 4-.
_WRITTEN_NUMBER = re.compile(
    rf"(?P<open>\()?(?P<sign>[-+])? ?(?P<currency_before>{_CURRENCY})? ?(?P<inner_sign>[-+(])?"
    r"(?P<digits>[.,]?[0-9](?:[0-9.,' ]*[0-9])?[.]?)(?P<exponent>e[-+]?[0-9]+)?"
    rf" ?(?P<percent>%)?(?P<currency_after>{_CURRENCY})? ?(?P<close>[-)])?"
)
_POSITIVE_SIGNS = ("", "+")
_NEGATIVE_SIGNS = ("-", "()")
# Such as 1,234 or 12.500, whose mark may be a decimal or a thousands mark.
_AMBIGUOUS_DIGITS = r"[1-9][0-9]{0,2}[.,][0-9]{3}"
_TYPOGRAPHIC_TO_ASCII = str.maketrans({"−": "-", "–": "-", "’": "'"})
# The codes for no value that are common enough to be handled a batch at a time.
_COMMON_GAPS = ("", "NA", "NULL", "null", "\\N")


def _digits_regex(decimal_mark: str, thousands_mark: str) -> re.Pattern[str]:
    """Matches the digits of a number that is written with these marks."""
    ungrouped = "[0-9]*"
    in_thousands = rf"[1-9][0-9]{{0,2}}(?:[{thousands_mark}' ][0-9]{{3}})+"
    in_lakhs = rf"[1-9][0-9]?(?:[{thousands_mark}][0-9]{{2}})+[{thousands_mark}][0-9]{{3}}"
    fraction = rf"[{decimal_mark}][0-9]*"
    return re.compile(f"(?:{ungrouped}|{in_thousands}|{in_lakhs})(?:{fraction})?")


_DIGITS_BY_DECIMAL_MARK = {
    ".": _digits_regex(decimal_mark=".", thousands_mark=","),
    ",": _digits_regex(decimal_mark=",", thousands_mark="."),
}


class NumberReader:
    """Reads one column of one file as numbers, batch by batch.

    Args:
        column: The user's name for the column.
        decimal: The file's decimal mark, which all of its columns help to find.
        missing: The user's own codes for no value, as `simplify` spells them.
        in_percent_points: Whether "5%" is read as 5, and not as 0.05.
    """

    def __init__(
        self,
        column: str,
        decimal: Convention,
        missing: frozenset[str] = frozenset(),
        in_percent_points: bool = False,
    ):
        self.column = column
        self.missing = missing
        self._decimal = decimal
        self._percent_divisor = 1.0 if in_percent_points else 100.0
        self._currencies: set[str] = set()
        self._missing_numbers = []
        for code in missing:
            with suppress(ValueError):
                self._missing_numbers.append(float(code))

    def read(self, array: pa.Array) -> Cells:
        """Reads a batch as float64. A NaN stays one where the file stores or spells it so."""
        if pa.types.is_decimal(array.type):
            # By way of text, since Arrow's direct cast does not give the nearest float.
            cells = Cells(array.cast(pa.string()).cast(pa.float64()))
        elif is_text(array):
            cells = self._read_texts(array)
        else:
            cells = Cells(array.cast(pa.float64(), safe=False))
        if self._missing_numbers:
            is_missing = pc.is_in(cells.values, pa.array(self._missing_numbers))
            cells.values = null_where(cells.values, is_missing)
        return cells

    def is_number(self, cell: str) -> bool | None:
        """Whether a cell is a number by either decimal mark, or None if it is missing.

        This discards what the reader knows of the decimal mark, so keep a reader just for it.
        """
        self._decimal = Convention(default=".")
        try:
            value = self._read_cell(cell)
        except Unreadable:
            return False
        if value is None or math.isnan(value):
            return None
        return True

    def check_currency(self, file_name: str) -> None:
        """Raises DataError if the cells read so far are in more than one currency."""
        currencies = {_CURRENCY_SYNONYMS.get(name, name).upper() for name in self._currencies}
        if len(currencies) > 1:
            raise DataError(
                f"{file_name}: column {self.column!r} mixes the currencies "
                f"{' and '.join(sorted(currencies))}. Convert it to one."
            )

    def _read_texts(self, array: pa.Array) -> Cells:
        """Reads text in the quickest way that fits it."""
        digits = single_digits(array)
        if digits is not None:
            return Cells(pa.array(digits.astype(np.float64)))
        values = self._read_bare_numbers(array)
        if values is not None:
            return Cells(values)
        return read_distinct(array, self._read_cell, pa.float64())

    def _read_bare_numbers(self, array: pa.Array) -> pa.Array | None:
        """Reads a whole batch at once, or gives None if its cells must be read one by one.

        It must hold only gaps and bare numbers with the column's decimal mark.
        """
        raw = text_bytes(array)
        mark = "," if ord(",") in raw else "."
        if self._contradicts_column(mark) or (mark == "," and ord(".") in raw):
            return None
        with_points = pc.replace_substring(array, ",", ".") if mark == "," else array
        values = _cast_to_floats(with_points)
        if values is None:
            with_points = null_codes(pc.ascii_trim_whitespace(with_points), _COMMON_GAPS)
            values = _cast_to_floats(with_points)
        if values is None:
            return None
        if ord(mark) in raw:
            if self.column not in self._decimal.evidence:
                if not _has_clear_decimal_point(with_points):
                    return None
                self._decimal.add_evidence(self.column, mark)
            # Some cells may be ambiguous, so a later cell with the other mark forces a new pass.
            self._decimal.assume(self.column, "")
        return values

    def _contradicts_column(self, mark: str) -> bool:
        """Whether the config or the column's earlier cells show another decimal mark."""
        marks_seen = self._decimal.evidence.get(self.column, set())
        return bool(marks_seen - {mark}) or self._decimal.declared not in (None, mark)

    def _read_cell(self, cell: str) -> float | None:
        text = simplify(cell).translate(_TYPOGRAPHIC_TO_ASCII)
        if text in self.missing:
            return None
        if text.lstrip("+-") in ("nan", "inf", "infinity"):
            return float(text)
        if text in MISSING_VALUE:
            return None
        if text in FLAG_WORDS:
            return float(FLAG_VALUES[text])
        parts = _WRITTEN_NUMBER.fullmatch(text)
        if not parts:
            raise Unreadable("not a number")
        signs = "".join(filter(None, parts.group("open", "sign", "inner_sign", "close")))
        if signs not in _POSITIVE_SIGNS and signs not in _NEGATIVE_SIGNS:
            raise Unreadable("not a number")

        exponent = parts["exponent"] or ""
        mark = self._decimal_mark(parts["digits"], has_exponent=bool(exponent), cell=cell)
        without_thousands_marks = re.sub(rf"[^0-9{mark}]", "", parts["digits"])
        value = float(without_thousands_marks.replace(",", ".") + exponent)
        self._currencies.update(filter(None, parts.group("currency_before", "currency_after")))
        if signs in _NEGATIVE_SIGNS:
            value = -value
        if parts["percent"]:
            value /= self._percent_divisor
        return value

    def _decimal_mark(self, digits: str, has_exponent: bool, cell: str) -> str:
        """The decimal mark by which to read `digits`. Records what they show of the file's."""
        possible = [
            mark for mark, regex in _DIGITS_BY_DECIMAL_MARK.items() if regex.fullmatch(digits)
        ]
        if not possible:
            raise Unreadable("not a number")
        if has_exponent and digits.count(".") + digits.count(",") == 1:
            return "." if "." in digits else ","
        if len(possible) == 1:
            self._decimal.add_evidence(self.column, possible[0])
        elif re.fullmatch(_AMBIGUOUS_DIGITS, digits):
            return self._assume_decimal_mark(digits, cell)
        return possible[0]

    def _assume_decimal_mark(self, digits: str, cell: str) -> str:
        """The decimal mark for ambiguous digits, from what is known of the file so far."""
        decimal = self._decimal
        mark = decimal.assume(self.column, cell.strip())
        rests_on_default = mark == decimal.default and not (decimal.declared or decimal.evidence)
        if rests_on_default and "," in digits:
            # A format that implies a decimal point says so of 1.234, but says nothing of a
            # quoted "1,234".
            decimal.default = None
        if mark is None:
            raise Unreadable(
                "could have a decimal or a thousands mark, as the file has both; set decimal"
            )
        return mark


def _cast_to_floats(texts: pa.Array) -> pa.Array | None:
    try:
        return texts.cast(pa.float64())
    except pa.ArrowInvalid:
        return None


def _has_clear_decimal_point(texts: pa.Array) -> bool:
    """Whether some cell has a point that cannot be a thousands mark."""
    is_ambiguous = pc.match_substring_regex(texts, rf"^[-+]?{_AMBIGUOUS_DIGITS}$")
    has_point = pc.match_substring(texts, ".")
    return bool(pc.any(pc.and_not(has_point, is_ambiguous)).as_py())
