"""Reads and validates a project's rounds as a run would, in a store that is thrown away."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pyarrow as pa

from liftloop.errors import DataError, WaitingError
from liftloop.flows.order import STAGES
from liftloop.schemas.config import Config, load_config, sources
from liftloop.schemas.config.project import resolve_range
from liftloop.schemas.manifest import Artifact, Manifest, StageRecord
from liftloop.schemas.rounds import last_complete_round, round_range, shift_round
from liftloop.tasks.engine.runner import compute
from liftloop.tasks.engine.stage import StageContext
from liftloop.tasks.engine.state import RoundState, find_output
from liftloop.tasks.ingest.arrival import Arrival, settle
from liftloop.tasks.ingest.reading import ingest
from liftloop.tasks.validation.audience import screen_audience
from liftloop.tasks.validation.validate import screen_sources
from liftloop.warehouse.ledger import Ledger
from liftloop.warehouse.store import Store

_WEEKS_AHEAD = 104  # one mistyped year must not make thousands of empty rounds
_DESIGN_STAGES = ("match", "balance")


@dataclass
class CheckedRound:
    """What a run would find in one round's inputs.

    Attributes:
        counts: Its rows of `row_counts`.
        checks: Its rows of `checks`, as far as they concern the inputs.
        problems: Why a run would refuse it, or wait.
    """

    round_id: str
    counts: list[dict[str, Any]] = field(default_factory=list)
    checks: list[dict[str, Any]] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)


def check_rounds(
    project: Path, only: str | None = None, on_quarantine: Callable[[pa.Table], None] | None = None
) -> list[CheckedRound]:
    """Checks every round up to the last with rows, or `only` one. `on_quarantine` gets each batch of rejected rows."""
    config, store = load_config(project), Store(project)
    ledger = Ledger(store)
    horizon = shift_round(
        max(config.project.start, last_complete_round(config.project.timezone)), _WEEKS_AHEAD
    )
    earlier: list[Manifest] = []
    found = []
    with store.scratch() as scratch:
        for round_id in round_range(*resolve_range(config.project, None, only or horizon)):
            stored, wanted = ledger.latest(round_id), only in (None, round_id)
            if stored and not wanted:
                earlier.append(stored)
                continue
            names = [name for name in sources(config) if name != "audience"]
            arrivals = {name: ingest(name, config, round_id, scratch, earlier) for name in names}
            is_last = (
                round_id == only
                if only
                else not any(arrival.later for arrival in arrivals.values())
            )
            # Only the round that is issued reads the audience.
            if is_last and config.audience:
                arrivals["audience"] = ingest("audience", config, round_id, scratch, earlier)
            state = RoundState(scratch, config, round_id, round_id, earlier[:], {}, False)
            checked = CheckedRound(round_id, problems=_problems(config, state, arrivals, stored))
            if wanted:
                checked.counts, checked.checks = (
                    [row for table in _tables(state, name) for row in table.to_pylist()]
                    for name in ("row_counts", "checks")
                )
                found.append(checked)
                if on_quarantine:
                    for table in _tables(state, "quarantine"):
                        on_quarantine(table)
            if is_last:
                break
            stages = [*(stored.stages if stored else ()), *state.stages]
            # Later rounds read no more of a run than this.
            stand_in: dict[str, Any] = {
                "round_id": round_id,
                "sources": state.sources,
                "stages": stages,
            }
            earlier.append(Manifest.model_construct(**stand_in))
    return found


def _problems(
    config: Config, state: RoundState, arrivals: dict[str, Arrival], stored: Manifest | None
) -> list[str]:
    """Runs the stages that judge the inputs, as far as they get, and returns why a run would stop."""
    problems = []
    try:
        try:
            state.sources = settle(
                config, state.round_id, arrivals, stored.sources if stored else {}, False
            ).slices
        except WaitingError as error:
            state.sources = {name: arrival.slice for name, arrival in arrivals.items()}
            # A week that has not ended is expected to be incomplete.
            if state.round_id <= max(
                config.project.start, last_complete_round(config.project.timezone)
            ):
                problems.append(str(error))
        _record(
            state,
            "ingest",
            {f"raw_{name}": rows.parts for name, rows in state.sources.items() if rows.parts},
        )
        for name, screen in (("validate", screen_sources), ("audience", screen_audience)):
            context = StageContext(state, name)
            problems += screen(context)
            _record(state, name, context.outputs)
        for stage in STAGES:
            if stage.name in _DESIGN_STAGES and not stage.skip(config):
                state.stages.append(compute(stage, state))
    except DataError as error:
        problems.append(str(error))
    return problems


def _record(state: RoundState, name: str, outputs: dict[str, list[Artifact]]) -> None:
    state.stages.append(
        StageRecord(name=name, version=0, computed_in=state.run_id, outputs=outputs)
    )


def _tables(state: RoundState, name: str) -> Iterator[pa.Table]:
    return (state.store.get(part) for part in find_output(state.stages, name))
