"""A round in a few lines, for the terminal and for Prefect's UI."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import duckdb

from liftloop.schemas import catalog
from liftloop.schemas.manifest import Manifest
from liftloop.warehouse.database import connect
from liftloop.warehouse.ledger import Ledger
from liftloop.warehouse.store import Store

HEADLINE_ORDER = ["fused", "shrinkage", "adjusted", "difference", "observational", "latent"]
_SHOWN = 10


@dataclass(frozen=True)
class Section:
    """A title, with perhaps a table and lines of text under it."""

    title: str
    columns: tuple[str, ...] = ()
    rows: list[tuple[Any, ...]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def summarise(store: Store, round_id: str | None = None) -> list[Section]:
    """What a round (default: the latest) found, what to test next, and what is wrong."""
    run = Ledger(store).find(round_id)
    with connect(store) as db:
        sections = [_effects(db, run), _plan(db, run), _problems(db, run)]
    skipped: dict[str, list[str]] = {}
    for done in run.stages:
        if done.skipped:
            skipped.setdefault(done.skipped, []).append(done.name)
    if skipped:
        groups = "; ".join(f"{', '.join(names)} ({why})" for why, names in skipped.items())
        sections.append(Section(f"Skipped: {groups}."))
    return [section for section in sections if section]


def _rows(
    db: duckdb.DuckDBPyConnection, run: Manifest, table: str, columns: str, rest: str
) -> list[tuple[Any, ...]]:
    # The round's id is safe to write into SQL, and a bound parameter would make DuckDB import pandas.
    return db.sql(
        f"SELECT {columns} FROM {table} WHERE round_id = '{run.round_id}' {rest}"
    ).fetchall()


def _effects(db: duckdb.DuckDBPyConnection, run: Manifest) -> Section:
    rank = f"list_position({HEADLINE_ORDER}, method)"
    rows = _rows(
        db,
        run,
        "effects",
        "campaign_id, method, estimate, ci_low, ci_high, status",
        f"QUALIFY row_number() OVER (PARTITION BY campaign_id ORDER BY {rank}) = 1 "
        "ORDER BY estimate DESC NULLS LAST, campaign_id",
    )
    trusted = [row for row in rows if row[5] == "ok" and row[3] is not None]
    above, below = sum(row[3] > 0 for row in trusted), sum(row[4] < 0 for row in trusted)
    percent = run.config.get("estimates", {}).get("scale") == "lift_percent"
    title = (
        f"{run.round_id}: {'lift in percent' if percent else 'effect per unit'} of {len(rows):,} campaign(s). "
        f"95% intervals: {above:,} above zero, {below:,} below, {len(rows) - above - below:,} undecided or flagged."
    )
    notes = (
        [f"... and {len(rows) - _SHOWN:,} more: `liftloop show effects`"]
        if len(rows) > _SHOWN
        else []
    )
    for status, count in Counter(row[5] for row in rows if row[5] != "ok").most_common():
        known = catalog.statuses().get(status)
        notes.append(f"{status} ({count:,}): {known.meaning if known else ''}")
    return Section(
        title, ("campaign", "method", "effect", "low", "high", "status"), rows[:_SHOWN], notes
    )


def _plan(db: duckdb.DuckDBPyConnection, run: Manifest) -> Section:
    designs = "SELECT round_id, campaign_id, detectable_effect FROM designs"
    planned = f"plans LEFT JOIN ({designs}) USING (round_id, campaign_id)"
    rows = _rows(
        db,
        run,
        planned,
        "rank, campaign_id, units, detectable_effect, reason, issued",
        "ORDER BY rank",
    )
    if not rows:
        return Section("No test is planned.")
    title = "Test next:" if rows[0][-1] else "Would have tested next (not issued):"
    notes = (
        [f"... and {len(rows) - _SHOWN:,} more: `liftloop show plans`"]
        if len(rows) > _SHOWN
        else []
    )
    if any(
        done.issued and done.computed_in != run.run_id and "plans" in done.outputs
        for done in run.stages
    ):
        notes.append(
            "This plan stands as first issued; later changes to data or config apply from the next round."
        )
    return Section(
        title,
        ("rank", "campaign", "units", "detects", "why"),
        [row[:-1] for row in rows[:_SHOWN]],
        notes,
    )


def _problems(db: duckdb.DuckDBPyConnection, run: Manifest) -> Section | None:
    columns = "name, count(*), min(concat(campaign_id || ': ', detail))"
    rows = _rows(db, run, "checks", columns, "AND NOT passed GROUP BY name ORDER BY name")
    notes = [
        f"{name}{f' ({count:,})' if count > 1 else ''}: {detail}" for name, count, detail in rows
    ]
    return Section("Failed checks (`liftloop show checks`):", notes=notes) if rows else None
