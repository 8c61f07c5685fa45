"""Whether a campaign works, as both the terminal and the report say it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

_Row = Mapping[str, Any]

_BREAK_EVEN = 1  # the return on ad spend at which a campaign adds what it costs


@dataclass(frozen=True)
class Verdict:
    """What a campaign's numbers say.

    Attributes:
        group: The card of the first screen that it counts toward.
        sign: A symbol, so that colour is not all that tells verdicts apart.
        label: The verdict in words.
    """

    group: Literal["works", "fails", "unknown"]
    sign: str
    label: str


WORKS = Verdict(group="works", sign="▲", label="Works")
TOO_DEAR = Verdict(group="fails", sign="▽", label="Adds less than it costs")
HARMS = Verdict(group="fails", sign="▼", label="Does harm")
UNCLEAR = Verdict(group="unknown", sign="○", label="Could go either way")
FLAGGED = Verdict(group="unknown", sign="!", label="Not reliable yet")
VERDICTS = (WORKS, UNCLEAR, FLAGGED, TOO_DEAR, HARMS)
"""From best to worst, as the campaign table sorts them."""


def verdict_on(effect: _Row, payback: _Row | None) -> Verdict:
    """Judges a campaign by its row of `effects`, and that of `returns` for its return on spend."""
    if effect["status"] != "ok" or effect["ci_low"] is None or effect["ci_high"] is None:
        return FLAGGED
    if effect["ci_high"] < 0:
        return HARMS
    if _clearly_loses_money(payback):
        return TOO_DEAR
    return WORKS if effect["ci_low"] > 0 else UNCLEAR


def _clearly_loses_money(payback: _Row | None) -> bool:
    if payback is None or payback["status"] != "ok" or payback["ci_high"] is None:
        return False
    return bool(payback["ci_high"] < _BREAK_EVEN)
