"""Runs one version of one round: ingest, each stage that cannot be reused, and the manifest."""

import logging
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime

import pandas as pd

from liftloop.schemas.config import Config, sources
from liftloop.schemas.manifest import Manifest, StageRecord
from liftloop.tasks.engine.fanout import Mapper, map_in_threads
from liftloop.tasks.engine.orchestration import as_task
from liftloop.tasks.engine.stage import Stage, StageContext
from liftloop.tasks.engine.state import RoundState
from liftloop.tasks.engine.versions import versions
from liftloop.tasks.ingest.arrival import Inputs, settle
from liftloop.tasks.ingest.reading import ingest
from liftloop.warehouse.ledger import Ledger
from liftloop.warehouse.store import Store

log = logging.getLogger("liftloop")


@dataclass(frozen=True)
class Options:
    """How rounds are run.

    Attributes:
        force: Recompute even what could be reused. What was issued still stands.
        forget_missing: Restate rounds whose rows have gone from the sources, instead of keeping the stored copy.
        ready: Records that a cluster worked out ahead, by stage. One is taken only if all that it read still holds.
    """

    force: bool = False
    forget_missing: bool = False
    mapper: Mapper = map_in_threads
    ready: Mapping[str, StageRecord] = field(default_factory=dict)


@dataclass
class Forecast:
    """What running a round would do, and why.

    Attributes:
        stages: Those that would be recomputed, at most: one whose inputs come out the same is reused.
        outputs: What those stages wrote last time.
    """

    reasons: list[str] = field(default_factory=list)
    stages: list[str] = field(default_factory=list)
    outputs: set[str] = field(default_factory=set)


def compute(stage: Stage, state: RoundState, mapper: Mapper = map_in_threads) -> StageRecord:
    """Runs a stage on a round's state."""
    log.debug("%s %s", state.round_id, stage.name)
    context, started = StageContext(state, stage.name, mapper), time.perf_counter()
    as_task(stage.name, state.round_id, lambda: stage.run(context))
    return StageRecord(
        name=stage.name,
        version=stage.version,
        computed_in=state.run_id,
        reads={**context.reads, "config:project": state.digest("config:project")},
        outputs=context.outputs,
        seconds=round(time.perf_counter() - started, 3),
    )


class RoundRunner:
    """The next version of a round. Creating it ingests the round's rows into `store`."""

    def __init__(
        self,
        ledger: Ledger,
        store: Store,
        config: Config,
        round_id: str,
        earlier: list[Manifest],
        issue: bool,
        options: Options,
    ) -> None:
        self._started_at, self._started = datetime.now(UTC), time.perf_counter()
        self._ledger, self._issue, self._options = ledger, issue, options
        self.stored = ledger.latest(round_id)
        stored_sources = self.stored.sources if self.stored else {}
        names = [name for name in sources(config) if issue or name != "audience"]
        log.debug("%s ingest", round_id)

        def read() -> Inputs:
            arrivals = {
                name: ingest(name, config, round_id, store, earlier, options.mapper)
                for name in names
            }
            return settle(config, round_id, arrivals, stored_sources, options.forget_missing)

        self.inputs = read() if self.stored else as_task("ingest", round_id, read)
        slices = dict(self.inputs.slices)
        if not issue and "audience" in stored_sources:
            slices["audience"] = stored_sources["audience"]
        issued = issue or bool(self.stored and self.stored.issued)
        self.state = RoundState(
            store, config, round_id, ledger.next_run_id(round_id), earlier, slices, issued
        )
        self._ingested = self._ingest_record()

    def forecast(self, stages: Sequence[Stage], unsettled: set[str] | None = None) -> Forecast:
        """Why the round needs a new version; no reasons if it does not.

        `unsettled` names the outputs of earlier rounds that are yet to be recomputed, if any of those rounds is.
        """
        state, stored = self.state, self.stored
        if stored is None:
            return Forecast(
                ["not run yet"], [stage.name for stage in stages if not self._skipped(stage)]
            )
        reasons = ["forced"] if self._options.force else []
        reasons += [
            f"rows of [{name}] changed"
            for name in sorted(state.sources.keys() | stored.sources.keys())
            if state.sources.get(name) != stored.sources.get(name)
            and (stored.issued or name != "audience")
        ]
        if unsettled is not None or stored.previous_run != self._previous_run():
            reasons.append("an earlier round was restated")
        if self._issue and not stored.issued:
            reasons.append("issued")
        forecast = Forecast()
        pending = {"round": forecast.outputs, "previous": unsettled, "history": unsettled}
        state.stages = [self._ingested]
        for stage in stages:
            old = stored.stage(stage.name)
            changes = self._changes(stage, old)
            if old and not self._stands(stage, old):
                for key in old.reads:
                    scope, _, name = key.partition(":")
                    if name in (pending.get(scope) or ()):
                        changes.setdefault(key, None)
            if changes:
                forecast.stages.append(stage.name)
                forecast.outputs.update(old.outputs if old else ())
                reasons += [reason for reason in changes.values() if reason]
            state.stages += [old] if old else []
        if forecast.stages and not reasons:
            reasons.append(f"the inputs of {forecast.stages[0]} changed")
        forecast.reasons = list(dict.fromkeys(reasons))
        return forecast

    def run(self, stages: Sequence[Stage], reasons: list[str]) -> Manifest:
        """Computes the round and publishes it."""
        state = self.state
        state.stages = [self._ingested]
        for stage in stages:
            state.stages.append(
                self._record(stage, self.stored.stage(stage.name) if self.stored else None)
            )
        manifest = Manifest(
            run_id=state.run_id,
            round_id=state.round_id,
            parent=self._ledger.tip,
            previous_run=self._previous_run(),
            started_at=self._started_at.isoformat(timespec="milliseconds"),
            seconds=round(time.perf_counter() - self._started, 3),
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

    def _record(self, stage: Stage, old: StageRecord | None) -> StageRecord:
        if old and self._stands(stage, old):
            return old
        if reason := self._skipped(stage):
            return StageRecord(
                name=stage.name,
                version=stage.version,
                computed_in=self.state.run_id,
                skipped=reason,
            )
        if old and not self._changes(stage, old):
            record = old
        elif (ready := self._options.ready.get(stage.name)) and self.state.holds(ready):
            record = ready.model_copy(update={"computed_in": self.state.run_id})
        else:
            record = compute(stage, self.state, self._options.mapper)
        return record.model_copy(
            update={"issued": self._issue and (stage.frozen or stage.only_when_issuing)}
        )

    def _stands(self, stage: Stage, old: StageRecord) -> bool:
        """Whether a record is a fact. Only `run` may go over an issued stage again, and only if it gave out nothing."""
        gave_rows = any(
            part.rows for name, parts in old.outputs.items() if name != "checks" for part in parts
        )
        return old.issued and (not self._issue or (stage.frozen and gave_rows))

    def _skipped(self, stage: Stage) -> str | None:
        return stage.skip(self.state.config) or (
            "not issued" if stage.only_when_issuing and not self._issue else None
        )

    def _changes(self, stage: Stage, old: StageRecord | None) -> dict[str, str | None]:
        """What keeps a stage's last record from being reused, each with words for it if it is a root cause."""
        if old and self._stands(stage, old):
            return {}
        if self._skipped(stage):
            return {"skip": f"{stage.name} is now off"} if old and not old.skipped else {}
        if old is None or old.skipped:
            return {"skip": None if stage.only_when_issuing else f"{stage.name} is now on"}
        changes: dict[str, str | None] = {"force": None} if self._options.force else {}
        if old.version != stage.version:
            changes["version"] = f"the method of {stage.name} changed"
        for key, value in old.reads.items():
            if self.state.digest(key) != value:
                scope, _, name = key.partition(":")
                changes[key] = f"config [{name}] changed" if scope == "config" else None
        return changes

    def _previous_run(self) -> str | None:
        return self.state.earlier[-1].run_id if self.state.earlier else None

    def _ingest_record(self) -> StageRecord:
        state = self.state
        context = StageContext(state, "ingest")
        for name, rows in state.sources.items():
            if rows.parts:
                context.write_parts(f"raw_{name}", rows.parts)
        if self.inputs.empty:
            details = [f"[{name}] has no rows for {state.round_id}" for name in self.inputs.empty]
            checks = {
                "campaign_id": None,
                "name": "data_arrived",
                "passed": False,
                "detail": details,
            }
            context.write("checks", pd.DataFrame(checks))
        seconds = round(time.perf_counter() - self._started, 3)
        return StageRecord(
            name="ingest",
            version=1,
            computed_in=state.run_id,
            outputs=context.outputs,
            seconds=seconds,
        )
