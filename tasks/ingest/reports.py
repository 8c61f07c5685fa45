"""Finds one round's rows of a platform's report, and counts the rows of its files."""

from collections.abc import Iterator, Sequence
from datetime import date
from functools import partial

import pandas as pd
import pyarrow as pa

from liftloop.readers.digest import combine_digests, rows_digest
from liftloop.readers.reports.revisions import replaced_by
from liftloop.schemas.config import Config, sources
from liftloop.schemas.manifest import InputFile, SourceSlice, digest
from liftloop.schemas.rounds import round_of, shift_round
from liftloop.tasks.ingest.arrival import Arrival
from liftloop.tasks.ingest.cache import ParsedInput, parse
from liftloop.tasks.ingest.columns import aligned_requests
from liftloop.tasks.ingest.downloads import WHOLE_FILE, CutDownload, cut_downloads
from liftloop.tasks.ingest.known import KnownColumns
from liftloop.tasks.ingest.search import RoundSearch
from liftloop.warehouse.inventory import FileRows
from liftloop.warehouse.store import Store

_WEEKS_AHEAD = 26  # rows further in the future have a mistyped year, and show nothing


def ingest_report(
    name: str,
    config: Config,
    round_id: str,
    store: Store,
    known: KnownColumns,
    campaigns: list[str],
) -> Arrival:
    """Does for a platform what `reading.ingest` does for other sources.

    Args:
        name: The source.
        config: The project's config.
        round_id: The round.
        store: Gains the rows, and caches what was parsed.
        known: The columns of earlier rounds.
        campaigns: The ids that [campaigns] lists.
    """
    search = RoundSearch(name, config, round_id, store)
    files = _parse_all(search, store)
    case_sensitive = sources(config)[name].case_sensitive
    requests = aligned_requests(search.request, files, known, campaigns, case_sensitive)
    files = [
        file if request == search.request else parse(file.input, request, store, WHOLE_FILE)
        for file, request in zip(files, requests, strict=True)
    ]
    cuts = cut_downloads(files, name, config.project, store)
    found = []
    for file in files:
        if cut := cuts.get(file.input.name):
            rows = cut.rows_of(round_id)
            record = InputFile(
                path=file.input.name,
                sha256=file.sha256,
                bytes=file.size,
                rows=len(cut.rows),
                rows_in_round=len(rows),
            )
            found.append((record, rows))

    horizon = max(shift_round(round_id, _WEEKS_AHEAD), round_of(date.today()))
    has_later_rows = any(
        round_id < later <= horizon for cut in cuts.values() for later in cut.rounds.unique()
    )
    first_day = config.project.first_day(round_id)
    next_week = config.project.first_day(round_id, weeks_later=1)
    spans = [cut.download.span for cut in cuts.values()]
    return Arrival(
        slice=_source_slice(found, store),
        paths=frozenset(source.name for source in search.inputs),
        is_dated=True,
        has_later_rows=has_later_rows or search.query_has_later_rows(),
        is_covered=any(span.first < next_week and span.last >= first_day for span in spans),
        with_stored_rows=partial(_with_stored_rows, found, list(cuts.values()), store),
    )


def count_report_files(name: str, config: Config, store: Store, last: str) -> Iterator[FileRows]:
    """Counts the rows of a platform's files against the rounds up to `last`."""
    files = _parse_all(RoundSearch(name, config, last, store), store)
    cuts = cut_downloads(files, name, config.project, store)
    for file in files:
        path = file.input.name
        cut = cuts.get(path)
        rounds = list(cut.rounds) if cut else []
        before = sum(week < config.project.start for week in rounds)
        after = sum(week > last for week in rounds)
        notices = list(file.cut.notices)
        if cut and (replaced := len(cut.download.rows) - len(rounds)):
            notices.append(f"{path}: a later download replaces {replaced:,} row(s).")
        yield FileRows(
            source=name,
            file=path,
            before=before,
            within=file.cut.rows - before - after,
            after=after,
            left_out=file.cut.rows - len(rounds),
            first=min(rounds, default=None),
            last=max(rounds, default=None),
            notices=notices,
        )


def _parse_all(search: RoundSearch, store: Store) -> list[ParsedInput]:
    return [parse(source, search.request, store, WHOLE_FILE) for source in search.inputs]


def _source_slice(found: Sequence[tuple[InputFile, pa.Table]], store: Store) -> SourceSlice:
    """Stores some files' rows of one round."""
    found = [(file, rows.combine_chunks()) for file, rows in found if len(rows)]
    if not found:
        return SourceSlice()
    row_count = sum(len(rows) for _, rows in found)
    return SourceSlice(
        files=[file for file, _ in found],
        parts=[store.put(rows) for _, rows in found],
        digest=digest([row_count, combine_digests([rows_digest(rows) for _, rows in found])]),
    )


def _with_stored_rows(
    found: list[tuple[InputFile, pa.Table]],
    cuts: list[CutDownload],
    store: Store,
    stored: SourceSlice,
) -> SourceSlice | None:
    """A round's rows together with those stored before of days that no download has any more.

    A file of the last 30 days that is overwritten each week so loses nothing, and still revises
    the days that it has. Gives None if there are no such rows.
    """
    kept = []
    for file, part in zip(stored.files, stored.parts, strict=True):
        if any(file.sha256 == new.sha256 for new, _ in found):
            continue
        table = store.get(part)
        rows = table.to_pandas(date_as_object=False)
        is_gone = pd.Series(True, rows.index)
        for cut in cuts:
            is_overwritten = cut.download.name == file.path
            is_gone &= ~(
                cut.download.covers(rows) if is_overwritten else replaced_by(rows, cut.download)
            )
        is_whole = rows[["campaign_id", "first_day", "last_day"]].notna().all(axis="columns")
        if (is_gone & is_whole).any():
            record = file.model_copy(update={"rows_in_round": int(is_gone.sum())})
            kept.append((record, table.filter(is_gone.to_numpy())))
    return _source_slice([*kept, *found], store) if kept else None
