"""Tells which stages of a run can no longer be recomputed, after an erasure or an expiry."""

from collections.abc import Iterator
from typing import NamedTuple

from liftloop.schemas.manifest import Artifact, Manifest, StageRecord
from liftloop.warehouse.ledger import Ledger


class Loss(NamedTuple):
    """Why a stage cannot be recomputed: `erased` or `expired`, and the same in words."""

    kind: str
    detail: str


def find_loss(ledger: Ledger, run: Manifest, record: StageRecord) -> Loss | None:
    """The first thing that a stage read or wrote and that has since been changed or deleted."""
    removals = ledger.removals.by_position
    if not removals:
        return None
    computed_at = ledger.position_of(record.computed_in)
    if record.issued:
        run = ledger.find(record.computed_in)
        record = run.stage(record.name) or record
    is_current = ledger.current()[run.round_id].run_id == run.run_id
    # Of all the earlier rounds, an open one needs only those that an expiry spares.
    is_open = is_current and run.round_id > ledger.removals.closed_through
    for scope, name, part in _parts_used(ledger, run, record):
        if part.changed_at <= computed_at:
            continue
        removal = removals[part.changed_at]
        day = removal.at[:10]
        if removal.kind == "erasure":
            return Loss("erased", f"units were erased from {name} on {day}")
        if not (scope == "history" and is_open):
            return Loss("expired", f"{name} expired on {day}")
    return None


def _parts_used(
    ledger: Ledger, run: Manifest, record: StageRecord
) -> Iterator[tuple[str, str, Artifact]]:
    """The scope, the output's name and each part, of what a stage read and then of its own."""
    earlier = ledger.lineage(run.previous_run)
    position = [stage.name for stage in run.stages].index(record.name)
    for key in record.reads:
        scope, _, name = key.partition(":")
        runs = {"previous": earlier[-1:], "history": earlier}.get(scope, [])
        writers = [stage for other in runs for stage in other.stages]
        for writer in run.stages[:position] if scope == "round" else writers:
            yield from ((scope, name, part) for part in writer.outputs.get(name, []))
    for name, parts in record.outputs.items():
        yield from (("round", name, part) for part in parts)
