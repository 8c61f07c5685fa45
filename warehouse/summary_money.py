"""The part of a round's summary that says what to do with the budget."""

from collections import Counter

import duckdb

from liftloop.quoting import sql_text
from liftloop.warehouse.database import fetch_dicts
from liftloop.warehouse.summary_sections import ROWS_SHOWN, Section, notes_on_hidden_rows

_ACTIONS = ("cut", "scale", "keep", "test")


def decision_sections(db: duckdb.DuckDBPyConnection, round_id: str) -> list[Section]:
    """The round's decisions, or nothing if it has none."""
    in_round = f"round_id = {sql_text(round_id)}"
    # The largest of each action take turns, so that no action fills the table.
    query = f"""
        SELECT campaign_id, action, chance_profitable, expected_profit, ci_low, ci_high, spend,
            suggested_spend, status
        FROM decisions WHERE {in_round}
        ORDER BY
            row_number() OVER (PARTITION BY action ORDER BY abs(expected_profit) DESC, campaign_id),
            action
    """
    rows = fetch_dicts(db.sql(query))
    if not rows:
        return []
    counts = Counter(row["action"] for row in rows)
    notes = notes_on_hidden_rows(len(rows), "decisions")
    if counts["cut"]:
        saved = -sum(row["expected_profit"] for row in rows if row["action"] == "cut")
        notes.append(f"The cuts should save {saved:,.0f} a week.")
    for move in fetch_dicts(db.sql(f"SELECT * FROM budget_moves WHERE {in_round}")):
        notes.append(
            f"With no campaign stopped, moving {move['moved']:,.0f} as suggested should add "
            f"{move['expected_gain']:,.0f} a week ({move['ci_low']:,.0f} to "
            f"{move['ci_high']:,.0f}). That rests on [decisions] elasticity: a holdout measures "
            "the average return, not that of further spend."
        )
    shown = sorted(rows[:ROWS_SHOWN], key=lambda row: _ACTIONS.index(row["action"]))
    tally = ", ".join(f"{action} {counts[action]:,}" for action in _ACTIONS)
    columns = (
        "campaign",
        "action",
        "pays",
        "profit",
        "low",
        "high",
        "spend",
        "suggested",
        "status",
    )
    return [
        Section(
            f"{round_id}: {tally}. Amounts are for a week, and `pays` is the chance of a profit.",
            columns=columns,
            rows=[tuple(row.values()) for row in shown],
            notes=notes,
        )
    ]
