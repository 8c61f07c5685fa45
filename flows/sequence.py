"""Runs a project's rounds in order, or says what that would do."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from liftloop.errors import DataError, WaitingError
from liftloop.flows.gaps import Gaps
from liftloop.flows.order import STAGES
from liftloop.flows.outcome import RoundOutcome
from liftloop.flows.privacy.closed import compare_with_closed
from liftloop.flows.privacy.upkeep import keeping_privacy
from liftloop.flows.spend_edits import SpendEdits
from liftloop.flows.walk import Walk
from liftloop.readers.locations.once import fetching_once
from liftloop.schemas.config import Config, load_config
from liftloop.schemas.config.project import resolve_range
from liftloop.schemas.manifest import Manifest
from liftloop.schemas.rounds import round_range, shift_round
from liftloop.tasks.engine.fanout import mapper
from liftloop.tasks.engine.lookahead import Lookahead
from liftloop.tasks.engine.runner import Options, RoundRunner
from liftloop.tasks.engine.state import find_output
from liftloop.tasks.ingest.inventory import take_inventory
from liftloop.tasks.ingest.late import searching_late_rows
from liftloop.warehouse.attempts import clear_attempt, record_attempt
from liftloop.warehouse.database import refresh
from liftloop.warehouse.inventory import save_inventory
from liftloop.warehouse.ledger import Ledger
from liftloop.warehouse.running import noting_run
from liftloop.warehouse.store import Store

log = logging.getLogger("liftloop")


def run_rounds(
    project: Path,
    first: str | None = None,
    last: str | None = None,
    *,
    issue: bool = False,
    force: bool = False,
    forget_missing: bool = False,
    dask: str | None = None,
    recent_only: bool = False,
) -> list[RoundOutcome]:
    """Brings every round up to `last` up to date, and the stored ones after it that this changes.

    Args:
        project: The project's folder.
        first: The first round to which `force` and `forget_missing` apply. Default: the start.
        last: The last such round. Default: the last complete week.
        issue: Whether to issue `last`.
        force: Recompute even where nothing changed.
        forget_missing: Restate rounds whose rows have gone from the sources.
        dask: The address of a Dask scheduler, in place of the config's.
        recent_only: Look for late rows only as far back as `[schedule] late_weeks`.

    Returns:
        What happened to each round that was looked at.
    """
    config = load_config(project)
    store = Store(project)
    keeps_range = bool(first and last)
    first, last = resolve_range(config.project, first, last)
    outcomes: list[RoundOutcome] = []
    rounds_with_lost_rows: dict[str, list[str]] = {}
    with (
        noting_run(store, last),
        Ledger.writing(store) as ledger,
        _refreshing_warehouse(ledger),
        keeping_privacy(ledger, config, last),
        mapper(dask or config.dask.address, store) as fan_out,
        searching_late_rows(config, ledger, last, recent_only) as late_rows,
    ):
        issue = issue and not _overlaps_later_issue(ledger, last, config.plan.test_weeks)
        walk = Walk(ledger, config, first, last)
        caveats = compare_with_closed(ledger, config, STAGES)
        closed = ledger.removals.closed_through
        if (force or forget_missing) and first <= closed:
            log.warning(
                f"Rounds up to {closed} are closed under [retention], and stay as they are."
            )
        open_rounds = [week for week in round_range(config.project.start, last) if week > closed]
        up_to_last = late_rows.rounds_to_work_ahead(open_rounds)
        ahead = Lookahead(store, config, STAGES, up_to_last, walk.earlier, ledger.latest, fan_out)
        gaps = Gaps(walk, store, keeps_range)
        spend_edits = SpendEdits(config, ledger, last)
        for round_id in walk.rounds():
            options = Options(
                issue=issue and round_id == last,
                force=force and walk.was_asked_for(round_id),
                forget_missing=forget_missing and walk.was_asked_for(round_id),
                mapper=fan_out,
                worked_ahead=ahead.records(round_id),
            )
            try:
                runner = RoundRunner(ledger, store, config, round_id, list(walk.earlier), options)
                late_rows.note(round_id, runner.inputs)
                spend_edits.check(runner.stored, runner.inputs.slices)
                if gaps.passes_over(round_id, runner.inputs):
                    continue
                reasons = runner.forecast(STAGES).reasons
                stored = runner.stored
                reasons += caveats if reasons else []
                manifest = stored if stored and not reasons else runner.run(STAGES, reasons)
            except (DataError, WaitingError) as error:
                record_attempt(store, round_id, error)
                raise
            for source in runner.inputs.kept:
                rounds_with_lost_rows.setdefault(source, []).append(round_id)
            walk.earlier.append(manifest)
            outcomes.append(_report_outcome(manifest, stored))
        clear_attempt(store, outcomes[-1].round_id)
        _count_rows(store, config, [run for run in walk.earlier if run.round_id <= last], closed)

    for source, rounds in rounds_with_lost_rows.items():
        log.warning(
            f"Rows of [{source}] are gone from the source for {len(rounds)} round(s), {rounds[0]} "
            f"to {rounds[-1]}. The stored copies stand; `liftloop backfill --forget-missing` would "
            "drop them."
        )
    return outcomes


def preview_rounds(
    project: Path,
    first: str | None,
    last: str | None,
    *,
    force: bool = False,
    forget_missing: bool = False,
) -> list[RoundOutcome]:
    """Says what `run_rounds` would do with the same arguments. Nothing is stored."""
    config = load_config(project)
    store = Store(project)
    keeps_range = bool(first and last)
    first, last = resolve_range(config.project, first, last)
    ledger = Ledger(store)
    ledger.require_intact()
    compare_with_closed(ledger, config, STAGES)
    walk = Walk(ledger, config, first, last)
    outcomes: list[RoundOutcome] = []
    stale_outputs: set[str] = set()
    with store.scratch() as scratch, fetching_once(scratch.temporary):
        gaps = Gaps(walk, scratch, keeps_range)
        for round_id in walk.rounds():
            stored = ledger.latest(round_id)
            run_id = stored.run_id if stored else None
            options = Options(
                force=force and walk.was_asked_for(round_id),
                forget_missing=forget_missing and walk.was_asked_for(round_id),
            )
            try:
                runner = RoundRunner(ledger, scratch, config, round_id, list(walk.earlier), options)
            except WaitingError as error:
                return [*outcomes, RoundOutcome(round_id, run_id, "waiting", (str(error),))]
            if gaps.passes_over(round_id, runner.inputs):
                continue

            forecast = runner.forecast(STAGES, stale_outputs if walk.has_pending_change else None)
            action = "unchanged"
            if forecast.reasons:
                action = "restated" if stored else "computed"
                walk.has_pending_change = True
                stale_outputs |= forecast.outputs
            outcomes.append(
                RoundOutcome(
                    round_id, run_id, action, tuple(forecast.reasons), tuple(forecast.stages)
                )
            )
            if stored:
                walk.earlier.append(stored)
    return outcomes


def _count_rows(store: Store, config: Config, runs: list[Manifest], closed: str) -> None:
    """Leaves the count of where the files' rows went, in these runs or outside them."""
    parts = [part for run in runs for part in find_output(run.stages, "row_counts")]
    row_counts = [row for part in parts for row in store.get(part).to_pylist()]
    save_inventory(store, take_inventory(config, store, runs[-1].round_id, row_counts, closed))


def _overlaps_later_issue(ledger: Ledger, round_id: str, test_weeks: int) -> bool:
    """Whether a later round was issued that this one's tests would overlap. If so, it warns."""
    for weeks_later in range(1, test_weeks):
        later = ledger.latest(shift_round(round_id, weeks_later))
        if later and later.issued:
            log.warning(
                f"{round_id} issues nothing new: its tests would overlap what {later.round_id} "
                "has issued."
            )
            return True
    return False


def _report_outcome(manifest: Manifest, stored: Manifest | None) -> RoundOutcome:
    """Logs and returns what became of a round whose version before this run was `stored`."""
    if manifest is stored:
        return RoundOutcome(manifest.round_id, manifest.run_id, "unchanged")
    action = "restated" if stored else "computed"
    computed = tuple(
        record.name
        for record in manifest.stages
        if record.name != "ingest" and record.computed_in == manifest.run_id and not record.skipped
    )
    why = f" ({'; '.join(manifest.reasons)})" if stored else ""
    log.info(f"{manifest.round_id} {action} in {manifest.seconds:.1f} s{why}")
    return RoundOutcome(
        manifest.round_id, manifest.run_id, action, tuple(manifest.reasons), computed
    )


@contextmanager
def _refreshing_warehouse(ledger: Ledger) -> Iterator[None]:
    """Brings the warehouse up to date afterwards, also when a later round is refused or waits."""
    try:
        yield
    except (DataError, WaitingError):
        if ledger.entries:
            refresh(ledger.store)
        raise
    refresh(ledger.store)
