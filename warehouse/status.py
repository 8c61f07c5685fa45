"""Where a project stands, from its stored runs alone."""

from itertools import pairwise
from typing import Any

from liftloop.schemas.config import load_config
from liftloop.schemas.rounds import last_complete_round, round_range
from liftloop.warehouse.attempts import last_attempt
from liftloop.warehouse.database import connect
from liftloop.warehouse.ledger import Ledger
from liftloop.warehouse.store import Store

_ROUNDS = """
    SELECT round_id, run_id, strftime(started_at, '%Y-%m-%d %H:%M') AS started_at, issued,
        (SELECT count(DISTINCT campaign_id) FROM effects WHERE round_id = runs.round_id) AS campaigns,
        (SELECT count(*) FROM checks WHERE round_id = runs.round_id AND NOT passed) AS failed_checks
    FROM runs ORDER BY round_id
"""


def project_status(store: Store) -> dict[str, Any]:
    """The published rounds, those that build on a superseded version, those due, and the one that is held up."""
    settings, ledger = load_config(store.project).project, Ledger(store)
    ledger.require_whole()
    current = ledger.current()
    rounds = []
    if current:
        with connect(store) as db:
            result = db.sql(_ROUNDS)
            rounds = [dict(zip(result.columns, row, strict=True)) for row in result.fetchall()]
    breaks = [
        new.round_id
        for old, new in pairwise(current.values())
        if ledger.load(new).previous_run != old.run_id
    ]
    complete = round_range(settings.start, last_complete_round(settings.timezone))
    return {
        "rounds": rounds,
        "out_of_date": [round_id for round_id in current if breaks and round_id >= breaks[0]],
        "due": [round_id for round_id in complete if round_id not in current],
        "held_up": last_attempt(store),
    }
