"""Notes of how each round's queries and S3 paths were last read, and which a run has left out.

They are no part of the history. Without them, the next run reads everything.
"""

import json
from dataclasses import asdict, dataclass
from typing import Any

from liftloop.warehouse.store import Store

_FILE_NAME = "looks.json"


@dataclass(frozen=True)
class Look:
    """The last reading of one source for one round.

    Attributes:
        mark: A hash of how it was read, and of the rows that this gave.
        is_empty: Whether it should have had rows, and had none.
        was_skipped: Whether the last command that came by took those rows without looking again.
        has_changed: Whether that command saw signs of other rows all the same.
    """

    mark: str
    is_empty: bool
    was_skipped: bool = False
    has_changed: bool = False


Looks = dict[str, dict[str, Look]]  # by source and round


def load_looks(store: Store) -> Looks:
    """Reads the notes, or gives none if they are absent or damaged."""
    try:
        values = json.loads((store.root / _FILE_NAME).read_bytes())
        return {
            source: {round_id: Look(**look) for round_id, look in by_round.items()}
            for source, by_round in values.items()
        }
    except (OSError, ValueError, TypeError, AttributeError):
        return {}


def save_looks(store: Store, looks: Looks) -> None:
    """Replaces the notes."""
    if looks != load_looks(store):
        store.write_text(store.root / _FILE_NAME, json.dumps(looks, default=asdict))


def not_looked_at(store: Store) -> list[dict[str, Any]]:
    """For each `source` that has any, the `rounds` left out, and those `changed` among them."""
    return [
        {
            "source": source,
            "rounds": sorted(week for week, look in by_round.items() if look.was_skipped),
            "changed": sorted(week for week, look in by_round.items() if look.has_changed),
        }
        for source, by_round in load_looks(store).items()
        if any(look.was_skipped for look in by_round.values())
    ]


def describe_not_looked_at(entries: list[dict[str, Any]]) -> list[str]:
    """Says in words what `not_looked_at` lists."""
    sources_by_span: dict[str, list[str]] = {}
    for entry in entries:
        sources_by_span.setdefault(_span(entry["rounds"]), []).append(f"[{entry['source']}]")
    lines = [
        f"{span} of {', '.join(sources)}: not looked at for late rows, as [schedule] late_weeks "
        "allows. The stored rows stand; `liftloop backfill` looks at every week."
        for span, sources in sources_by_span.items()
    ]
    return lines + [
        f"Warning: [{entry['source']}] has new or changed objects for {_span(entry['changed'])}, "
        "whose rows are not used. Run `liftloop backfill`."
        for entry in entries
        if entry["changed"]
    ]


def _span(rounds: list[str]) -> str:
    return " to ".join(dict.fromkeys([rounds[0], rounds[-1]]))
