"""What changed since the round before."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from liftloop.report.money import most_at_stake_first, overall_rows, signed
from liftloop.report.numbers import Scale
from liftloop.report.tables import Tables, by_campaign
from liftloop.report.templates import count


class ActionChange(NamedTuple):
    """A campaign whose action is not last week's. `before` is None if it had none."""

    campaign_id: str
    before: str | None
    now: str


class Movement(NamedTuple):
    """A figure as it was and as it is, in words, and whether either has a status."""

    label: str
    before: str
    now: str
    is_flagged: bool


@dataclass(frozen=True)
class Changes:
    """A round against the one before.

    Attributes:
        movements: The totals of both.
        actions: The changed actions, the most at stake first. None unless both have decisions.
    """

    movements: list[Movement]
    actions: list[ActionChange] | None

    @property
    def caveat(self) -> str:
        """How to read the movements, or nothing if there are none."""
        if not self.movements:
            return ""
        caveat = "Totals move with the new week, and as earlier weeks are estimated anew."
        if any(movement.is_flagged for movement in self.movements):
            caveat += " Some of these are flagged."
        return caveat

    @property
    def tally(self) -> str:
        """How many actions changed, or nothing if there are none to compare."""
        if self.actions is None:
            return ""
        if not self.actions:
            return "No action changed."
        return f"{count(len(self.actions), 'action')} changed."


def find_changes(tables: Tables) -> Changes | None:
    """Compares `portfolio` and `decisions` with those of the round before, if there are any."""
    changes = Changes(movements=_movements(tables), actions=_changed_actions(tables))
    return changes if changes.movements or changes.actions is not None else None


def _movements(tables: Tables) -> list[Movement]:
    before = overall_rows(tables, "previous_portfolio")
    now = overall_rows(tables, "portfolio")
    paybacks = [
        rows["return_on_ad_spend"] for rows in (before, now) if "return_on_ad_spend" in rows
    ]
    figures: tuple[tuple[str, str, Callable[[float], str]], ...] = (
        ("incremental_total", "Total to date", signed),
        ("return_on_ad_spend", "Return on spend", Scale(paybacks, "×", signed=False)),
    )
    return [
        Movement(
            label=label,
            before=in_words(before[measure]["estimate"]),
            now=in_words(now[measure]["estimate"]),
            is_flagged={before[measure]["status"], now[measure]["status"]} != {"ok"},
        )
        for measure, label, in_words in figures
        if measure in before and measure in now
    ]


def _changed_actions(tables: Tables) -> list[ActionChange] | None:
    before = by_campaign(tables.rows("previous_decisions"))
    rows = most_at_stake_first(tables.rows("decisions"))
    if not before or not rows:
        return None
    changes = [
        ActionChange(
            campaign_id=row["campaign_id"],
            before=before.get(row["campaign_id"], {}).get("action"),
            now=row["action"],
        )
        for row in rows
    ]
    return [change for change in changes if change.before != change.now]
