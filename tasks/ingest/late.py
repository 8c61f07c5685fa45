"""Bounds how far back a run looks for late rows in queries and in S3.

Beyond the bound, a round's stored rows stand in for the source's, but only while they would be
read in the same way today. Local files cost nothing to look at, and are never left out.
"""

import logging
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace

from liftloop.errors import LiftloopError
from liftloop.readers.cells.spellings import usual_spellings
from liftloop.readers.locations.once import fetching_once
from liftloop.readers.locations.paths import ROUND_PLACEHOLDER
from liftloop.readers.locations.s3 import S3_SCHEME, S3Object
from liftloop.readers.locations.sql_text import split_at_parameters
from liftloop.schemas.config import Config, sources
from liftloop.schemas.config.root import platforms
from liftloop.schemas.manifest import SourceSlice, digest
from liftloop.schemas.rounds import shift_round
from liftloop.tasks.ingest.arrival import Arrival, RoundInputs, standing_sources
from liftloop.tasks.ingest.known import campaign_ids
from liftloop.tasks.ingest.objects import current_note, reading_digest
from liftloop.tasks.ingest.request import request_for
from liftloop.tasks.ingest.search import RoundSearch, first_round_taken
from liftloop.warehouse.ledger import Ledger
from liftloop.warehouse.looks import (
    Look,
    describe_not_looked_at,
    load_looks,
    not_looked_at,
    save_looks,
)

log = logging.getLogger("liftloop")


class LateRows:
    """One command's search for late rows.

    Args:
        config: The project's settings.
        ledger: The project's runs.
        last: The last round that was asked for.
        is_bounded: Whether `[schedule] late_weeks` applies.
    """

    def __init__(self, config: Config, ledger: Ledger, last: str, is_bounded: bool) -> None:
        self._config = config
        self._ledger = ledger
        self._last = last
        self._first_looked_at = config.project.start
        weeks = config.schedule.late_weeks
        if is_bounded and weeks is not None and ledger.entries:
            # Counting from the first missing round gives each its looks, even after a long pause.
            next_round = min(last, shift_round(max(ledger.current()), 1))
            self._first_looked_at = max(config.project.start, shift_round(next_round, -weeks))
        stored_looks = load_looks(ledger.store)
        self._looks = {name: stored_looks.get(name, {}) for name in _costly_sources(config)}
        self._first_visited: str | None = None
        self._skipped: set[tuple[str, str]] = set()
        self._unfinished_rounds: set[str] = set()

    def stand_in(
        self, name: str, round_id: str, campaigns: Callable[[], SourceSlice | None]
    ) -> Arrival | None:
        """What a source last gave a round, or None if it must be read.

        Args:
            name: The source.
            round_id: The round.
            campaigns: Gives the list whose spellings the source's campaigns take, if there is one.
        """
        look = self._looks.get(name, {}).get(round_id)
        if look is None or round_id >= self._first_looked_at:
            return None
        stored = self._stored(name, round_id)
        digests = self._ledger.removals.digests_before_erasures(stored.digest)
        if look.mark not in [self._mark(name, round_id, rows) for rows in digests]:
            return None
        if stored.rows and self._respells(campaigns(), self._stored("campaigns", round_id)):
            return None
        self._skipped.add((name, round_id))
        self._unfinished_rounds.add(round_id)
        return Arrival(
            slice=stored,
            paths=frozenset(file.path for file in stored.files),
            # Together, these two make the round as empty as it was.
            is_dated=look.is_empty,
            has_only_history=look.is_empty,
            has_later_rows=True,
        )

    def note(self, round_id: str, inputs: RoundInputs) -> None:
        """Notes the rows that a round goes on."""
        self._first_visited = self._first_visited or round_id
        self._unfinished_rounds.discard(round_id)
        for name in self._looks.keys() & inputs.slices.keys():
            self._looks[name][round_id] = Look(
                mark=self._mark(name, round_id, inputs.slices[name].digest),
                is_empty=name in inputs.empty,
                was_skipped=(name, round_id) in self._skipped,
            )

    def rounds_to_work_ahead(self, rounds: Sequence[str]) -> list[str]:
        """The rounds that a cluster's workers may read too, without fetching anything again."""
        if any(section.query for section in sources(self._config).values()):
            return []
        return [week for week in rounds if not self._looks or week >= self._first_looked_at]

    def finish(self) -> None:
        """Keeps the notes, and says which weeks were left out."""
        for name, by_round in self._looks.items():
            # What lies before the start of the walk is not looked at by any command.
            for round_id in [week for week in by_round if week < (self._first_visited or "")]:
                del by_round[round_id]
            for round_id in self._changed_rounds(name):
                by_round[round_id] = replace(by_round[round_id], has_changed=True)
        save_looks(self._ledger.store, self._looks)
        for line in describe_not_looked_at(not_looked_at(self._ledger.store)):
            log.warning(line)

    def give_up(self) -> None:
        """Keeps the notes of a command that was held up. What it stopped at is read next time."""
        for by_round in self._looks.values():
            for round_id in self._unfinished_rounds:
                by_round.pop(round_id, None)
        save_looks(self._ledger.store, self._looks)

    def _stored(self, name: str, round_id: str) -> SourceSlice:
        """A round's stored rows of a source. A week that was passed over has none."""
        run = self._ledger.latest(round_id)
        return run.sources.get(name, SourceSlice()) if run else SourceSlice()

    def _mark(self, name: str, round_id: str, rows_digest: str) -> str:
        config = self._config
        section = sources(config)[name]
        origin = [section.path, section.query, section.url]
        weeks = [config.project.start, first_round_taken(name, config, round_id)]
        spelling = [section.case_sensitive, config.campaigns is not None]
        reading = reading_digest(request_for(name, config))
        return digest([origin, weeks, spelling, reading, rows_digest])

    def _respells(self, listed: SourceSlice | None, before: SourceSlice) -> bool:
        """Whether the list of campaigns now has another spelling for one that it had before."""
        if listed is None or listed.digest == before.digest:
            return False
        ids = campaign_ids(listed, self._ledger.store)
        gone = set(campaign_ids(before, self._ledger.store)).difference(ids)
        return bool(usual_spellings(Counter(gone), ids))

    def _changed_rounds(self, name: str) -> set[str]:
        """The skipped rounds for which the listing of S3 and the objects read show other rows."""
        skipped = {week for week, look in self._looks[name].items() if look.was_skipped}
        if not skipped or sources(self._config)[name].query:
            return set()
        store = self._ledger.store
        search = RoundSearch(name, self._config, self._last, store)
        changed: set[str] = set()
        rows: Counter[str] = Counter()
        for source in search.inputs:
            assert isinstance(source, S3Object)
            if note := current_note(source, search.request, store):
                rows.update(note.rows)
            else:
                changed |= search.rounds_by_name(source)
        changed |= {week for week in skipped if rows[week] > self._stored(name, week).rows}
        return changed & skipped


_current: ContextVar[LateRows | None] = ContextVar("late_rows", default=None)


@contextmanager
def searching_late_rows(
    config: Config, ledger: Ledger, last: str, is_bounded: bool
) -> Iterator[LateRows]:
    """Within the block, ingest keeps to the bound, and fetches nothing twice. See `LateRows`."""
    late_rows = LateRows(config, ledger, last, is_bounded)
    token = _current.set(late_rows)
    try:
        with fetching_once(ledger.store.temporary):
            try:
                yield late_rows
            except LiftloopError:
                late_rows.give_up()
                raise
            late_rows.finish()
    finally:
        _current.reset(token)


def current_search() -> LateRows | None:
    """The search of the command that is running, if it has one."""
    return _current.get()


def _costly_sources(config: Config) -> list[str]:
    """The sources for which each further round means a further query or download."""
    costly = []
    for name, section in sources(config).items():
        differs_by_round = (
            name not in standing_sources(config)
            or request_for(name, config).date_column
            or ROUND_PLACEHOLDER in section.path
            or len(split_at_parameters(section.query or "")) > 1
        )
        # A platform's downloads revise each other, so all of them are always read.
        is_in_s3 = section.path.startswith(S3_SCHEME) and name not in platforms(config)
        is_remote = section.query or is_in_s3
        if is_remote and differs_by_round and name != "audience":  # only issuing reads that
            costly.append(name)
    return costly
