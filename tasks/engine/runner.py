"""Runs one version of one round: ingest, each stage that cannot be reused, and the manifest."""

import logging
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime

from liftloop.schemas.config import Config
from liftloop.schemas.manifest import Manifest, StageRecord
from liftloop.tasks.engine.fanout import Mapper, map_in_threads
from liftloop.tasks.engine.opening import ingest_record, read_sources
from liftloop.tasks.engine.orchestration import as_task
from liftloop.tasks.engine.reuse import Reuse
from liftloop.tasks.engine.stage import Stage, StageContext
from liftloop.tasks.engine.state import RoundState, split_key
from liftloop.tasks.engine.versions import versions
from liftloop.tasks.ingest.arrival import RoundInputs, choose_inputs
from liftloop.warehouse.ledger import Ledger
from liftloop.warehouse.store import Store

log = logging.getLogger("liftloop")


@dataclass(frozen=True)
class Options:
    """How a round is run.

    Attributes:
        issue: Whether people will act on its plan, assignments and targeting.
        force: Recompute even what could be reused. What was issued still stands.
        forget_missing: Restate a round whose rows have gone from the sources, instead of keeping
            the stored copy.
        mapper: Where the pieces of heavy stages run.
        worked_ahead: Records that a cluster has prepared, by stage. One is taken only if all that
            it read is unchanged.
    """

    issue: bool = False
    force: bool = False
    forget_missing: bool = False
    mapper: Mapper = map_in_threads
    worked_ahead: Mapping[str, StageRecord] = field(default_factory=dict)


@dataclass
class Forecast:
    """What running a round would do, and why.

    Attributes:
        reasons: Why the round needs a new version. Empty if it does not.
        stages: Those that would be recomputed, at most: one whose inputs come out the same is
            reused.
        outputs: What those stages wrote last time.
    """

    reasons: list[str] = field(default_factory=list)
    stages: list[str] = field(default_factory=list)
    outputs: set[str] = field(default_factory=set)


def compute(stage: Stage, state: RoundState, mapper: Mapper = map_in_threads) -> StageRecord:
    """Runs a stage on a round's state, and returns the record of what it read and wrote."""
    log.debug("%s %s", state.round_id, stage.name)
    context = StageContext(state, stage.name, mapper)
    started = time.perf_counter()
    as_task(stage.name, state.round_id, lambda: stage.run(context))
    return StageRecord(
        name=stage.name,
        version=stage.version,
        computed_in=state.run_id,
        reads={**context.reads, "config:project": state.digest("config:project")},
        outputs=context.outputs,
        seconds=_seconds_since(started),
    )


class RoundRunner:
    """The next version of a round. Creating it ingests the round's rows.

    Args:
        ledger: The project's runs.
        store: Where rows and outputs go: the project's store, or a scratch one for a dry run.
        config: The project's settings.
        round_id: The round.
        earlier: The runs that it builds on, one per earlier round, oldest first.
        options: How to run it.

    Attributes:
        stored: The round's current version, if it has been run before.
        inputs: The rows that the new version goes on.
    """

    def __init__(
        self,
        ledger: Ledger,
        store: Store,
        config: Config,
        round_id: str,
        earlier: list[Manifest],
        options: Options,
    ) -> None:
        self._started_at = datetime.now(UTC)
        self._started = time.perf_counter()
        self._ledger = ledger
        self._options = options
        self.stored = ledger.latest(round_id)
        stored_sources = self.stored.sources if self.stored else {}

        def read() -> RoundInputs:
            arrivals = read_sources(
                config, round_id, store, earlier, with_audience=options.issue, mapper=options.mapper
            )
            return choose_inputs(config, round_id, arrivals, stored_sources, options.forget_missing)

        log.debug("%s ingest", round_id)
        # Every run looks at every stored round again, and that is not worth a task run for each.
        self.inputs = read() if self.stored else as_task("ingest", round_id, read)

        slices = dict(self.inputs.slices)
        if not options.issue and "audience" in stored_sources:
            slices["audience"] = stored_sources["audience"]
        self._state = RoundState(
            store=store,
            config=config,
            round_id=round_id,
            run_id=ledger.next_run_id(round_id),
            earlier=earlier,
            sources=slices,
            issued=options.issue or bool(self.stored and self.stored.issued),
        )
        self._reuse = Reuse(self._state, issue=options.issue, force=options.force)
        self._ingested = ingest_record(
            self._state, self.inputs.empty, _seconds_since(self._started)
        )

    def forecast(self, stages: Sequence[Stage], stale_outputs: set[str] | None = None) -> Forecast:
        """Says whether the round needs a new version, and why, without computing anything.

        Args:
            stages: The stages of a round, in order.
            stale_outputs: In a dry run, the outputs of earlier rounds that are yet to be
                recomputed. None if no earlier round is.
        """
        if self.stored is None:
            to_run = [stage.name for stage in stages if not self._reuse.reason_to_skip(stage)]
            return Forecast(["not run yet"], to_run)

        reasons = self._round_reasons(self.stored, stale_outputs is not None)
        forecast = Forecast()
        stale_by_scope = {
            "round": forecast.outputs,
            "previous": stale_outputs or set(),
            "history": stale_outputs or set(),
        }
        self._state.stages = [self._ingested]
        for stage in stages:
            record = self.stored.stage(stage.name)
            changes = self._reuse.changes(stage, record)
            reads_stale_output = (
                record is not None
                and not self._reuse.is_final(stage, record)
                and _reads_any(record, stale_by_scope)
            )
            if changes or reads_stale_output:
                forecast.stages.append(stage.name)
                forecast.outputs.update(record.outputs if record else ())
                reasons += [reason for reason in changes.values() if reason]
            if record:
                self._state.stages.append(record)

        if forecast.stages and not reasons:
            reasons.append(f"the inputs of {forecast.stages[0]} changed")
        forecast.reasons = list(dict.fromkeys(reasons))
        return forecast

    def run(self, stages: Sequence[Stage], reasons: list[str]) -> Manifest:
        """Computes the round, and publishes it with the `reasons` of its forecast."""
        state = self._state
        # An erasure restates nothing, but a round that is restated anyway is without its units.
        for name, rows in state.sources.items():
            if name != "audience" or self._options.issue:
                state.sources[name] = rows.as_if_read_now()
        state.stages = [ingest_record(state, self.inputs.empty, self._ingested.seconds)]
        for stage in stages:
            state.stages.append(self._reuse_or_compute(stage))
        manifest = Manifest(
            format=self._ledger.format,
            run_id=state.run_id,
            round_id=state.round_id,
            parent=self._ledger.last_hash,
            previous_run=self._previous_run(),
            started_at=self._started_at.isoformat(timespec="milliseconds"),
            seconds=_seconds_since(self._started),
            issued=state.issued,
            reasons=reasons,
            seed=state.config.project.seed,
            config=state.config.model_dump(mode="json", exclude_unset=True),
            versions=versions(),
            sources=state.sources,
            stages=state.stages,
        )
        as_task("publish", state.round_id, lambda: self._ledger.commit(manifest))
        return manifest

    def _round_reasons(self, stored: Manifest, earlier_round_is_stale: bool) -> list[str]:
        """The reasons for a new version that belong to no one stage."""
        reasons = ["forced"] if self._options.force else []
        sources = self._state.sources
        for name in sorted(sources.keys() | stored.sources.keys()):
            read_only_to_issue = name == "audience" and not stored.issued
            if sources.get(name) != stored.sources.get(name) and not read_only_to_issue:
                reasons.append(f"rows of [{name}] changed")
        if earlier_round_is_stale or stored.previous_run != self._previous_run():
            reasons.append("an earlier round was restated")
        if self._options.issue and not stored.issued:
            reasons.append("issued")
        return reasons

    def _reuse_or_compute(self, stage: Stage) -> StageRecord:
        state = self._state
        stored = self.stored.stage(stage.name) if self.stored else None
        if stored and self._reuse.is_final(stage, stored):
            return stored
        if reason := self._reuse.reason_to_skip(stage):
            return StageRecord(
                name=stage.name, version=stage.version, computed_in=state.run_id, skipped=reason
            )

        prepared = self._options.worked_ahead.get(stage.name)
        if stored and not (self._reuse.changes(stage, stored) or state.met_erased_units(stored)):
            record = stored
        elif prepared and state.reads_are_unchanged(prepared):
            record = prepared.model_copy(update={"computed_in": state.run_id})
        else:
            record = compute(stage, state, self._options.mapper)
        is_issued = self._options.issue and (stage.frozen or stage.only_when_issuing)
        return record.model_copy(update={"issued": is_issued})

    def _previous_run(self) -> str | None:
        return self._state.earlier[-1].run_id if self._state.earlier else None


def _reads_any(record: StageRecord, outputs_by_scope: Mapping[str, set[str]]) -> bool:
    reads = map(split_key, record.reads)
    return any(name in outputs_by_scope.get(scope, ()) for scope, name in reads)


def _seconds_since(started: float) -> float:
    return round(time.perf_counter() - started, 3)
