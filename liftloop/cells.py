"""A value as a table of text shows it."""

import math
from typing import Any

# Between these sizes a number is written out in full. Four significant digits would need an
# exponent from the first on, and a float's last digits mean nothing from the second on.
_WRITTEN_OUT_FROM = 1e4
_WRITTEN_OUT_BELOW = 1e15


def cell(value: Any) -> str:
    """Formats a value for one cell of a table.

    A float gets four significant digits, a flag is yes or no, a missing value is empty, and text
    is put on one line.
    """
    if value is None:
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        if math.isnan(value):
            return ""
        if _WRITTEN_OUT_FROM <= abs(value) < _WRITTEN_OUT_BELOW:
            return f"{value:,.0f}"
        return f"{value:.4g}"
    return " ".join(str(value).splitlines())
