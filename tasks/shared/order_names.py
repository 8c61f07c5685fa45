"""What the names in `[experiments]` suggest about its rows."""

import re
from pathlib import PurePosixPath

from liftloop.schemas.config.experiments import Experiments

_ORDERS = re.compile(r"(order|transaction|purchase|buyer|checkout|payment|donation|invoice)s?|txn")
_MONEY = re.compile(r"rev|revenue|sales|spend|spent|amount|price|gmv|basket|paid")
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")


def is_named_as_orders(section: Experiments) -> bool:
    """Whether the table, or its column of units, dates or outcomes, is named after purchases."""
    path = PurePosixPath(section.path)
    table = path.name if path.is_absolute() else section.path
    return _has_word(_ORDERS, table, section.query, section.unit, section.date, section.outcome)


def is_named_as_money(section: Experiments) -> bool:
    """Whether the outcome is named as an amount that customers paid."""
    return _has_word(_MONEY, section.outcome)


def _has_word(pattern: re.Pattern[str], *names: str | None) -> bool:
    text = " ".join(name for name in names if name)
    text = re.sub(r"order\s+by", "", text, flags=re.IGNORECASE)
    return any(pattern.fullmatch(word.lower()) for word in _WORD.findall(text))
