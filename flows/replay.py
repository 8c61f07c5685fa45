"""Recomputes a stored run from its stored inputs, config and seed, and compares."""

from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from liftloop.flows.order import STAGES
from liftloop.schemas.config import parse_config
from liftloop.schemas.manifest import Artifact, Manifest, StageRecord
from liftloop.tasks.engine.runner import compute
from liftloop.tasks.engine.state import RoundState
from liftloop.tasks.engine.versions import versions
from liftloop.warehouse.ledger import Ledger
from liftloop.warehouse.store import Store

TOLERANCE = 1e-9


def replay(project: Path, run: str | None = None) -> dict[str, Any]:
    """Runs every stage of a run again, each on its stored inputs, so that a difference is pinned on one stage.

    No source file is read, and nothing is stored.
    """
    ledger = Ledger(Store(project))
    ledger.require_whole()
    manifest = ledger.find(run)
    with ledger.store.scratch() as scratch:
        stages = [
            _replay(ledger, scratch, manifest, record)
            for record in manifest.stages[1:]
            if not record.skipped
        ]
    return {
        "ok": all(stage["result"] != "differs" for stage in stages),
        "run_id": manifest.run_id,
        "stages": stages,
        "versions_changed": {
            name: {"then": then, "now": versions().get(name)}
            for name, then in manifest.versions.items()
            if versions().get(name) != then
        },
    }


def _replay(ledger: Ledger, store: Store, run: Manifest, record: StageRecord) -> dict[str, Any]:
    if (
        record.issued
    ):  # it rests on what was known when it was issued, which a restatement may since have changed
        run = ledger.find(record.computed_in)
    before = run.stages[: [done.name for done in run.stages].index(record.name)]
    config = parse_config(run.config, f"The config of run {run.run_id}")
    earlier = ledger.lineage(run.previous_run)
    state = RoundState(
        store, config, run.round_id, run.run_id, earlier, run.sources, run.issued, before
    )
    stage = next(stage for stage in STAGES if stage.name == record.name)
    outputs = compute(stage, state).outputs
    differences = [
        f"{name}: {difference}"
        for name in sorted(outputs.keys() | record.outputs.keys())
        if (difference := _difference(store, record.outputs.get(name, []), outputs.get(name, [])))
    ]
    if differences and stage.version != record.version:
        differences.append(
            f"the method was version {record.version} and is now version {stage.version}"
        )
    result = "differs" if differences else "identical" if outputs == record.outputs else "equal"
    return {"stage": record.name, "as_of": run.run_id, "result": result, "differences": differences}


def _difference(store: Store, stored: list[Artifact], fresh: list[Artifact]) -> str | None:
    if len(stored) != len(fresh):
        return f"{len(stored)} part(s) stored, {len(fresh)} recomputed"
    for old, new in zip(stored, fresh, strict=True):
        Store(store.project).checked_path(old)
        if old == new:
            continue
        if old.suffix != "parquet":
            return "the content differs"
        # Parquet bytes embed library versions, so the content decides.
        one, other = store.get(old), store.get(new)
        if one.column_names != other.column_names or len(one) != len(other):
            return f"stored with {one.shape} rows and columns, recomputed with {other.shape}"
        if unequal := [name for name in one.column_names if not _close(one[name], other[name])]:
            return f"other values in {', '.join(unequal)}"
    return None


def _close(one: pa.ChunkedArray, other: pa.ChunkedArray) -> bool:
    if one.type != other.type:
        return bool(one.to_pylist() == other.to_pylist())
    if hasattr(one.type, "value_type") and not pa.types.is_dictionary(one.type):
        lists = one.combine_chunks(), other.combine_chunks()
        same_lengths = pc.list_value_length(lists[0]).equals(pc.list_value_length(lists[1]))
        return same_lengths and _close(*(pa.chunked_array([values.flatten()]) for values in lists))
    if not pa.types.is_floating(one.type):
        return bool(one.equals(other))
    was, now = one.to_numpy(), other.to_numpy()
    typical = np.median(np.abs(was[np.isfinite(was)])) if np.isfinite(was).any() else 0.0
    return bool(np.allclose(now, was, rtol=TOLERANCE, atol=TOLERANCE * typical, equal_nan=True))
