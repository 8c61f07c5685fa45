"""Numbers as people write them: either decimal mark, thousands marks, currencies, percentages, accountants' minus."""

import math
import re
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from liftloop.errors import DataError
from liftloop.readers.cells import parsing as cells
from liftloop.readers.cells.conventions import Convention
from liftloop.readers.cells.parsing import Cells, Unreadable

FLAG_WORDS = frozenset({"true", "false", "yes", "no", "y", "n", "t", "f"})
_CURRENCY = (
    r"(?:us|ca|au|nz|hk|[racs])?\$|[€£¥₹₩₽₺₪₫฿円元]|zł|kč|kr\.?"
    r"|usd|eur|gbp|jpy|cny|chf|cad|aud|nzd|sek|nok|dkk|pln|czk|inr|brl|mxn"
)
_SAME_CURRENCY = {
    "usd": "$",
    "us$": "$",
    "eur": "€",
    "gbp": "£",
    "jpy": "¥",
    "inr": "₹",
    "kr.": "kr",
}
_WRITTEN = re.compile(
    rf"(?P<open>\()?(?P<sign>[-+])? ?(?P<before>{_CURRENCY})? ?(?P<inner>[-+(])?"
    r"(?P<digits>[.,]?[0-9](?:[0-9.,' ]*[0-9])?[.]?)(?P<exponent>e[-+]?[0-9]+)?"
    rf" ?(?P<percent>%)?(?P<after>{_CURRENCY})? ?(?P<close>[-)])?"
)
_EITHER_WAY = r"[1-9][0-9]{0,2}[.,][0-9]{3}"
_BY_MARK = {
    mark: re.compile(
        rf"(?:[0-9]*|[1-9][0-9]{{0,2}}(?:[{group}' ][0-9]{{3}})+"
        rf"|[1-9][0-9]?(?:[{group}][0-9]{{2}})+[{group}][0-9]{{3}})"
        rf"(?:[{mark}][0-9]*)?"
    )
    for mark, group in (".,", ",.")
}
_SIGNS = str.maketrans({"−": "-", "–": "-", "’": "'"})


class NumberReader:
    """Reads one column of one file, batch by batch."""

    def __init__(
        self,
        column: str,
        decimal: Convention,
        missing: frozenset[str],
        percent_points: bool = False,
    ):
        self.column, self.decimal, self.missing = column, decimal, missing
        self.percent = 1.0 if percent_points else 100.0
        self.currencies: set[str] = set()
        self.missing_numbers = []
        for code in missing:
            with suppress(ValueError):
                self.missing_numbers.append(float(code))

    def read(self, array: pa.Array) -> Cells:
        """The column as float64. A NaN stays one where the file stores or spells it so."""
        if pa.types.is_decimal(array.type):
            # By way of text, since Arrow's direct cast does not give the nearest float.
            found = Cells(array.cast(pa.string()).cast(pa.float64()))
        elif not cells.is_text(array):
            found = Cells(array.cast(pa.float64(), safe=False))
        elif (values := self._read_plain(array)) is not None:
            found = Cells(values)
        else:
            found = cells.read_distinct(array, self._read_cell, pa.float64())
        if self.missing_numbers:
            found.values = cells.blank_out(
                found.values, pc.is_in(found.values, pa.array(self.missing_numbers))
            )
        return found

    def is_number(self, cell: str) -> bool | None:
        """Whether a cell is a number by either decimal mark, or None if it is missing."""
        self.decimal = Convention(None, ".")
        try:
            value = self._read_cell(cell)
        except Unreadable:
            return False
        return None if value is None or math.isnan(value) else True

    def check_currency(self, file: str) -> None:
        if (
            len(
                found := sorted(
                    {_SAME_CURRENCY.get(name, name).upper() for name in self.currencies}
                )
            )
            > 1
        ):
            raise DataError(
                f"{file}: column {self.column!r} mixes the currencies {' and '.join(found)}. Convert it to one."
            )

    def _read_plain(self, array: pa.Array) -> pa.Array | None:
        """The whole batch at once, if it holds only bare numbers with the column's decimal mark and gaps."""
        if (digits := cells.single_digits(array)) is not None:
            return pa.array(digits.astype(np.float64))
        raw = cells.text_bytes(array)
        mark = "," if ord(",") in raw else "."
        if self.decimal.evidence.get(self.column, {mark}) != {
            mark
        } or self.decimal.declared not in (None, mark):
            return None
        if mark == "," and ord(".") in raw:
            return None
        pointed = pc.replace_substring(array, ",", ".") if mark == "," else array
        try:
            values = pointed.cast(pa.float64())
        except pa.ArrowInvalid:
            try:
                pointed = cells.without(
                    pc.ascii_trim_whitespace(pointed), ("", "NA", "NULL", "null", "\\N")
                )
                values = pointed.cast(pa.float64())
            except pa.ArrowInvalid:
                return None
        if ord(mark) in raw:
            if self.column not in self.decimal.evidence:
                unclear = pc.match_substring_regex(pointed, rf"^[-+]?{_EITHER_WAY}$")
                if not pc.any(pc.and_not(pc.match_substring(pointed, "."), unclear)).as_py():
                    return None
                self.decimal.saw(self.column, mark)
            self.decimal.assume(self.column, "")
        return values

    def _read_cell(self, cell: str) -> float | None:
        text = cells.simplify(cell).translate(_SIGNS)
        if text in self.missing:
            return None
        if text.lstrip("+-") in ("nan", "inf", "infinity"):
            return float(text)
        if text in cells.MISSING_VALUE:
            return None
        if text in FLAG_WORDS:
            return float(cells.FLAGS[text])
        parts = _WRITTEN.fullmatch(text)
        signs = (
            "".join(filter(None, parts.group("open", "sign", "inner", "close"))) if parts else ""
        )
        if not parts or signs not in ("", "+", "-", "()"):
            raise Unreadable("not a number")
        value = float(
            self._bare(parts["digits"], bool(parts["exponent"]), cell) + (parts["exponent"] or "")
        )
        self.currencies.update(filter(None, parts.group("before", "after")))
        return (-value if signs in ("-", "()") else value) / (
            self.percent if parts["percent"] else 1.0
        )

    def _bare(self, digits: str, has_exponent: bool, cell: str) -> str:
        """`digits` with a decimal point and no thousands marks."""
        marks = [mark for mark, form in _BY_MARK.items() if form.fullmatch(digits)]
        if not marks:
            raise Unreadable("not a number")
        mark: str | None = marks[0]
        if has_exponent and digits.count(".") + digits.count(",") == 1:
            mark = "." if "." in digits else ","
        elif len(marks) == 1:
            self.decimal.saw(self.column, marks[0])
        elif re.fullmatch(_EITHER_WAY, digits):
            mark = self.decimal.assume(self.column, cell.strip())
            if mark == self.decimal.default and "," in digits and not self._is_evident():
                # A format that implies a decimal point says so of 1.234, but nothing of a quoted "1,234".
                self.decimal.default = None
        if mark is None:
            raise Unreadable(
                "could have a decimal or a thousands mark, as the file has both; set decimal"
            )
        return re.sub(rf"[^0-9{mark}]", "", digits).replace(",", ".")

    def _is_evident(self) -> bool:
        return bool(self.decimal.declared or self.decimal.evidence)
