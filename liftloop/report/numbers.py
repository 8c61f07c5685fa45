"""Numbers as the report prints them."""

import math
from collections.abc import Iterable
from statistics import median

from liftloop.methods.intervals import Z95
from liftloop.report.tables import Row
from liftloop.report.templates import MISSING

_DECIMALS_WITHOUT_INTERVALS = 2
_MOST_EXTRA_DECIMALS = 2  # for a number that would otherwise round to zero

# Beyond these, a number is easier to read with an exponent.
_MOST_DECIMALS = 8
_WRITTEN_OUT_BELOW = 1e12


class Scale:
    """Prints the numbers of one kind alike, with the decimals that their typical interval supports.

    Args:
        rows: The rows to be printed, with `ci_low` and `ci_high`. The median half-width of their
            intervals would show two significant digits.
        suffix: Follows each number, such as `%`.
        signed: Whether positive numbers get a plus.
    """

    def __init__(self, rows: Iterable[Row], suffix: str = "", *, signed: bool = True) -> None:
        half_widths = [width for width in map(_half_width, rows) if width]
        if half_widths:
            self._decimals = _decimals_to_show(median(half_widths), digits=2)
        else:
            self._decimals = _DECIMALS_WITHOUT_INTERVALS
        if suffix == "×":  # 0.6× and 1.4× must not both read 1×
            self._decimals = max(self._decimals, 1)
        self._suffix = suffix
        self._signed = signed

    def __call__(self, value: float | None, *, signed: bool = True) -> str:
        """Prints one number. `signed=False` leaves out the plus, if the scale has one."""
        if value is None:
            return MISSING
        sign = "+" if self._signed and signed else ""
        return _with_minus_sign(self._digits(value, sign)) + self._suffix

    def interval(self, row: Row, low: str = "ci_low", high: str = "ci_high") -> str:
        """Prints the interval in a row's columns `low` and `high`, or nothing if it has none."""
        if row[low] is None or row[high] is None:
            return ""
        return f"{self(row[low])} to {self(row[high])}"

    def _digits(self, value: float, sign: str) -> str:
        if self._decimals > _MOST_DECIMALS or abs(value) >= _WRITTEN_OUT_BELOW:
            return f"{value:{sign}.2e}"
        # A limit just clear of zero decides the verdict, so it gets the digits that show it.
        for decimals in range(self._decimals, self._decimals + _MOST_EXTRA_DECIMALS + 1):
            if round(value, decimals) != 0:
                return f"{value:{sign},.{decimals}f}"
        return f"{0:.{self._decimals}f}"


def with_interval(estimate: float | None, se: float | None) -> Row:
    """An estimate with its normal 95% interval, as a row that a `Scale` can print."""
    if estimate is None or se is None:
        return {"estimate": estimate, "ci_low": None, "ci_high": None}
    return {"estimate": estimate, "ci_low": estimate - Z95 * se, "ci_high": estimate + Z95 * se}


def plain(value: float | None, like: float = 0.0) -> str:
    """Prints a number of unknown kind, to three significant digits or else as a whole number.

    Args:
        value: The number.
        like: A number that it is compared with. Unless that is zero, it is printed no finer.
    """
    if value is None:
        return MISSING
    if like:
        value = round(value, _decimals_to_show(abs(like), digits=3))
    if 100 <= abs(value) < _WRITTEN_OUT_BELOW:
        return _with_minus_sign(f"{value:,.0f}")
    return _with_minus_sign(f"{value:.3g}")


def _half_width(row: Row) -> float | None:
    if row["ci_low"] is None or row["ci_high"] is None:
        return None
    return (row["ci_high"] - row["ci_low"]) / 2


def _decimals_to_show(size: float, digits: int) -> int:
    """The decimals at which a positive number shows at least this many significant digits."""
    return max(0, digits - 1 - math.floor(math.log10(size)))


def _with_minus_sign(text: str) -> str:
    return text.replace("-", "−")
