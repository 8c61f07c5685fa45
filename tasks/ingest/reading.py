"""Finds one round's rows of one source, and has them in the store."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import date, timedelta

from liftloop.errors import LiftloopError
from liftloop.readers.digest import combine
from liftloop.readers.locations.locate import ROUND, Input, find_files, partitions_of, round_in_name
from liftloop.readers.locations.sql import Query
from liftloop.readers.request import Request, fold, is_campaign
from liftloop.readers.slices import UNDATED
from liftloop.schemas.config import Config, sources
from liftloop.schemas.manifest import InputFile, Manifest, SourceSlice, digest
from liftloop.schemas.rounds import round_of, shift_round
from liftloop.tasks.engine.fanout import Mapper
from liftloop.tasks.ingest.arrival import Arrival
from liftloop.tasks.ingest.cache import Parsed, parse, parse_ahead
from liftloop.tasks.ingest.columns import Known, align, recall, request_for
from liftloop.warehouse.store import Store

log = logging.getLogger("liftloop")

_STANDING = ("campaigns", "audience")
_ROUNDS_RECALLED = (
    8  # how many rounds with rows are searched for the type of a covariate that has been empty
)


def ingest(
    name: str,
    config: Config,
    round_id: str,
    store: Store,
    earlier: Sequence[Manifest] = (),
    mapper: Mapper = map,
) -> Arrival:
    """The rows of source `name` that belong to a round. No file, or no rows, gives an empty slice.

    `earlier` holds the runs that the round builds on. Their columns settle the types and spellings of this round's.
    `mapper` shares out the parsing of files that are new.
    """
    reading = _Reading(name, config, round_id, store)
    files = [file for file in reading.parse_all(mapper) if reading.label in file.cut.slices]
    if files:
        known = _known_columns(name, config, round_id, store, earlier)
        names_campaigns = any(
            wanted.is_family or is_campaign(wanted.role) for wanted in reading.request.fields
        )
        campaigns = (
            _campaign_ids(config, round_id, store)
            if names_campaigns and name != "campaigns"
            else []
        )
        requests = align(
            reading.request, files, known, campaigns, sources(config)[name].case_sensitive
        )
        files = [
            file if request == reading.request else parse(file.input, request, store, reading.label)
            for file, request in zip(files, requests, strict=True)
        ]
    later = reading.later or (not files and reading.query_has_later_rows())
    return Arrival(
        _slice(files, reading.label),
        frozenset(file.name for file in reading.inputs),
        reading.dated,
        later,
    )


class _Reading:
    """Which of a source's inputs can hold rows of a round.

    Attributes:
        label: The slice of each parsed input that is the round's.
        dated: Whether rows are cut into rounds.
        later: Whether an input with rows of a later round has been seen.
    """

    def __init__(self, name: str, config: Config, round_id: str, store: Store) -> None:
        section = sources(config)[name]
        self.round_id, self.store, self.pattern = round_id, store, section.path
        self.request: Request = request_for(name, config)
        self.standing, self.is_first = name in _STANDING, round_id == config.project.start
        self.date_column = next(
            (wanted.name for wanted in self.request.fields if wanted.role == "date"), None
        )
        self.label = round_id if self.date_column else UNDATED
        self.later = False
        # A mistyped year must not pass for a sign that the round's own rows have all arrived.
        self._horizon = max(shift_round(round_id, 26), round_of(date.today()))
        self.query: Query | None = None
        if section.query and section.url:
            self.query = Query(
                section.url, section.query, round_id, self.is_first, self.request, store.project
            )
        self.inputs: list[Input] = (
            [self.query] if self.query else find_files(section.path, store.project)
        )
        by_name = self.query.names_its_round if self.query else ROUND in section.path
        self.dated = not self.standing and bool(self.date_column or by_name)

    def parse_all(self, mapper: Mapper) -> Iterator[Parsed]:
        candidates = self._candidates()
        parse_ahead(candidates, self.request, self.store, mapper)
        for source in candidates:
            try:
                parsed = parse(source, self.request, self.store, self.label)
            except LiftloopError as error:
                # A later week's file is read only for late rows, and may be in the middle of its upload.
                if (self._named_round(source) or "") <= self.round_id:
                    raise
                log.warning("Not searched for late rows of %s: %s", self.round_id, error)
                continue
            self.later |= any(
                label != UNDATED and self.round_id < label <= self._horizon
                for label in parsed.cut.slices
            )
            yield parsed

    def query_has_later_rows(self) -> bool:
        return self.dated and self.query is not None and self.query.has_later_rows()

    def _named_round(self, source: Input) -> str | None:
        return round_in_name(self.pattern, source.name)

    def _candidates(self) -> list[Input]:
        if self.date_column:
            return [
                source for source in self.inputs if self._may_hold_round(source, self.date_column)
            ]
        if ROUND not in self.pattern:
            return self.inputs if self.standing or self.dated or self.is_first else []
        rounds = [self._named_round(source) or "" for source in self.inputs]
        self.later = any(named > self.round_id for named in rounds)
        so_far = [named for named in rounds if named <= self.round_id]
        wanted = max(so_far, default=None) if self.standing else self.round_id
        return [
            source for source, named in zip(self.inputs, rounds, strict=True) if named == wanted
        ]

    def _may_hold_round(self, source: Input, date_column: str) -> bool:
        """False for a file in a folder such as `day=2026-01-05` that is not within a day of the round."""
        for key, value in partitions_of(source.name).items():
            with suppress(ValueError, OverflowError):
                if fold(key) == fold(date_column):
                    day = date.fromisoformat(value)
                    first, last = (round_of(day + timedelta(days=shift)) for shift in (-1, 1))
                    self.later |= first > self.round_id
                    return first <= self.round_id <= last
        return True


def _slice(files: list[Parsed], label: str) -> SourceSlice:
    pieces = [(file, file.cut.slices[label]) for file in files if label in file.cut.slices]
    if not pieces:
        return SourceSlice()
    return SourceSlice(
        files=[
            InputFile(
                path=file.input.name,
                sha256=file.sha256,
                bytes=file.bytes,
                rows=file.cut.rows,
                rows_in_round=piece.rows,
            )
            for file, piece in pieces
        ],
        parts=[part for file, _ in pieces for part in file.parts(label)],
        digest=digest(
            [sum(piece.rows for _, piece in pieces), combine([piece.digest for _, piece in pieces])]
        ),
    )


def _known_columns(
    name: str, config: Config, round_id: str, store: Store, earlier: Sequence[Manifest]
) -> Known:
    """What earlier rounds made of the source's columns. The audience follows the experiments, whose models score it."""
    slices = []
    if name == "audience" and config.experiments and config.experiments.covariates:
        name = "experiments"
        slices = [(round_id, ingest(name, config, round_id, store, earlier).slice.parts)]
    slices += [
        (run.round_id, run.sources[name].parts) for run in reversed(earlier) if name in run.sources
    ]
    wanted = {field.role for field in request_for(name, config).fields if field.kind == "covariate"}
    known = Known()
    for seen_in, parts in [entry for entry in slices if entry[1]][:_ROUNDS_RECALLED]:
        older = recall(parts, f"[{name}] in {seen_in}", store)
        known = Known(older.types | known.types, older.labels | known.labels)
        if wanted <= known.types.keys():
            break
    return known


def _campaign_ids(config: Config, round_id: str, store: Store) -> list[str]:
    parts = ingest("campaigns", config, round_id, store).slice.parts if config.campaigns else []
    return [
        found
        for part in parts
        for found in store.get(part, ["campaign_id"])[0].drop_null().to_pylist()
    ]
