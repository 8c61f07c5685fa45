"""Parses each input once.

The store's cache holds two kinds of entry. One gives the hash that an input had under some stamp,
which spares copying it. The other gives the slices that those bytes were cut into under some
request, which spares parsing them.
"""

import json
import logging
from contextlib import suppress
from dataclasses import asdict, dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

from liftloop.errors import AuditError, LiftloopError
from liftloop.readers.formats.opening import open_table
from liftloop.readers.limits import MEGABYTE
from liftloop.readers.locations.inputs import Input, LocalFile
from liftloop.readers.locations.paths import partitions_of
from liftloop.readers.reports.reading import cut_report
from liftloop.readers.reports.request import ReportRequest
from liftloop.readers.request import Request
from liftloop.readers.rows import RowReader
from liftloop.readers.slices import CutFile, Slice, SliceRange, cut_file
from liftloop.schemas.manifest import Artifact, digest
from liftloop.tasks.engine.fanout import Mapper
from liftloop.tasks.ingest.exclusions import exclusions
from liftloop.warehouse.store import STORE_NAME, Store

log = logging.getLogger("liftloop")

# Raise it whenever the same file and config would give other rows.
READER_VERSION = 3
# A smaller file is parsed sooner than it is handed to a worker.
SHARED_BYTES = MEGABYTE


@dataclass(frozen=True)
class ParsedInput:
    """An input, cut into rounds.

    Attributes:
        input: The file, object or query.
        sha256: The hash of the bytes that were parsed.
        size: How many bytes those were.
        cut: Its slices. Each of their parts is an `Artifact` as a dict.
    """

    input: Input
    sha256: str
    size: int
    cut: CutFile

    def parts(self, wanted: SliceRange) -> list[Artifact]:
        """The stored parts of some slices; none if the input has no such rows."""
        return [Artifact(**part) for rows in wanted.pick(self.cut.slices) for part in rows.parts]


def parse(source: Input, request: Request, store: Store, wanted: SliceRange) -> ParsedInput:
    """Cuts an input, as it is now, into slices, or finds them in the cache.

    Args:
        source: The input.
        request: What to read from it.
        store: Holds the cache and the slices' parts.
        wanted: The slices whose parts are sure to be in the store.
    """
    stamp = source.stamp()
    if stamp:
        known_sha256 = _recall_sha256(source, stamp, store)
        if known_sha256:
            cached = _recall_parsed(source, known_sha256, request, store, wanted)
            if cached:
                return cached
    # Parsing a private copy ties the hash to the rows, whatever happens to the original meanwhile.
    with store.temporary() as copy:
        sha256 = source.copy_to(copy)
        if stamp and source.stamp() == stamp:
            _write_entry(store, _stamp_key(source), {"stamp": stamp, "sha256": sha256})
        if cached := _recall_parsed(source, sha256, request, store, wanted):
            return cached
        cut = _cut_copy(copy, source.name, request, store)
        size = copy.stat().st_size
    _write_entry(
        store, _slices_key(source, sha256, request, store), {"bytes": size, "cut": asdict(cut)}
    )
    return ParsedInput(input=source, sha256=sha256, size=size, cut=cut)


def cached_cut(source: Input, request: Request, store: Store) -> CutFile | None:
    """An input's slices, if the cache has them. Their parts may be gone from the store."""
    sha256 = _recall_sha256(source, source.stamp(), store)
    parsed = _recall_parsed(source, sha256, request, store, SliceRange("", "")) if sha256 else None
    return parsed.cut if parsed else None


def parse_ahead(sources: list[Input], request: Request, store: Store, mapper: Mapper) -> None:
    """Fills the cache from large local files side by side, if `mapper` has workers.

    Their errors are left for `parse` to raise, in order.
    """
    if mapper is map or len(sources) < 2:
        return
    new_files = [
        source
        for source in sources
        if isinstance(source, LocalFile)
        and source.size() >= SHARED_BYTES
        and not _is_cached(source, request, store)
    ]
    if len(new_files) > 1:
        list(mapper(partial(_parse_quietly, request, store), new_files))


def _parse_quietly(request: Request, store: Store, source: Input) -> None:
    with suppress(LiftloopError):
        parse(source, request, store, wanted=SliceRange("", ""))


def _cut_copy(copy: Path, name: str, request: Request, store: Store) -> CutFile:
    log.debug("reading %s", name)
    table = open_table(copy, name, request, partitions_of(name))
    if table is None:
        log.warning("%s is empty. Did its export fail?", name)
        return CutFile()
    if isinstance(request, ReportRequest):
        return cut_report(table, name, request, lambda rows: store.put(rows).model_dump())
    return cut_file(
        RowReader(table, name, request),
        store_part=lambda rows: store.put(rows).model_dump(),
        screen=partial(exclusions(store).screen, request.section),
    )


def _is_cached(source: Input, request: Request, store: Store) -> bool:
    sha256 = _recall_sha256(source, source.stamp(), store)
    return bool(sha256 and _read_entry(store, _slices_key(source, sha256, request, store)))


def _recall_sha256(source: Input, stamp: str | None, store: Store) -> str | None:
    """The hash of an input when it was last copied, if it had this stamp then."""
    entry = _read_entry(store, _stamp_key(source))
    return entry["sha256"] if entry and entry["stamp"] == stamp else None


def _recall_parsed(
    source: Input, sha256: str, request: Request, store: Store, wanted: SliceRange
) -> ParsedInput | None:
    """The cached slices of these bytes, if the parts of the `wanted` slices are intact."""
    entry = _read_entry(store, _slices_key(source, sha256, request, store))
    if not entry:
        return None
    slices = {name: Slice(**fields) for name, fields in entry["cut"]["slices"].items()}
    cut = CutFile(**(entry["cut"] | {"slices": slices}))
    parsed = ParsedInput(input=source, sha256=sha256, size=entry["bytes"], cut=cut)
    try:
        for part in parsed.parts(wanted):
            store.checked_path(part)
    except AuditError:
        return None  # Removed as unreferenced, or damaged: parsing again restores it.
    return parsed


def _stamp_key(source: Input) -> str:
    return digest(["stamp", source.name])


def _slices_key(source: Input, sha256: str, request: Request, store: Store) -> str:
    forgotten = exclusions(store).digest
    return digest([READER_VERSION, source.name, sha256, _request_digest(request) + forgotten])


@lru_cache(maxsize=64)
def _request_digest(request: Request) -> str:
    return digest(asdict(request))


def _read_entry(store: Store, key: str) -> dict[str, Any] | None:
    """A cache entry, unless it is absent or damaged. A scratch store may use the project's."""
    caches = [store.cache]
    project_cache = store.project / STORE_NAME / "cache"
    if project_cache != store.cache:
        caches.append(project_cache)
    for cache in caches:
        with suppress(OSError, ValueError, KeyError, TypeError):
            entry = json.loads(_entry_path(cache, key).read_bytes())
            if entry["check"] == digest(entry["value"]):
                return entry["value"]
    return None


def _write_entry(store: Store, key: str, value: dict[str, Any]) -> None:
    entry = {"value": value, "check": digest(value)}
    store.write_text(_entry_path(store.cache, key), json.dumps(entry))


def _entry_path(cache: Path, key: str) -> Path:
    return cache / "ingest" / f"{key}.json"
