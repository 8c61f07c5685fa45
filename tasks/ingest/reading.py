"""Finds one round's rows of one source, and has them in the store."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from liftloop.readers.digest import combine_digests
from liftloop.readers.request import Request, is_campaign
from liftloop.readers.slices import SliceRange
from liftloop.schemas.config import Config, sources
from liftloop.schemas.config.root import platforms
from liftloop.schemas.manifest import Artifact, InputFile, Manifest, SourceSlice, digest
from liftloop.tasks.engine.fanout import Mapper
from liftloop.tasks.ingest.archived import with_carried_rows
from liftloop.tasks.ingest.arrival import Arrival
from liftloop.tasks.ingest.cache import ParsedInput
from liftloop.tasks.ingest.columns import aligned_requests
from liftloop.tasks.ingest.known import KnownColumns, campaign_ids, recall_columns
from liftloop.tasks.ingest.late import current_search
from liftloop.tasks.ingest.reports import ingest_report
from liftloop.tasks.ingest.request import request_for
from liftloop.tasks.ingest.search import RoundSearch
from liftloop.warehouse.store import Store

# How many rounds with rows are searched for the type of a covariate that has been empty.
_ROUNDS_RECALLED = 8


class _StoredRows(NamedTuple):
    round_id: str
    parts: Sequence[Artifact]


def ingest(
    name: str,
    config: Config,
    round_id: str,
    store: Store,
    earlier: Sequence[Manifest] = (),
    mapper: Mapper = map,
) -> Arrival:
    """Finds the rows of a source that belong to a round, and stores them.

    Args:
        name: The source, as `sources(config)` names it.
        config: The project's config.
        round_id: The round.
        store: Gains the rows, and caches what was parsed.
        earlier: The runs that the round builds on, oldest first. Their columns decide the types
            and spellings of this round's.
        mapper: Shares out the parsing of files that are new.

    Returns:
        What was found. No file, or no rows, gives an empty slice.
    """
    campaign_list = partial(_campaign_list, name, config, round_id, store, earlier)
    late_rows = current_search()
    if late_rows and (stored := late_rows.stand_in(name, round_id, campaign_list)):
        return stored
    if name in platforms(config):
        known = _known_columns(name, config, round_id, store, earlier)
        listed = campaign_list()
        campaigns = campaign_ids(listed, store) if listed else []
        return ingest_report(name, config, round_id, store, known, campaigns)
    search = RoundSearch(name, config, round_id, store)
    files = search.parse_inputs(mapper)
    if files:
        known = _known_columns(name, config, round_id, store, earlier)
        listed = campaign_list()
        campaigns = campaign_ids(listed, store) if listed else []
        requests = aligned_requests(
            search.request, files, known, campaigns, sources(config)[name].case_sensitive
        )
        for index, request in enumerate(requests):
            if request != search.request:
                files[index] = search.parse_again(files[index], request)
    has_only_history = name == "events" and not any(round_id in file.cut.slices for file in files)
    has_own_rows = bool(files) and not has_only_history
    has_later_rows = search.saw_later_rows or (not has_own_rows and search.query_has_later_rows())
    arrival = Arrival(
        slice=_source_slice(files, search.wanted),
        paths=frozenset(source.name for source in search.inputs),
        is_dated=search.is_dated,
        has_later_rows=has_later_rows,
        has_only_history=bool(files) and has_only_history,
        archived=tuple(source.name for source in search.archived),
    )
    return with_carried_rows(name, config, arrival, search, earlier, store)


def _source_slice(files: list[ParsedInput], wanted: SliceRange) -> SourceSlice:
    """The files' slices that one round takes, as a manifest records them."""
    input_files = []
    parts = []
    digests = []
    for file in files:
        slices = wanted.pick(file.cut.slices)
        if not slices:
            continue  # It changed before it was parsed a second time.
        input_files.append(
            InputFile(
                path=file.input.name,
                sha256=file.sha256,
                bytes=file.size,
                rows=file.cut.rows,
                rows_in_round=sum(rows.rows for rows in slices),
            )
        )
        parts += file.parts(wanted)
        digests += [rows.digest for rows in slices]
    if not input_files:
        return SourceSlice()
    row_count = sum(file.rows_in_round for file in input_files)
    return SourceSlice(
        files=input_files,
        parts=parts,
        digest=slice_digest(parts, digests),
        forgotten=row_count - sum(part.rows for part in parts),
    )


def slice_digest(parts: Sequence[Artifact], digests: list[int]) -> str:
    """The `digest` of a `SourceSlice` with these parts, whose rows have these digests."""
    row_count = sum(part.rows for part in parts)
    return digest([row_count, combine_digests(digests)]) if row_count else ""


def _known_columns(
    name: str, config: Config, round_id: str, store: Store, earlier: Sequence[Manifest]
) -> KnownColumns:
    """What earlier rounds made of the source's columns, the newest taking precedence.

    The audience follows the experiments, this round's included, since their models score it.
    """
    newest_first = []
    if name == "audience" and config.experiments and config.experiments.covariates:
        name = "experiments"
        arrival = ingest(name, config, round_id, store, earlier)
        newest_first.append(_StoredRows(round_id=round_id, parts=arrival.slice.parts))
    newest_first += [
        _StoredRows(run.round_id, [part for part in run.sources[name].parts if part.rows])
        for run in reversed(earlier)
        if name in run.sources
    ]
    with_rows = [stored for stored in newest_first if stored.parts]

    fields = request_for(name, config).fields
    covariates = {field.role for field in fields if field.kind == "covariate"}
    known = KnownColumns()
    for stored in with_rows[:_ROUNDS_RECALLED]:
        older = recall_columns(stored.parts, f"[{name}] in {stored.round_id}", store)
        known = known.filled_from(older)
        if covariates.issubset(known.types):
            break
    return known


def _names_campaigns(request: Request) -> bool:
    """Whether a source names campaigns, in its cells or in its header."""
    return any(field.is_family or is_campaign(field.role) for field in request.fields)


def _campaign_list(
    name: str, config: Config, round_id: str, store: Store, earlier: Sequence[Manifest]
) -> SourceSlice | None:
    """The rows of [campaigns], if the project has them and the source takes their spellings."""
    if name == "campaigns" or not config.campaigns:
        return None
    if not _names_campaigns(request_for(name, config)):
        return None
    return ingest("campaigns", config, round_id, store, earlier).slice
