"""What a store holds: how much, of which rounds, and what has been taken out."""

from typing import Any

from liftloop.schemas.manifest import Artifact, Manifest
from liftloop.warehouse.erasing import unfinished_erasure
from liftloop.warehouse.ledger import Ledger

# The sources whose rows are of people. The others are of campaigns.
UNIT_SOURCES = ("observations", "exposures", "experiments", "events", "units", "audience")
_OTHERS_MAY_ENTER = 0o077


def holdings(ledger: Ledger) -> dict[str, Any]:
    """Describes the store.

    Returns:
        Its size in `bytes`, whether it is `private`, and its `format`; how many `source_rows` of
        units it has, and the first round with any (`rows_from`); how many `superseded_versions`
        are still whole; the `forgotten_units`, and any `unfinished_erasure`; the rounds up to
        which rows have expired and rounds are closed; and the stages with `earlier_methods` in
        closed rounds.
    """
    root = ledger.store.root
    runs = [ledger.load(entry) for entry in ledger.entries]
    current = [ledger.load(entry) for entry in ledger.current().values()]
    current_ids = {run.run_id for run in current}
    removals = ledger.removals
    rows_by_part = {part.sha256: part.rows for run in runs for part in _source_parts(run)}
    unexpired = [run for run in runs if run.round_id > removals.expired_through]
    closed = [run for run in current if run.round_id <= removals.closed_through]
    return {
        "bytes": _size(ledger),
        "private": not (root.exists() and root.stat().st_mode & _OTHERS_MAY_ENTER),
        "format": ledger.format,
        "source_rows": sum(rows_by_part.values()),
        "rows_from": min((run.round_id for run in unexpired if _source_parts(run)), default=None),
        "superseded_versions": sum(run.run_id not in current_ids for run in unexpired),
        "forgotten_units": sum(len(units.hashes) for units in removals.forgotten),
        "unfinished_erasure": unfinished_erasure(ledger),
        "expired_through": removals.expired_through or None,
        "closed_through": removals.closed_through or None,
        "earlier_methods": _earlier_methods(closed, current[-1]) if closed else [],
    }


def _source_parts(run: Manifest) -> list[Artifact]:
    slices = [rows for name, rows in run.sources.items() if name in UNIT_SOURCES]
    return [part for rows in slices for part in rows.parts if not part.is_gone]


def _size(ledger: Ledger) -> int:
    size = 0
    for path in ledger.store.root.rglob("*"):
        try:
            size += path.stat().st_size if path.is_file() else 0
        except FileNotFoundError:  # a run has just moved it
            continue
    return size


def _earlier_methods(closed: list[Manifest], latest: Manifest) -> list[str]:
    """The stages that some closed round ran in another version than the latest round did."""
    ran = {
        (record.name, record.version)
        for run in closed
        for record in run.stages
        if not (record.skipped or record.issued)
    }
    return [
        record.name
        for record in latest.stages
        if any(name == record.name and version != record.version for name, version in ran)
    ]
