"""Whether a campaign works, as both the terminal and the report say it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

_Row = Mapping[str, Any]

_LIKELY = 0.8  # the chance of a profit from which a campaign is said to work


@dataclass(frozen=True)
class Verdict:
    """What a campaign's numbers say.

    Attributes:
        group: The card that it counts toward.
        sign: A symbol, so that colour is not all that tells verdicts apart.
        label: The verdict in words.
    """

    group: Literal["works", "fails", "unknown"]
    sign: str
    label: str


WORKS = Verdict(group="works", sign="✓", label="Works")
MAY_NOT_PAY = Verdict(group="unknown", sign="◐", label="Helps, but may not pay")
TOO_DEAR = Verdict(group="fails", sign="−", label="Does not pay")
HARMS = Verdict(group="fails", sign="✕", label="Does harm")
UNCLEAR = Verdict(group="unknown", sign="○", label="Could go either way")
FLAGGED = Verdict(group="unknown", sign="!", label="Not reliable yet")
VERDICTS = (WORKS, MAY_NOT_PAY, UNCLEAR, FLAGGED, TOO_DEAR, HARMS)
"""From best to worst, as the campaign table sorts them."""


def verdict_on(
    effect: _Row,
    payback: _Row | None,
    *,
    sign: int = 1,
    margin: float | None = None,
    decision: _Row | None = None,
) -> Verdict:
    """Judges a campaign.

    Args:
        effect: Its row of `effects`.
        payback: Its row of `returns` for the return on spend, if it has one.
        sign: 1 where a higher outcome is better, and -1 where a lower one is.
        margin: The profit on one unit of the outcome. With one, a campaign works only if it is
            expected to pay, and so never while it is to be cut. Without, break-even is taken at 1.
        decision: Its row of `decisions`, which says whether it pays at its present spend.
    """
    gain = _trusted_range(effect, sign)
    if gain is None:
        return FLAGGED
    if max(gain) < 0:
        return HARMS
    if decision is not None:
        return _verdict_by_decision(decision, clearly_helps=min(gain) > 0)
    if margin is not None and margin <= 0:
        return TOO_DEAR
    earned_per_spend = _trusted_range(payback, sign * (margin or 1))
    if earned_per_spend and max(earned_per_spend) < 1:
        return TOO_DEAR
    if min(gain) <= 0:
        return UNCLEAR
    if margin is None or payback is None:
        return WORKS
    should_pay = earned_per_spend is not None and sign * margin * payback["estimate"] >= 1
    return WORKS if should_pay else MAY_NOT_PAY


def _verdict_by_decision(decision: _Row, clearly_helps: bool) -> Verdict:
    profit = _trusted_range(decision, 1)
    if profit and max(profit) < 0:
        return TOO_DEAR
    if not clearly_helps:
        return UNCLEAR
    return WORKS if profit and decision["chance_profitable"] >= _LIKELY else MAY_NOT_PAY


def _trusted_range(row: _Row | None, factor: float) -> tuple[float, float] | None:
    """Both ends of a row's interval times a factor, unless it has a status or no interval."""
    if row is None or row["status"] != "ok" or row["ci_low"] is None or row["ci_high"] is None:
        return None
    return factor * row["ci_low"], factor * row["ci_high"]
