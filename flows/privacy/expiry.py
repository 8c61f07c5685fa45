"""Applies `[retention]`: deletes old rounds' rows of units, and their superseded versions.

A round reads some weeks back, so the oldest rounds that still have their rows can no longer be
recomputed either. All those are *closed*, and the rest are open.
"""

import logging
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from typing import Any

import pyarrow.parquet as pq

from liftloop.flows.privacy.traces import JOINED_BY_POSITION, names_units
from liftloop.schemas import catalog
from liftloop.schemas.config import Config
from liftloop.schemas.config.root import weeks_read_back, with_built_rows
from liftloop.schemas.manifest import Artifact, Manifest
from liftloop.schemas.removals import Removal
from liftloop.schemas.rounds import round_of, shift_round, week_number
from liftloop.tasks.engine.state import find_output, split_key
from liftloop.warehouse.holdings import UNIT_SOURCES
from liftloop.warehouse.ledger import Ledger
from liftloop.warehouse.store import Store

log = logging.getLogger("liftloop")

# Outputs with a row per unit that need have no column of ids.
_ROWS_WITHOUT_IDS = {*JOINED_BY_POSITION, *(f"raw_{source}" for source in UNIT_SOURCES)}
# Outputs without units that later rounds load from further back than the round before.
_READ_IN_ANY_ROUND = {"assigned_parts", "test_waits"}
_EVENT_OUTPUTS = ("event_rows", "lost_event_rows")


def record_expiry(ledger: Ledger, config: Config) -> None:
    """Adds an entry to the chain for all that has expired and is not yet in one.

    Every stored round must be up to date. The files are left for `remove_unused`.
    """
    current = [ledger.load(entry) for entry in ledger.current().values()]
    if config.retention.weeks is None or not current:
        return
    expired = shift_round(current[-1].round_id, -config.retention.weeks)
    if expired < current[0].round_id:
        return
    closed = max(shift_round(expired, weeks_read_back(config)), ledger.removals.closed_through)
    runs = [ledger.load(entry) for entry in ledger.entries]
    kept = {part.sha256 for part in _kept_parts(ledger.store, runs, current, expired)}
    kept |= {part.sha256 for part in _still_needed(ledger.store, config, current, closed)}
    stored = {part.sha256 for run in runs for _, _, part in run.artifacts() if not part.is_gone}
    if stored <= kept:
        return
    ledger.commit_removal(
        Removal(
            kind="expiry",
            parent=ledger.last_hash,
            at=datetime.now(UTC).isoformat(timespec="seconds"),
            deleted=sorted(stored - kept),
            expired_through=expired,
            closed_through=closed,
        )
    )
    log.info(f"Rows of units up to {expired} have expired. Rounds up to {closed} are closed.")


def _kept_parts(
    store: Store, runs: list[Manifest], current: list[Manifest], expired: str
) -> Iterator[Artifact]:
    """All of the later rounds, and the results of each version that is current or was acted on."""
    current_ids = {run.run_id for run in current}
    # An output's columns say what it is, so its newest part speaks for all.
    newest = {name: part for run in runs for _, name, part in run.artifacts() if not part.is_gone}
    expiring = {name for name, part in newest.items() if _is_of_units(store, name, part)}
    expiring |= _running_summaries(runs)
    for run in runs:
        has_issued = any(stage.issued and stage.computed_in == run.run_id for stage in run.stages)
        keeps_results = run.run_id in current_ids or has_issued
        for _, output, part in run.artifacts():
            if run.round_id > expired or (keeps_results and output not in expiring):
                yield part


def _running_summaries(runs: list[Manifest]) -> set[str]:
    """The unpublished outputs that a round hands on, and that the next one's own replace."""
    reads = {split_key(key) for run in runs for stage in run.stages for key in stage.reads}
    handed_on = {name for scope, name in reads if scope == "previous"}
    return handed_on - catalog.tables().keys() - _READ_IN_ANY_ROUND


def _is_of_units(store: Store, output: str, part: Artifact) -> bool:
    if table := catalog.tables().get(output):
        return table.unit_level
    if output in _ROWS_WITHOUT_IDS:
        return True
    return part.suffix == "parquet" and names_units(pq.read_schema(store.checked_path(part)))


def _still_needed(
    store: Store, config: Config, current: list[Manifest], closed: str
) -> Iterator[Artifact]:
    """What the open rounds read of closed ones, however old: the state that the last closed round
    hands on, the lists of tests that results may yet follow, and the events of open windows.
    """
    last_closed = [run for run in current if run.round_id <= closed][-1]
    yield from (part for _, _, part in last_closed.artifacts())

    handing_on = [run for run in current if run.round_id >= last_closed.round_id]
    read_waves = {wave["issued"] for wave in _rows(store, handing_on, "read_waves")}
    open_waves = {(wave["issued"], wave["part"]) for wave in _rows(store, handing_on, "open_waves")}
    events_from = min([*read_waves, *_open_window_starts(store, config, handing_on), closed])
    for run in current:
        if lists := find_output(run.stages, "assigned_units"):
            is_binding = run.round_id in read_waves or _tests_outlast(store, config, run, closed)
            for position, part in enumerate(lists):
                if is_binding or (run.round_id, position) in open_waves:
                    yield part
        if run.round_id >= events_from:
            yield from (part for name in _EVENT_OUTPUTS for part in find_output(run.stages, name))


def _open_window_starts(store: Store, config: Config, runs: list[Manifest]) -> Iterator[str]:
    """The rounds in which the windows began that were open after the first of these runs."""
    experiments = config.experiments
    if experiments is None or not experiments.has_window:
        return
    for cohort in _rows(store, runs, "cohorts"):
        if cohort["closes"] > week_number(runs[0].round_id):
            day = cohort["first_start"].date() - timedelta(days=1)  # whatever the time zone
            yield round_of(day, config.project.first_weekday)


def _tests_outlast(store: Store, config: Config, run: Manifest, closed: str) -> bool:
    """Whether a test that a run issued still binds its units after the round `closed`."""
    experiments = with_built_rows(config).experiments
    lengths = [test.get("weeks") or config.plan.test_weeks for test in _rows(store, [run], "plans")]
    weeks = max([*lengths, experiments.window_weeks if experiments else 0])
    return shift_round(run.round_id, weeks) > closed


def _rows(store: Store, runs: list[Manifest], output: str) -> list[dict[str, Any]]:
    parts = [part for run in runs for part in find_output(run.stages, output)]
    return [row for part in parts for row in store.get(part).to_pylist()]
