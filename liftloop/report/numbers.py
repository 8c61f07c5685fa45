"""Numbers as the report prints them."""

import math
from collections.abc import Iterable
from statistics import median

from liftloop.report.tables import Row

MISSING = "–"


class Scale:
    """Prints the numbers of one kind alike, with as many decimals as their typical interval supports."""

    def __init__(self, rows: Iterable[Row], suffix: str = "", *, signed: bool = True) -> None:
        widths = [width for row in rows if (width := half_width(row))]
        self._decimals = max(0, 1 - math.floor(math.log10(median(widths)))) if widths else 2
        self._suffix, self._sign = suffix, "+" if signed else ""

    def __call__(self, value: float | None, *, signed: bool = True) -> str:
        if value is None:
            return MISSING
        sign = self._sign if signed else ""
        if self._decimals > 8 or abs(value) >= 1e12:
            text = f"{value:{sign}.2e}"
        else:
            # A limit just clear of zero decides the verdict, so it gets the digits that show it.
            decimals = next(
                (self._decimals + more for more in range(3) if round(value, self._decimals + more)),
                None,
            )
            text = f"{0:.{self._decimals}f}" if decimals is None else f"{value:{sign},.{decimals}f}"
        return text.replace("-", "−") + self._suffix

    def interval(self, row: Row, low: str = "ci_low", high: str = "ci_high") -> str:
        """A row's interval, or nothing if it has none."""
        return (
            ""
            if row[low] is None or row[high] is None
            else f"{self(row[low])} to {self(row[high])}"
        )


def half_width(row: Row) -> float | None:
    """Half the length of a row's interval."""
    return (
        None
        if row["ci_low"] is None or row["ci_high"] is None
        else (row["ci_high"] - row["ci_low"]) / 2
    )


def around(estimate: float | None, se: float | None) -> Row:
    """An estimate with its normal 95% interval."""
    if estimate is None or se is None:
        return {"estimate": estimate, "ci_low": None, "ci_high": None}
    return {
        "estimate": estimate,
        "ci_low": estimate - 1.959964 * se,
        "ci_high": estimate + 1.959964 * se,
    }


def plain(value: float | None, like: float = 0.0) -> str:
    """A number of unknown kind, to three significant digits, and no finer than the one it is compared with."""
    if value is None:
        return MISSING
    if like:
        value = round(value, max(0, 2 - math.floor(math.log10(abs(like)))))
    return (f"{value:,.0f}" if 100 <= abs(value) < 1e12 else f"{value:.3g}").replace("-", "−")
