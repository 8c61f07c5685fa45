"""Where a project stands, from its stored runs alone."""

from itertools import pairwise
from typing import Any

from liftloop.schemas.config import load_config
from liftloop.schemas.rounds import round_range
from liftloop.warehouse.attempts import last_attempt
from liftloop.warehouse.database import connect, fetch_dicts
from liftloop.warehouse.holdings import holdings
from liftloop.warehouse.ledger import Ledger
from liftloop.warehouse.looks import not_looked_at
from liftloop.warehouse.running import unfinished_runs
from liftloop.warehouse.store import Store

_PUBLISHED_ROUNDS = """
    SELECT round_id, run_id, strftime(started_at, '%Y-%m-%d %H:%M') AS started_at, issued,
        (SELECT count(DISTINCT campaign_id) FROM effects WHERE round_id = runs.round_id)
            AS campaigns,
        (SELECT count(*) FROM checks WHERE round_id = runs.round_id AND NOT passed)
            AS failed_checks
    FROM runs ORDER BY round_id
"""


def project_status(store: Store) -> dict[str, Any]:
    """Says where a project stands.

    Returns:
        The JSON of `liftloop status`. `rounds` has a row for each published round. `out_of_date`
        lists the rounds that build on a superseded version, and `due` the complete weeks after
        the last that was run. `held_up` is the note of a round that waits or was refused, or None.
        `unfinished` is the run that is going on, or else the last if it was cut short, or None.
        `not_looked_at` has the weeks that `[schedule] late_weeks` left out, by source.
        `store` says what the store holds.
    """
    settings = load_config(store.project).project
    ledger = Ledger(store)
    ledger.require_intact()
    current = ledger.current()
    published = []
    if current:
        with connect(store) as db:
            published = fetch_dicts(db.sql(_PUBLISHED_ROUNDS))
    complete_rounds = round_range(settings.start, settings.last_round_due())
    return {
        "rounds": published,
        "out_of_date": _out_of_date(ledger),
        "due": [round_id for round_id in complete_rounds if round_id > max(current, default="")],
        "held_up": last_attempt(store),
        "unfinished": _unfinished(store),
        "not_looked_at": not_looked_at(store),
        "store": holdings(ledger),
    }


def _unfinished(store: Store) -> dict[str, str] | None:
    runs = unfinished_runs(store)
    if not runs:
        return None
    run = next((run for run in runs if run.state == "running"), runs[-1])
    return {"round_id": run.round_id, "state": run.state, "started_at": run.started_at}


def _out_of_date(ledger: Ledger) -> list[str]:
    """The first round that builds on a superseded version of the one before, and all after it."""
    current = ledger.current()
    stale = [
        later.round_id
        for earlier, later in pairwise(current.values())
        if ledger.load(later).previous_run != earlier.run_id
    ]
    if not stale:
        return []
    return [round_id for round_id in current if round_id >= stale[0]]
