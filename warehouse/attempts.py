"""A note of the last round that stopped on its data.

It is no part of the history, and only `liftloop status` reads it.
"""

import json
from datetime import UTC, datetime

from liftloop.errors import LiftloopError, WaitingError
from liftloop.warehouse.store import Store

_FILE_NAME = "attempt.json"


def record_attempt(store: Store, round_id: str, error: LiftloopError) -> None:
    """Notes that a round is waiting or was refused."""
    attempt = {
        "round_id": round_id,
        "state": "waiting" if isinstance(error, WaitingError) else "refused",
        "at": datetime.now(UTC).isoformat(timespec="seconds"),
        "message": str(error).replace(f"{store.project}/", ""),
    }
    store.write_text(store.root / _FILE_NAME, json.dumps(attempt))


def last_attempt(store: Store) -> dict[str, str] | None:
    """Reads the note that `record_attempt` left, or gives None if no round is held up."""
    try:
        return dict(json.loads((store.root / _FILE_NAME).read_bytes()))
    except (FileNotFoundError, ValueError):
        return None


def clear_attempt(store: Store, reached: str) -> None:
    """Drops the note if its round has gone through: all rounds up to `reached` have."""
    attempt = last_attempt(store)
    if attempt and attempt["round_id"] <= reached:
        (store.root / _FILE_NAME).unlink()
