"""Counts the rows of every file that a source matches, also those that no round takes."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from liftloop.errors import LiftloopError
from liftloop.readers.limits import MEGABYTE
from liftloop.readers.locations.inputs import Input, LocalFile
from liftloop.readers.locations.s3 import S3Object
from liftloop.readers.slices import UNDATED, CutFile, SliceRange
from liftloop.schemas.config import Config, sources
from liftloop.schemas.config.root import platforms
from liftloop.tasks.ingest.arrival import standing_sources
from liftloop.tasks.ingest.cache import cached_cut, parse
from liftloop.tasks.ingest.objects import current_note
from liftloop.tasks.ingest.reports import count_report_files
from liftloop.tasks.ingest.search import RoundSearch, first_round_taken
from liftloop.warehouse.inventory import FileRows, Inventory, sum_counts
from liftloop.warehouse.store import Store

# Of a source's files that are named after other weeks, local ones are counted up to this size.
_MOST_BYTES_OPENED = 64 * MEGABYTE
_NO_SLICES = SliceRange("", "")


def take_inventory(
    config: Config, store: Store, last: str, row_counts: Iterable[Mapping[str, Any]], closed: str
) -> Inventory:
    """Counts the files against the rounds up to `last`, which have just read them.

    Args:
        config: The project's settings.
        store: Has what was parsed in its cache.
        last: The last round.
        row_counts: Those rounds' rows of the table `row_counts`, oldest first.
        closed: The last round that is closed, or "".
    """
    counts = sum_counts(row_counts, standing_sources(config))
    files = [
        file
        for name, section in sources(config).items()
        if section.path and (name != "audience" or name in counts)
        for file in _count_files(name, config, store, last)
    ]
    project = config.project
    stops_at_end = last == project.end
    return Inventory(project.start, last, project.timezone, stops_at_end, files, counts, closed)


def _count_files(name: str, config: Config, store: Store, last: str) -> Iterator[FileRows]:
    if name in platforms(config):
        yield from count_report_files(name, config, store, last)
        return
    search = RoundSearch(name, config, last, store)
    is_standing = name in standing_sources(config)
    taken = SliceRange(first_round_taken(name, config, config.project.start), last)
    if is_standing and (
        in_use := [named for named in map(search.round_in_name, search.inputs) if named <= last]
    ):
        taken = SliceRange(max(in_use), last)  # earlier versions have been replaced
    spare_bytes = _MOST_BYTES_OPENED
    for source in search.inputs:
        named = search.rounds_by_name(source)
        is_unread = bool(named) and not any(taken.first <= week <= taken.last for week in named)
        if is_unread:
            spare_bytes -= source.size() if isinstance(source, LocalFile) else _MOST_BYTES_OPENED
        cut = _cut(source, search, store) if not is_unread or spare_bytes > 0 else None
        if cut is None:
            # A run has said why it did not read an object that its rounds could use.
            if is_unread or not isinstance(source, S3Object):
                yield FileRows(name, source.name, is_standing, is_opened=False)
            continue
        rows_by_week = {week: rows.rows for week, rows in cut.slices.items()}
        if search.round_in_name(source) and (is_standing or UNDATED in rows_by_week):
            rows_by_week = {search.round_in_name(source): cut.rows}
        rows_by_week.pop(UNDATED, None)
        before = sum(rows for week, rows in rows_by_week.items() if week < taken.first)
        after = sum(rows for week, rows in rows_by_week.items() if week > taken.last)
        replaced = before if is_standing else 0
        yield FileRows(
            source=name,
            file=source.name,
            is_standing=is_standing,
            before=before - replaced,
            within=cut.rows - before - after + replaced,
            left_out=replaced,
            after=after,
            moved=sum(rows.moved for rows in cut.slices.values()),
            first=min(rows_by_week, default=None),
            last=max(rows_by_week, default=None),
            notices=cut.notices,
        )


def _cut(source: Input, search: RoundSearch, store: Store) -> CutFile | None:
    """A file's slices, or None if it cannot be read. A round that needs it has said why."""
    if isinstance(source, S3Object):  # a count is not worth a download
        note = current_note(source, search.request, store)
        return cached_cut(source, search.request, store) or (note.cut if note else None)
    try:
        return parse(source, search.request, store, _NO_SLICES).cut
    except LiftloopError:
        return None
