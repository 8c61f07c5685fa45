"""From a campaign's number back to all that it rests on."""

from typing import Any

from liftloop.errors import ConfigError, did_you_mean
from liftloop.schemas import catalog
from liftloop.schemas.manifest import Manifest, StageRecord
from liftloop.warehouse.audit.rows import stored_rows
from liftloop.warehouse.ledger import Ledger
from liftloop.warehouse.store import Store, project_path
from liftloop.warehouse.summary import HEADLINE_ORDER


def trace(
    store: Store, campaign: str, run: str | None = None, method: str | None = None
) -> dict[str, Any]:
    """The lineage of one effect: by default the headline one of the latest round."""
    ledger = Ledger(store)
    ledger.require_whole()
    manifest = ledger.find(run)
    effect, writer = _find_effect(store, manifest, campaign, method)
    runs = ledger.lineage(manifest.run_id)
    used, sources = _ancestors(runs, writer)
    stages = [
        (runs[at], stage)
        for at in range(len(runs))
        for stage in runs[at].stages
        if (at, stage.name) in used
    ]
    sections = {
        key.removeprefix("config:")
        for _, stage in stages
        for key in stage.reads
        if key.startswith("config:")
    }
    read = {(runs[at].round_id, name) for at, name in sources}
    every_stage = [stage for each in runs for stage in each.stages]
    return {
        "run_id": manifest.run_id,
        "started_at": manifest.started_at,
        "effect": effect,
        "stages": [_describe(each, stage) for each, stage in stages],
        "inputs": [
            {"round_id": each.round_id, "source": name, **file.model_dump()}
            for each in runs
            for name, rows in each.sources.items()
            if (each.round_id, name) in read
            for file in rows.files
        ],
        "row_counts": [
            row
            for row in stored_rows(store, every_stage, "row_counts")
            if (row["round_id"], row["source"]) in read
        ],
        "checks": [
            row
            for row in stored_rows(store, every_stage, "checks")
            if row["campaign_id"] in (campaign, None)
        ],
        "seed": manifest.seed,
        "config": {name: values for name, values in manifest.config.items() if name in sections},
        "versions": manifest.versions,
    }


def _find_effect(
    store: Store, run: Manifest, campaign: str, method: str | None
) -> tuple[dict[str, Any], StageRecord]:
    rows = [(row, stage) for stage in run.stages for row in stored_rows(store, [stage], "effects")]
    by_method = {
        row["method"]: (row, stage) for row, stage in rows if row["campaign_id"] == campaign
    }
    if not by_method:
        hint = did_you_mean(campaign, sorted({row["campaign_id"] for row, _ in rows}))
        raise ConfigError(f"Run {run.run_id} has no effect for campaign {campaign!r}.{hint}")
    method = method or min(by_method, key=HEADLINE_ORDER.index)
    if method not in by_method:
        raise ConfigError(
            f"Campaign {campaign!r} has no {method!r} effect.{did_you_mean(method, by_method)}"
        )
    return by_method[method]


def _ancestors(
    runs: list[Manifest], writer: StageRecord
) -> tuple[set[tuple[int, str]], set[tuple[int, str]]]:
    """The stages, and the sources, that a stage of the last run read from, directly or not, by position of run."""
    used, sources = {(len(runs) - 1, writer.name)}, set()
    waiting = [(len(runs) - 1, writer)]
    while waiting:
        at, reader = waiting.pop()
        for key in reader.reads:
            scope, _, name = key.partition(":")
            spans = {"round": [at], "previous": range(at)[-1:], "history": range(at)}
            for there in spans.get(scope, ()):
                before = runs[there].stages[
                    : runs[there].stages.index(reader) if there == at else None
                ]
                writers = [stage for stage in before if name in stage.outputs]
                for stage in writers if name in catalog.tables() else writers[-1:]:
                    if name.startswith("raw_"):
                        sources.add((there, name.removeprefix("raw_")))
                    if (there, stage.name) not in used:
                        used.add((there, stage.name))
                        waiting.append((there, stage))
    return used, sources


def _describe(run: Manifest, stage: StageRecord) -> dict[str, Any]:
    return {
        "run_id": run.run_id,
        "stage": stage.name,
        "version": stage.version,
        "computed_in": stage.computed_in,
        "artifacts": [
            {"output": name, "path": project_path(part), "sha256": part.sha256, "rows": part.rows}
            for name, parts in stage.outputs.items()
            for part in parts
        ],
    }
