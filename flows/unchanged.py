"""Finds out that a run would change nothing, without loading the pipeline or starting a server.

A run that ends with nothing to remark on leaves a note, with a hash of all that it depended on.
While that hash holds, another run would find every round unchanged. In any doubt there is no note,
and the run is made. So it is for every project with a query or a path in S3, which only a run asks.
"""

import json
import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import date
from pathlib import Path

from liftloop.errors import LiftloopError
from liftloop.flows.outcome import RoundOutcome
from liftloop.readers.locations.inputs import LocalFile
from liftloop.readers.locations.locate import find_files
from liftloop.readers.locations.s3 import S3_SCHEME
from liftloop.schemas.config import load_config, sources
from liftloop.schemas.config.load import config_path
from liftloop.schemas.manifest import digest
from liftloop.schemas.rounds import round_of
from liftloop.stamps import stamp_of
from liftloop.tasks.engine.versions import versions
from liftloop.warehouse.attempts import last_attempt
from liftloop.warehouse.database import UNFINISHED_PREFIX, WAREHOUSE_NAME
from liftloop.warehouse.erasing import unfinished_erasure
from liftloop.warehouse.files import file_hash
from liftloop.warehouse.inventory import load_inventory
from liftloop.warehouse.ledger import Ledger
from liftloop.warehouse.running import unfinished_runs
from liftloop.warehouse.store import Store

log = logging.getLogger("liftloop")

_NOTE_NAME = "unchanged.json"
_PIPELINE = "liftloop.flows.sequence"


@dataclass(frozen=True)
class _Inputs:
    """All that a run depends on outside the store.

    Attributes:
        files: The config, and every file that a source matches.
        mark: A hash of those files' stamps, the round, the present week and the code.
    """

    files: list[LocalFile]
    mark: str

    def just_changed(self) -> list[LocalFile]:
        """The files that changed so recently that they could again, and keep their stamps."""
        return [file for file in self.files if file.stamp() is None]


def run_unless_unchanged(
    store: Store, round_id: str, run: Callable[[], list[RoundOutcome]]
) -> list[RoundOutcome]:
    """Calls `run`, which issues a round, unless it is sure to find every round unchanged."""
    # A process that has loaded the pipeline has little to save, and may hold other code than the
    # files now do.
    inputs = None if _PIPELINE in sys.modules else _look_at_inputs(store, round_id)
    if inputs is None:
        return run()
    if outcomes := _recall(store, inputs):
        return outcomes

    try:
        (store.cache / _NOTE_NAME).unlink(missing_ok=True)
        hashes = {file: file_hash(file.path) for file in inputs.just_changed()}
        removals = _count_removals(Ledger(store))
    except OSError:
        return run()
    with _noting_warnings() as warnings:
        outcomes = run()
    if warnings or not log.isEnabledFor(logging.WARNING):  # the next run must give them again
        return outcomes
    with suppress(OSError, LiftloopError), Ledger.writing(store) as ledger:
        inputs_held = (
            _look_at_inputs(store, round_id) == inputs
            and not inputs.just_changed()
            and all(file_hash(file.path) == before for file, before in hashes.items())
        )
        # After an expiry, the next run looks at other rounds than this one did.
        if inputs_held and _count_removals(ledger) == removals:
            _leave_note(ledger, round_id, inputs, outcomes)
    return outcomes


def _look_at_inputs(store: Store, round_id: str) -> _Inputs | None:
    """The inputs as they are now, or None if only a run can tell."""
    try:
        path = config_path(store.project)
        stamps = [stamp_of(path.stat())]  # before it is read, so that no edit goes unseen
        config = load_config(store.project)
        sections = sources(config).values()
        is_remote = any(each.query or each.path.startswith(S3_SCHEME) for each in sections)
        if is_remote or config.dask.address:
            return None
        found = [file for each in sections for file in find_files(each.path, store.project)]
        files = [file for file in found if isinstance(file, LocalFile)]
        stamps += [f"{file.name} {stamp_of(file.path.stat())}" for file in files]
        # `versions` covers the stages and their versions, but not their order.
        flows = [file_hash(module) for module in sorted(Path(__file__).parent.rglob("*.py"))]
    except (OSError, LiftloopError):
        return None
    this_week = round_of(date.today())  # by which ingest tells later rows from mistyped dates
    mark = digest([stamps, round_id, this_week, versions(), flows])
    return _Inputs([LocalFile(path.name, path), *files], mark)


def _recall(store: Store, inputs: _Inputs) -> list[RoundOutcome] | None:
    """What a run would return, if the note still holds."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        note = json.loads((store.cache / _NOTE_NAME).read_bytes())
        is_held_up = last_attempt(store) or unfinished_runs(store)
        if not is_held_up and note["mark"] == _mark(store, inputs, note["runs"]):
            return [RoundOutcome(week, run_id, "unchanged") for week, run_id in note["runs"]]
    return None


def _leave_note(
    ledger: Ledger, round_id: str, inputs: _Inputs, outcomes: list[RoundOutcome]
) -> None:
    """Notes a run's rounds, unless it restated later ones or another command has come between."""
    store = ledger.store
    runs = [[outcome.round_id, outcome.run_id] for outcome in outcomes]
    current = [[week, entry.run_id] for week, entry in ledger.current().items()]
    is_as_left = all(run in current for run in runs) and load_inventory(store, round_id)
    if is_as_left and outcomes[-1].round_id == round_id and not unfinished_erasure(ledger):
        note = {"mark": _mark(store, inputs, runs), "runs": runs}
        store.write_text(store.cache / _NOTE_NAME, json.dumps(note))


def _mark(store: Store, inputs: _Inputs, runs: list[list[str | None]]) -> str:
    """A hash of the inputs, the runs, and the stamps of the warehouse and of all but the cache."""
    paths = [store.project / WAREHOUSE_NAME, *store.project.glob(f"{UNFINISHED_PREFIX}*")]
    for entry in store.root.iterdir():
        if entry != store.cache:
            paths += entry.rglob("*") if entry.is_dir() else [entry]
    stamps = {str(path): stamp_of(path.stat()) for path in paths if path.is_file()}
    return digest([inputs.mark, runs, sorted(stamps.items())])


def _count_removals(ledger: Ledger) -> int:
    return len(ledger.chain) - len(ledger.entries)


@contextmanager
def _noting_warnings() -> Iterator[list[logging.LogRecord]]:
    """Gathers the warnings that are logged within the block. They are shown as ever."""
    warnings = []

    def note(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.WARNING:
            warnings.append(record)
        return True

    log.addFilter(note)
    try:
        yield warnings
    finally:
        log.removeFilter(note)
