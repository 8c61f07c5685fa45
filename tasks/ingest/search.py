"""Searches a source's inputs for the rows of one round."""

import logging
import math
from contextlib import suppress
from dataclasses import replace
from datetime import date, timedelta

from liftloop.errors import LiftloopError
from liftloop.readers.locations.inputs import Input
from liftloop.readers.locations.locate import find_files
from liftloop.readers.locations.once import once
from liftloop.readers.locations.paths import ROUND_PLACEHOLDER, partitions_of, round_in_name
from liftloop.readers.locations.s3 import ArchivedError, S3Object
from liftloop.readers.locations.sql import Query
from liftloop.readers.names import fold_name
from liftloop.readers.request import Request
from liftloop.readers.slices import UNDATED, CutFile, SliceRange
from liftloop.schemas.config import Config, sources
from liftloop.schemas.rounds import round_of, shift_round
from liftloop.tasks.engine.fanout import Mapper
from liftloop.tasks.ingest.arrival import standing_sources
from liftloop.tasks.ingest.cache import ParsedInput, parse, parse_ahead
from liftloop.tasks.ingest.objects import current_note, last_note, note_object
from liftloop.tasks.ingest.request import request_for
from liftloop.warehouse.store import Store

log = logging.getLogger("liftloop")

# A mistyped year must not pass for a sign that the round's own rows have all arrived. So rows do
# not count as later ones if they are in the future and more than this many weeks after the round.
_CREDIBLE_WEEKS_AHEAD = 26
_EARLIEST_ROUND = "1900-W01"


class RoundSearch:
    """A search of the source `name` for the rows of one round.

    Attributes:
        request: What is read from each input.
        inputs: Every input that the source matches, whatever its rounds.
        wanted: The slices of each parsed input that the round takes.
        is_dated: Whether rows are cut into rounds.
        saw_later_rows: Whether the search has come across an input with rows of a later round.
        archived: The objects that may hold rows of the round, and cannot be read.
    """

    def __init__(self, name: str, config: Config, round_id: str, store: Store) -> None:
        section = sources(config)[name]
        self.request = request_for(name, config)
        first_round = first_round_taken(name, config, round_id)
        self.wanted = SliceRange(first_round, round_id)
        if not self.request.date_column:
            self.wanted = SliceRange(UNDATED, UNDATED)
        self.saw_later_rows = False
        self.archived: list[S3Object] = []
        self._round_id = round_id
        self._first_day = config.project.first_day(first_round)
        self._store = store
        self._pattern = section.path
        self._is_standing = name in standing_sources(config)
        self._is_first_round = round_id == config.project.start
        self._last_credible_round = max(
            shift_round(round_id, _CREDIBLE_WEEKS_AHEAD), round_of(date.today())
        )

        self._query: Query | None = None
        self.inputs: list[Input]
        if section.query and section.url:
            self._query = Query(
                url=section.url,
                sql=section.query,
                round_id=round_id,
                first_day=self._first_day,
                takes_undated=self._is_first_round,
                request=self.request,
                project=store.project,
            )
            self.inputs = [self._query]
            names_rounds = self._query.has_round_parameters
        else:
            self.inputs = find_files(section.path, store.project)
            names_rounds = ROUND_PLACEHOLDER in section.path
        self.is_dated = not self._is_standing and (bool(self.request.date_column) or names_rounds)

    def parse_inputs(self, mapper: Mapper) -> list[ParsedInput]:
        """Parses the inputs that may hold rows of the round, and returns those that do."""
        candidates = self._candidates()
        parse_ahead(candidates, self.request, self._store, mapper)
        with_rows = []
        for source in candidates:
            try:
                parsed = self._parse(source)
            except LiftloopError as error:
                # A later week's file is read only for late rows, and may be in mid-upload.
                if self.round_in_name(source) <= self._round_id:
                    raise
                log.warning("Not searched for late rows of %s: %s", self._round_id, error)
                continue
            if parsed and self._has_wanted_rows(parsed.cut):
                with_rows.append(parsed)
        return with_rows

    def parse_again(self, file: ParsedInput, request: Request) -> ParsedInput:
        """Parses an input with another request. One that has been archived gives no rows."""
        try:
            return parse(file.input, request, self._store, self.wanted)
        except ArchivedError:
            assert isinstance(file.input, S3Object)
            self._set_aside(file.input)
            return replace(file, cut=CutFile())

    def query_has_later_rows(self) -> bool:
        """Asks the database whether it has rows of a later round. False for files."""
        return self.is_dated and self._query is not None and self._query.has_later_rows()

    def round_in_name(self, source: Input) -> str:
        """The round that an input is named after, or "", which sorts before every round."""
        return round_in_name(self._pattern, source.name) or ""

    def rounds_by_name(self, source: Input) -> set[str]:
        """The only rounds that would open an input, going by its path. Empty if any would."""
        date_column = self.request.date_column
        if date_column and not (self._is_standing and ROUND_PLACEHOLDER in self._pattern):
            return _rounds_near_partition(source, date_column, self.request.first_weekday)
        return {self.round_in_name(source)} - {""}

    def _set_aside(self, source: S3Object) -> None:
        """Goes on without an archived object, and lists it if the round may need its rows."""
        once(
            ("archived", self.request.section),
            lambda: log.warning(
                f"[{self.request.section}] has archived objects, such as {source.name}. They are "
                "not read, and rounds that have their rows keep all their stored rows of this "
                "source. To restate those, restore the objects and run `liftloop backfill`."
            ),
        )
        if note := last_note(source, self.request, self._store):
            may_be_needed = self._has_wanted_rows(note.cut)
        elif self.request.date_column:
            named = self.round_in_name(source)
            is_named_earlier = bool(named) and shift_round(named, 1) < self.wanted.first
            is_written_earlier = source.written < self._first_day - timedelta(days=1)
            may_be_needed = not (is_named_earlier or is_written_earlier)
        else:
            may_be_needed = True
        if may_be_needed:
            self.archived.append(source)

    def _parse(self, source: Input) -> ParsedInput | None:
        """Parses an input, unless it is an object that is archived or known to be of no use."""
        if not isinstance(source, S3Object):
            return parse(source, self.request, self._store, self.wanted)
        note = current_note(source, self.request, self._store)
        if note and not self._has_wanted_rows(note.cut):
            return None
        try:
            parsed = parse(source, self.request, self._store, self.wanted)
        except ArchivedError:
            self._set_aside(source)
            return None
        note_object(source, parsed, self.request, self._store)
        return parsed

    def _has_wanted_rows(self, cut: CutFile) -> bool:
        """Whether an input has rows for the round. Any later ones are taken note of."""
        if any(self._is_later_round(slice_name) for slice_name in cut.slices):
            self.saw_later_rows = True
        return bool(self.wanted.pick(cut.slices))

    def _is_later_round(self, slice_name: str) -> bool:
        return slice_name != UNDATED and self._round_id < slice_name <= self._last_credible_round

    def _candidates(self) -> list[Input]:
        """The inputs whose names do not rule out rows of the round."""
        if self._is_standing and ROUND_PLACEHOLDER in self._pattern:
            return self._candidates_by_name()
        if date_column := self.request.date_column:
            return self._candidates_by_partition(date_column)
        if ROUND_PLACEHOLDER in self._pattern:
            return self._candidates_by_name()
        # Rows that nothing dates belong to the first round, unless they hold for every round.
        if self._is_standing or self.is_dated or self._is_first_round:
            return self.inputs
        return []

    def _candidates_by_partition(self, date_column: str) -> list[Input]:
        """The inputs, less those in a folder such as `day=2026-01-05` that is far from the round.

        A day on either side is allowed, since the folders may follow another time zone.
        """
        candidates = []
        for source in self.inputs:
            rounds = _rounds_near_partition(source, date_column, self.request.first_weekday)
            if not rounds or any(self.wanted.first <= near <= self.wanted.last for near in rounds):
                candidates.append(source)
            elif min(rounds) > self._round_id:
                self.saw_later_rows = True
        return candidates

    def _candidates_by_name(self) -> list[Input]:
        """The inputs named after the round. A standing source takes its latest ones so far."""
        named_rounds = [self.round_in_name(source) for source in self.inputs]
        self.saw_later_rows = any(named > self._round_id for named in named_rounds)
        wanted: str | None = self._round_id
        if self._is_standing:
            wanted = max((named for named in named_rounds if named <= self._round_id), default=None)
        return [
            source
            for source, named in zip(self.inputs, named_rounds, strict=True)
            if named == wanted
        ]


def first_round_taken(name: str, config: Config, round_id: str) -> str:
    """The earliest week whose rows of a source the round takes. For most sources that is its own.

    Every round takes the units known so far, and the first takes the events of its lookback
    and the studies that ended before it.
    """
    if name == "units" and config.units and config.units.date:
        return _EARLIEST_ROUND
    has_totals = name == "estimates" and config.estimates and config.estimates.in_totals
    if has_totals and round_id == config.project.start:
        return _EARLIEST_ROUND
    if name == "events" and config.events and round_id == config.project.start:
        return shift_round(round_id, -math.ceil(config.events.lookback_days / 7))
    return round_id


def _rounds_near_partition(source: Input, date_column: str, first_weekday: int) -> set[str]:
    """The rounds within a day of the date that an input's folder gives; none if it gives none."""
    one_day = timedelta(days=1)
    for key, value in partitions_of(source.name).items():
        if fold_name(key) == fold_name(date_column):
            with suppress(ValueError, OverflowError):
                day = date.fromisoformat(value)
                return {round_of(near, first_weekday) for near in (day - one_day, day + one_day)}
    return set()
