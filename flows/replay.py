"""Recomputes a stored run from its stored inputs, config and seed, and compares."""

from pathlib import Path
from typing import Any

import pyarrow as pa

from liftloop.flows.order import STAGES
from liftloop.flows.tolerance import tables_differ, texts_agree
from liftloop.schemas.config import parse_config
from liftloop.schemas.config.url_secrets import without_origins
from liftloop.schemas.manifest import Artifact, Manifest, StageRecord
from liftloop.tasks.engine.runner import compute
from liftloop.tasks.engine.stage import Stage
from liftloop.tasks.engine.state import RoundState
from liftloop.tasks.engine.versions import versions
from liftloop.warehouse.audit.losses import find_loss
from liftloop.warehouse.ledger import Ledger
from liftloop.warehouse.store import Store


def replay(project: Path, run: str | None = None) -> dict[str, Any]:
    """Runs every stage of a run again. No source file is read, and nothing is stored.

    Each stage runs on its own stored inputs, so that a difference is pinned on one stage. One
    whose inputs or outputs are no longer as they were is not run, and is `erased` or `expired`.

    Args:
        project: The project's folder.
        run: A run or a round. Default: the latest.

    Returns:
        `ok`, the `run_id`, the result of each of its `stages`, and the `versions_changed` since.
    """
    ledger = Ledger(Store(project))
    ledger.require_intact()
    manifest = ledger.find(run)
    records = [
        record for record in manifest.stages if record.name != "ingest" and not record.skipped
    ]
    with ledger.store.scratch() as scratch:
        stages = [_replay_stage(ledger, scratch, manifest, record) for record in records]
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


def _replay_stage(
    ledger: Ledger, scratch: Store, run: Manifest, record: StageRecord
) -> dict[str, Any]:
    loss = find_loss(ledger, run, record)
    if record.issued:
        # It rests on what was known when it was issued, which a restatement may since have changed.
        run = ledger.find(record.computed_in)
    if loss:
        return {
            "stage": record.name,
            "as_of": run.run_id,
            "result": loss.kind,
            "differences": [loss.detail],
        }
    stage = next(stage for stage in STAGES if stage.name == record.name)
    outputs = _recompute(stage, record, _state_before(record.name, run, ledger, scratch))

    differences = []
    if outputs is None:
        differences.append("today's method cannot read the inputs that the run stored")
    else:
        for name in sorted(outputs.keys() | record.outputs.keys()):
            stored = record.outputs.get(name, [])
            if difference := _difference(scratch, stored, outputs.get(name, [])):
                differences.append(f"{name}: {difference}")
    if differences and stage.version != record.version:
        differences.append(
            f"the method was version {record.version} and is now version {stage.version}"
        )
    result = "identical" if outputs == record.outputs else "equal"
    return {
        "stage": record.name,
        "as_of": run.run_id,
        "result": "differs" if differences else result,
        "differences": differences,
    }


def _recompute(
    stage: Stage, record: StageRecord, state: RoundState
) -> dict[str, list[Artifact]] | None:
    """The stage's outputs. None if its method has changed and needs what was not stored."""
    try:
        return compute(stage, state).outputs
    except (LookupError, AttributeError, ValueError):
        if stage.version == record.version:
            raise
        return None


def _state_before(stage_name: str, run: Manifest, ledger: Ledger, scratch: Store) -> RoundState:
    """The round as it stood when a stage of `run` began."""
    position = [record.name for record in run.stages].index(stage_name)
    return RoundState(
        store=scratch,
        config=parse_config(without_origins(run.config), f"The config of run {run.run_id}"),
        round_id=run.round_id,
        run_id=run.run_id,
        earlier=ledger.lineage(run.previous_run),
        sources=run.sources,
        issued=run.issued,
        stages=run.stages[:position],
    )


def _difference(scratch: Store, stored: list[Artifact], fresh: list[Artifact]) -> str | None:
    """How the recomputed parts of an output differ from the stored ones, beyond rounding."""
    if len(stored) != len(fresh):
        return f"{len(stored)} part(s) stored, {len(fresh)} recomputed"
    for old, new in zip(stored, fresh, strict=True):
        stored_path = Store(scratch.project).checked_path(old)
        if old.sha256 == new.sha256:
            continue
        if old.suffix == "parquet":
            # Parquet bytes embed library versions, so the content decides.
            stored_table = scratch.get(old)
            if difference := tables_differ(
                stored_table, _without_additions(scratch.get(new), stored_table)
            ):
                return difference
        elif not texts_agree(
            stored_path.read_text("utf-8"), scratch.checked_path(new).read_text("utf-8")
        ):
            return "the content differs"
    return None


def _without_additions(fresh: pa.Table, stored: pa.Table) -> pa.Table:
    """Leaves out the columns that a later release added, which change no stored number."""
    return fresh.select([name for name in fresh.column_names if name in stored.column_names])
