"""The order of the rounds: each builds on the one before, so every run walks from the project's start."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from liftloop.errors import ConfigError, DataError, WaitingError
from liftloop.flows.order import STAGES
from liftloop.schemas.config import Config, load_config
from liftloop.schemas.config.project import resolve_range
from liftloop.schemas.manifest import Manifest
from liftloop.schemas.rounds import round_range
from liftloop.tasks.engine.fanout import mapper
from liftloop.tasks.engine.lookahead import Lookahead
from liftloop.tasks.engine.runner import Options, RoundRunner
from liftloop.warehouse.attempts import clear_attempt, record_attempt
from liftloop.warehouse.database import refresh
from liftloop.warehouse.ledger import Ledger
from liftloop.warehouse.store import Store

log = logging.getLogger("liftloop")


@dataclass(frozen=True)
class RoundOutcome:
    """What happened to one round, or in a dry run what would.

    Attributes:
        run_id: Its current version. None if a dry run finds that it has none.
        action: `computed`, `restated` or `unchanged`; in a dry run also `waiting`.
        reasons: Why it was computed or restated.
        stages: The stages that were computed and not reused.
    """

    round_id: str
    run_id: str | None
    action: str
    reasons: tuple[str, ...] = ()
    stages: tuple[str, ...] = ()


def run_rounds(
    project: Path,
    first: str | None = None,
    last: str | None = None,
    *,
    issue: bool = False,
    force: bool = False,
    forget_missing: bool = False,
    dask: str | None = None,
) -> list[RoundOutcome]:
    """Brings every round up to `last` up to date, and the stored rounds after it if anything changed.

    `issue` issues `last`. `force` and `forget_missing` apply from `first` to `last`.
    """
    config, store = load_config(project), Store(project)
    first, last = resolve_range(config.project, first, last)
    outcomes: list[RoundOutcome] = []
    earlier: list[Manifest] = []
    kept: dict[str, list[str]] = {}
    with (
        Ledger.writing(store) as ledger,
        _publishing(ledger),
        mapper(dask or config.dask.address, store) as fan_out,
    ):
        usual = Options(mapper=fan_out)
        asked = replace(usual, force=force, forget_missing=forget_missing)
        rounds = _rounds(ledger, config, last)
        ahead = Lookahead(
            store, config, STAGES, rounds[: rounds.index(last) + 1], earlier, ledger.latest, fan_out
        )
        for round_id in rounds:
            stored = ledger.latest(round_id)
            if round_id > last and stored and stored.previous_run == earlier[-1].run_id:
                earlier.append(stored)
                continue
            options = replace(
                asked if first <= round_id <= last else usual, ready=ahead.records(round_id)
            )
            try:
                runner = RoundRunner(
                    ledger, store, config, round_id, earlier[:], issue and round_id == last, options
                )
                reasons = runner.forecast(STAGES).reasons
                manifest = stored if stored and not reasons else runner.run(STAGES, reasons)
            except (DataError, WaitingError) as error:
                record_attempt(store, round_id, error)
                raise
            for name in runner.inputs.kept:
                kept.setdefault(name, []).append(round_id)
            earlier.append(manifest)
            outcomes.append(_outcome(manifest, stored))
        clear_attempt(store, outcomes[-1].round_id)
    for name, rounds in kept.items():
        log.warning(
            f"Rows of [{name}] are gone from the source for {len(rounds)} round(s), {rounds[0]} to {rounds[-1]}. "
            "The stored copies stand; `liftloop backfill --forget-missing` would drop them."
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
    """What `run_rounds` would do. Nothing is stored."""
    config, store = load_config(project), Store(project)
    first, last = resolve_range(config.project, first, last)
    ledger = Ledger(store)
    ledger.require_whole()
    outcomes: list[RoundOutcome] = []
    earlier: list[Manifest] = []
    unsettled: set[str] | None = None
    with store.scratch() as scratch:
        for round_id in _rounds(ledger, config, last):
            stored = ledger.latest(round_id)
            if (
                round_id > last
                and stored
                and unsettled is None
                and stored.previous_run == earlier[-1].run_id
            ):
                earlier.append(stored)
                continue
            options = Options(force, forget_missing) if first <= round_id <= last else Options()
            run_id = stored.run_id if stored else None
            try:
                runner = RoundRunner(ledger, scratch, config, round_id, earlier[:], False, options)
            except WaitingError as error:
                return [*outcomes, RoundOutcome(round_id, run_id, "waiting", (str(error),))]
            forecast = runner.forecast(STAGES, unsettled)
            action = "unchanged" if not forecast.reasons else "restated" if stored else "computed"
            outcomes.append(
                RoundOutcome(
                    round_id, run_id, action, tuple(forecast.reasons), tuple(forecast.stages)
                )
            )
            if forecast.reasons:
                unsettled = (unsettled or set()) | forecast.outputs
            earlier += [stored] if stored else []
    return outcomes


def _rounds(ledger: Ledger, config: Config, last: str) -> list[str]:
    start, stored = config.project.start, ledger.current()
    if stored and min(stored) < start:
        raise ConfigError(
            f"[project] start is {start}, but rounds are stored from {min(stored)}. Set it back. To count only "
            "recent evidence, use [evidence] window; to start afresh, use a new project folder."
        )
    return round_range(start, max([last, *stored]))


def _outcome(manifest: Manifest, stored: Manifest | None) -> RoundOutcome:
    if manifest is stored:
        return RoundOutcome(manifest.round_id, manifest.run_id, "unchanged")
    action = "restated" if stored else "computed"
    fresh = [
        done.name
        for done in manifest.stages[1:]
        if done.computed_in == manifest.run_id and not done.skipped
    ]
    why = f" ({'; '.join(manifest.reasons)})" if stored else ""
    log.info(f"{manifest.round_id} {action} in {manifest.seconds:.1f} s{why}")
    return RoundOutcome(
        manifest.round_id, manifest.run_id, action, tuple(manifest.reasons), tuple(fresh)
    )


@contextmanager
def _publishing(ledger: Ledger) -> Iterator[None]:
    """Brings the warehouse up to date afterwards, also when a later round is refused or waits."""
    try:
        yield
    except (DataError, WaitingError):
        if ledger.entries:
            refresh(ledger.store)
        raise
    refresh(ledger.store)
