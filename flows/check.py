"""Reads and validates a project's rounds as a run would, in a store that is thrown away."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pyarrow as pa

from liftloop.errors import DataError, WaitingError
from liftloop.flows.order import STAGES
from liftloop.flows.privacy.closed import compare_with_closed, require_open
from liftloop.readers.locations.once import fetching_once
from liftloop.schemas.config import Config, load_config
from liftloop.schemas.config.project import resolve_range
from liftloop.schemas.manifest import Manifest, StageRecord
from liftloop.schemas.rounds import round_range, shift_round
from liftloop.tasks.engine.opening import ingest_record, read_sources
from liftloop.tasks.engine.runner import compute
from liftloop.tasks.engine.stage import StageContext
from liftloop.tasks.engine.state import RoundState, find_output
from liftloop.tasks.events.build_logs import screen_built_logs
from liftloop.tasks.ingest.arrival import Arrival, choose_inputs
from liftloop.tasks.ingest.inventory import take_inventory
from liftloop.tasks.ingest.reading import ingest
from liftloop.tasks.ingest.search import RoundSearch
from liftloop.tasks.validation.audience import screen_audience
from liftloop.tasks.validation.events import screen_events
from liftloop.tasks.validation.platform_rows import screen_platforms
from liftloop.tasks.validation.validate import screen_sources
from liftloop.warehouse.audit.rows import stored_rows
from liftloop.warehouse.inventory import Inventory
from liftloop.warehouse.ledger import Ledger
from liftloop.warehouse.store import Store

_WEEKS_AHEAD = 104  # one mistyped year must not make thousands of empty rounds
_SCREENS = {
    "validate": screen_sources,
    "platform": screen_platforms,
    "events": screen_events,
    "build_logs": screen_built_logs,
    "audience": screen_audience,
}
_STAGES_THAT_CHECK_ARMS = ("build_tests", "covariates", "match", "balance")


@dataclass
class CheckedRound:
    """What a run would find in one round's inputs.

    Attributes:
        round_id: The round.
        counts: Its rows of `row_counts`.
        checks: Its rows of `checks`, as far as they concern the inputs.
        problems: Why a run would refuse it, or wait.
        inventory: For the last round of a whole check, where the rows of all files went.
    """

    round_id: str
    counts: list[dict[str, Any]] = field(default_factory=list)
    checks: list[dict[str, Any]] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    inventory: Inventory | None = None


def check_rounds(
    project: Path, only: str | None = None, on_quarantine: Callable[[pa.Table], None] | None = None
) -> list[CheckedRound]:
    """Checks the inputs of every round up to the last with rows, or of one.

    Args:
        project: The project's folder.
        only: The one round to check.
        on_quarantine: Gets each batch of rejected rows.

    Returns:
        What a run would find in each round.
    """
    config = load_config(project)
    store = Store(project)
    ledger = Ledger(store)
    horizon = config.project.end or shift_round(_last_round_due(config), _WEEKS_AHEAD)
    require_open(ledger, only or horizon)
    compare_with_closed(ledger, config, STAGES)
    earlier: list[Manifest] = []
    checked_rounds = []
    with store.scratch() as scratch, fetching_once(scratch.temporary):
        for round_id in round_range(*resolve_range(config.project, None, only or horizon)):
            stored = ledger.latest(round_id)
            is_closed = round_id <= ledger.removals.closed_through
            is_wanted = only in (None, round_id) and not is_closed
            if stored and not is_wanted:
                earlier.append(stored)
                continue
            if is_closed:
                continue

            arrivals = read_sources(config, round_id, scratch, earlier)
            has_later_rows = any(arrival.has_later_rows for arrival in arrivals.values()) or any(
                RoundSearch(name, config, round_id, scratch).query_has_later_rows()
                for name in arrivals
            )
            is_last = round_id == only if only else not has_later_rows
            if is_last and config.audience:  # only the round that is issued reads the audience
                arrivals["audience"] = ingest("audience", config, round_id, scratch, earlier)
            state = RoundState(
                store=scratch,
                config=config,
                round_id=round_id,
                run_id=round_id,
                earlier=list(earlier),
            )
            problems = _judge_inputs(state, arrivals, stored)

            if is_wanted:
                counts = _rows_of(state, "row_counts")
                checks = _rows_of(state, "checks")
                checked_rounds.append(CheckedRound(round_id, counts, checks, problems))
                if on_quarantine:
                    for table in _tables_of(state, "quarantine"):
                        on_quarantine(table)
            if is_last:
                break
            earlier.append(_stand_in_for_run(state, stored))
        if not only:
            last = checked_rounds[-1]
            closed = [run for run in earlier if run.round_id <= ledger.removals.closed_through]
            counts = [row for run in closed for row in stored_rows(store, run.stages, "row_counts")]
            counts += [row for checked in checked_rounds for row in checked.counts]
            last.inventory = take_inventory(
                config, scratch, last.round_id, counts, ledger.removals.closed_through
            )
    return checked_rounds


def _last_round_due(config: Config) -> str:
    """The last round whose rows should have arrived. A week that has not ended is incomplete."""
    return max(config.project.start, config.project.last_round_due())


def _judge_inputs(
    state: RoundState, arrivals: dict[str, Arrival], stored: Manifest | None
) -> list[str]:
    """Runs the stages that judge the inputs, as far as they get. Returns why a run would stop."""
    problems = []
    try:
        problems += _choose_sources(state, arrivals, stored)
        state.sources = {name: rows.as_if_read_now() for name, rows in state.sources.items()}
        state.stages.append(ingest_record(state))
        # The stages themselves would stop at the first problem, before the rest is listed.
        for name, screen in _SCREENS.items():
            context = StageContext(state, name)
            problems += screen(context)
            state.stages.append(
                StageRecord(name=name, version=0, computed_in=state.run_id, outputs=context.outputs)
            )
        for stage in STAGES:
            if stage.name in _STAGES_THAT_CHECK_ARMS and not stage.skip(state.built_config):
                state.stages.append(compute(stage, state))
    except DataError as error:
        problems.append(str(error))
    return problems


def _choose_sources(
    state: RoundState, arrivals: dict[str, Arrival], stored: Manifest | None
) -> list[str]:
    """Sets the round's sources to what has arrived. Returns what a run would wait for."""
    stored_sources = stored.sources if stored else {}
    try:
        inputs = choose_inputs(
            state.config, state.round_id, arrivals, stored_sources, forget_missing=False
        )
    except WaitingError as error:
        state.sources = {name: arrival.slice for name, arrival in arrivals.items()}
        return [str(error)] if state.round_id <= _last_round_due(state.config) else []
    state.sources = inputs.slices
    return []


def _stand_in_for_run(state: RoundState, stored: Manifest | None) -> Manifest:
    """A partial manifest of a checked round, with all that later rounds read of a run."""
    stored_stages = stored.stages if stored else []
    fields: dict[str, Any] = {
        "round_id": state.round_id,
        "sources": state.sources,
        "stages": [*stored_stages, *state.stages],
    }
    return Manifest.model_construct(**fields)


def _rows_of(state: RoundState, name: str) -> list[dict[str, Any]]:
    return [row for table in _tables_of(state, name) for row in table.to_pylist()]


def _tables_of(state: RoundState, name: str) -> Iterator[pa.Table]:
    return (state.store.get(part) for part in find_output(state.stages, name))
