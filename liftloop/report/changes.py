"""What changed since the round before."""

from dataclasses import dataclass
from typing import NamedTuple

from liftloop.report.money import overall_rows, signed
from liftloop.report.numbers import plain
from liftloop.report.tables import Tables, by_campaign
from liftloop.report.templates import count, words


class ActionChange(NamedTuple):
    """A campaign whose action is not last week's. `before` is None if it had none."""

    campaign_id: str
    before: str | None
    now: str


class Movement(NamedTuple):
    """A figure as it was and as it is, in words."""

    label: str
    before: str
    now: str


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
    movements = []
    for measure in ("incremental_total", "return_on_ad_spend"):
        if measure not in before or measure not in now:
            continue
        is_total = measure == "incremental_total"
        figures = [
            (signed(row["estimate"]) if is_total else f"{plain(row['estimate'])}×")
            + ("" if row["status"] == "ok" else f" ({words(row['status'])})")
            for row in (before[measure], now[measure])
        ]
        movements.append(Movement("Total to date" if is_total else "Return on spend", *figures))
    return movements


def _changed_actions(tables: Tables) -> list[ActionChange] | None:
    before = by_campaign(tables.rows("previous_decisions"))
    rows = tables.rows("decisions")
    if not before or not rows:
        return None
    rows.sort(key=lambda row: (-abs(row["expected_profit"] or 0), row["campaign_id"]))
    changes = [
        ActionChange(
            campaign_id=row["campaign_id"],
            before=before.get(row["campaign_id"], {}).get("action"),
            now=row["action"],
        )
        for row in rows
    ]
    return [change for change in changes if change.before != change.now]
