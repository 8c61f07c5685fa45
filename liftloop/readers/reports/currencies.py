"""Finds the currency that a report names: in a column, in a header, or beside its amounts."""

import re
from functools import cache

from liftloop.readers.names import fold_name

_IN_HEADER = re.compile(r"\s*[(\[]([A-Z]{3}|[$€£¥₹])[)\]]\s*$")
_IN_AMOUNT = re.compile(r"[A-Z]{3}|[$€£¥₹]")
_NO_CURRENCIES = ("ALL", "NAN", "NUL", "INF", "NET", "SUM")
_CODE_OF_SIGN = {"€": "EUR", "£": "GBP", "₹": "INR"}
# The currencies that a sign may stand for, where there are several.
_CODES_OF_SIGN = {"$": r"..D|MXN|BRL|ARS|CLP|COP|UYU", "¥": r"JPY|CNY"}


def currency_in_header(name: str) -> str | None:
    """The currency at the end of a column's name, as in `Amount spent (USD)`."""
    found = _IN_HEADER.search(name)
    return _code(found[1]) if found else None


@cache
def without_currency(name: str) -> str:
    """A column's folded name, less any currency at its end."""
    return fold_name(_IN_HEADER.sub("", name) if currency_in_header(name) else name)


def currency_in_cell(cell: str) -> str | None:
    """The currency in a cell such as `usd` or `€12`."""
    found = _IN_AMOUNT.search(cell.upper())
    return _code(found[0]) if found else None


def may_be_same_currency(one: str, other: str) -> bool:
    """Whether two currencies are one, or one is a sign that the other is written with."""
    return one == other or any(
        sign in _CODES_OF_SIGN and re.fullmatch(_CODES_OF_SIGN[sign], code)
        for sign, code in ((one, other), (other, one))
    )


def _code(text: str) -> str | None:
    return None if text in _NO_CURRENCIES else _CODE_OF_SIGN.get(text, text)
