"""From a campaign's number back to all that it rests on."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from liftloop.errors import ConfigError, did_you_mean
from liftloop.schemas import catalog
from liftloop.schemas.manifest import Manifest, StageRecord
from liftloop.warehouse.audit.losses import Loss, find_loss
from liftloop.warehouse.audit.rows import stored_rows
from liftloop.warehouse.ledger import Ledger
from liftloop.warehouse.store import Store, project_path
from liftloop.warehouse.summary import HEADLINE_ORDER

_RAW_PREFIX = "raw_"  # the output `raw_<source>` is the ingested copy of a source


class _Effect(NamedTuple):
    """A row of `effects`, and the stage that wrote it."""

    row: dict[str, Any]
    writer: StageRecord


class _Read(NamedTuple):
    """An output that a stage read, with the stage that wrote it and the position of its run."""

    output: str
    writer: StageRecord
    position: int


@dataclass(frozen=True)
class _Ancestry:
    """All that a stage rests on, itself included.

    Attributes:
        stages: Pairs of a round and the name of a stage.
        sources: Pairs of a round and the name of a source.
    """

    stages: set[tuple[str, str]]
    sources: set[tuple[str, str]]


def trace(
    store: Store, campaign: str, run: str | None = None, method: str | None = None
) -> dict[str, Any]:
    """Gives the lineage of one effect.

    Args:
        store: The project's store.
        campaign: The campaign's id.
        run: A run, or a round for its current version. Default: the latest.
        method: Which of the campaign's effects. Default: the headline.

    Returns:
        The `effect`, with the `stages`, `inputs`, `row_counts`, `checks`, `seed`, `config` and
        `versions` that it rests on.
    """
    ledger = Ledger(store)
    ledger.require_intact()
    manifest = ledger.find(run)
    effect = _find_effect(store, manifest, campaign, method)
    lineage = ledger.lineage(manifest.run_id)
    ancestry = _ancestry(lineage, effect.writer)
    used_stages = [
        (ancestor, stage)
        for ancestor in lineage
        for stage in ancestor.stages
        if (ancestor.round_id, stage.name) in ancestry.stages
    ]
    sections_read = {section for _, stage in used_stages for section in _config_sections(stage)}
    all_stages = [stage for ancestor in lineage for stage in ancestor.stages]
    described = [
        _describe_stage(ancestor, stage, find_loss(ledger, ancestor, stage))
        for ancestor, stage in used_stages
    ]
    return {
        "run_id": manifest.run_id,
        "started_at": manifest.started_at,
        "effect": effect.row,
        "stages": described,
        "inputs": list(_input_files(lineage, ancestry)),
        "row_counts": [
            row
            for row in stored_rows(store, all_stages, "row_counts", skips_gone=True)
            if (row["round_id"], row["source"]) in ancestry.sources
        ],
        "checks": [
            row
            for row in stored_rows(store, all_stages, "checks", skips_gone=True)
            if row["campaign_id"] in (campaign, None)
        ],
        "seed": manifest.seed,
        "config": {
            section: values
            for section, values in manifest.config.items()
            if section in sections_read
        },
        "versions": manifest.versions,
    }


def _find_effect(store: Store, run: Manifest, campaign: str, method: str | None) -> _Effect:
    effects = [
        _Effect(row=row, writer=stage)
        for stage in run.stages
        for row in stored_rows(store, [stage], "effects")
    ]
    by_method = {
        effect.row["method"]: effect for effect in effects if effect.row["campaign_id"] == campaign
    }
    if not by_method:
        hint = did_you_mean(campaign, sorted({effect.row["campaign_id"] for effect in effects}))
        raise ConfigError(f"Run {run.run_id} has no effect for campaign {campaign!r}.{hint}")
    method = method or min(by_method, key=HEADLINE_ORDER.index)
    if method not in by_method:
        hint = did_you_mean(method, by_method)
        raise ConfigError(f"Campaign {campaign!r} has no {method!r} effect.{hint}")
    return by_method[method]


def _ancestry(lineage: list[Manifest], stage: StageRecord) -> _Ancestry:
    """Follows the reads of a stage of the last run, and of the stages that it read from."""
    last = len(lineage) - 1
    stages = {(lineage[last].round_id, stage.name)}
    sources = set()
    to_follow = list(_reads(lineage, last, stage))
    while to_follow:
        read = to_follow.pop()
        round_id = lineage[read.position].round_id
        if read.output.startswith(_RAW_PREFIX):
            sources.add((round_id, read.output.removeprefix(_RAW_PREFIX)))
        if (round_id, read.writer.name) not in stages:
            stages.add((round_id, read.writer.name))
            to_follow.extend(_reads(lineage, read.position, read.writer))
    return _Ancestry(stages=stages, sources=sources)


def _reads(lineage: list[Manifest], position: int, reader: StageRecord) -> Iterator[_Read]:
    """The outputs that a stage of the run at `position` read directly."""
    for key in reader.reads:
        scope, _, output = key.partition(":")
        for source_position in _positions_in_scope(scope, position):
            candidates = lineage[source_position].stages
            if source_position == position:  # in its own run, it saw only the stages before it
                candidates = candidates[: candidates.index(reader)]
            for writer in _writers(candidates, output):
                yield _Read(output=output, writer=writer, position=source_position)


def _positions_in_scope(scope: str, position: int) -> list[int]:
    """The runs that a read reaches from the one at `position`. A read of config reaches none."""
    if scope == "round":
        return [position]
    if scope == "previous" and position > 0:
        return [position - 1]
    if scope == "history":
        return list(range(position))
    return []


def _writers(stages: list[StageRecord], output: str) -> list[StageRecord]:
    """Whose parts a reader gets: every writer's of a published table, and else the last one's."""
    writers = [stage for stage in stages if output in stage.outputs]
    if not writers or output in catalog.tables():
        return writers
    return [writers[-1]]


def _config_sections(stage: StageRecord) -> list[str]:
    return [key.removeprefix("config:") for key in stage.reads if key.startswith("config:")]


def _input_files(lineage: list[Manifest], ancestry: _Ancestry) -> Iterator[dict[str, Any]]:
    for run in lineage:
        for source, source_slice in run.sources.items():
            if (run.round_id, source) in ancestry.sources:
                for file in source_slice.files:
                    yield {"round_id": run.round_id, "source": source, **file.model_dump()}


def _describe_stage(run: Manifest, stage: StageRecord, loss: Loss | None) -> dict[str, Any]:
    return {
        "run_id": run.run_id,
        "stage": stage.name,
        "version": stage.version,
        "computed_in": stage.computed_in,
        "not_recomputable": loss.detail if loss else None,
        "artifacts": [
            {"output": name, "path": project_path(part), "sha256": part.sha256, "rows": part.rows}
            for name, parts in stage.outputs.items()
            for part in parts
            if not part.is_gone
        ],
    }
