"""Parses each input once. The store's cache remembers a file's hash, and the slices that it was cut into."""

import json
import logging
from contextlib import suppress
from dataclasses import asdict, dataclass
from functools import lru_cache, partial
from typing import Any

from liftloop.errors import AuditError, LiftloopError
from liftloop.readers.formats.opening import open_table
from liftloop.readers.locations.locate import Input, LocalFile, partitions_of
from liftloop.readers.request import Request
from liftloop.readers.rows import RowReader
from liftloop.readers.slices import CutFile, Slice, cut_file
from liftloop.schemas.manifest import Artifact, digest
from liftloop.tasks.engine.fanout import Mapper
from liftloop.warehouse.store import STORE_NAME, Store

log = logging.getLogger("liftloop")

# Raise it whenever the same file and config would give other rows.
READER_VERSION = 2
# A smaller file is parsed sooner than it is handed to a worker.
SHARED_BYTES = 1 << 20


@dataclass(frozen=True)
class Parsed:
    """An input, the hash and size of the bytes that were parsed, and their slices, whose parts are artifacts."""

    input: Input
    sha256: str
    bytes: int
    cut: CutFile

    def parts(self, label: str) -> list[Artifact]:
        return [Artifact(**part) for part in self.cut.slices.get(label, Slice()).parts]


def parse(source: Input, request: Request, store: Store, label: str) -> Parsed:
    """The slices of an input as it is now. The parts of the slice `label` are sure to be in the store."""
    stamp, stamp_key = source.stamp(), digest(["stamp", source.name])
    known = _recall(store, stamp_key) if stamp else None
    unchanged = known is not None and known["stamp"] == stamp
    if known and unchanged and (found := _cached(source, known["sha256"], request, store, label)):
        return found
    with store.temporary() as copy:
        # Parsing a private copy ties the hash to the rows, whatever happens to the original meanwhile.
        sha256 = source.copy_to(copy)
        if stamp and source.stamp() == stamp:
            _remember(store, stamp_key, {"stamp": stamp, "sha256": sha256})
        if found := _cached(source, sha256, request, store, label):
            return found
        log.debug("reading %s", source.name)
        table = open_table(copy, source.name, request, partitions_of(source.name))
        if table is None:
            log.warning("%s is empty. Did its export fail?", source.name)
            cut = CutFile()
        else:
            cut = cut_file(
                RowReader(table, source.name, request), lambda rows: store.put(rows).model_dump()
            )
        size = copy.stat().st_size
    _remember(store, _key(source, sha256, request), {"bytes": size, "cut": asdict(cut)})
    return Parsed(source, sha256, size, cut)


def parse_ahead(sources: list[Input], request: Request, store: Store, mapper: Mapper) -> None:
    """Fills the cache from large local files side by side. Their errors are left for `parse` to raise, in order."""
    if mapper is map or len(sources) < 2:
        return
    new = [
        source
        for source in sources
        if isinstance(source, LocalFile) and _is_worth_sending(source, request, store)
    ]
    if len(new) > 1:
        list(mapper(partial(_parse_quietly, request, store), new))


def _is_worth_sending(source: LocalFile, request: Request, store: Store) -> bool:
    if source.size() < SHARED_BYTES:
        return False
    known = _recall(store, digest(["stamp", source.name]))
    return not (
        known
        and known["stamp"] == source.stamp()
        and _recall(store, _key(source, known["sha256"], request))
    )


def _parse_quietly(request: Request, store: Store, source: Input) -> None:
    with suppress(LiftloopError):
        parse(source, request, store, label="")


def _key(source: Input, sha256: str, request: Request) -> str:
    return digest([READER_VERSION, source.name, sha256, _request_digest(request)])


@lru_cache(maxsize=64)
def _request_digest(request: Request) -> str:
    return digest(asdict(request))


def _cached(
    source: Input, sha256: str, request: Request, store: Store, label: str
) -> Parsed | None:
    if not (entry := _recall(store, _key(source, sha256, request))):
        return None
    slices = {name: Slice(**piece) for name, piece in entry["cut"]["slices"].items()}
    parsed = Parsed(source, sha256, entry["bytes"], CutFile(**entry["cut"] | {"slices": slices}))
    try:
        for part in parsed.parts(label):
            store.checked_path(part)
    except AuditError:
        return None  # Removed as unreferenced, or damaged: parsing again restores it.
    return parsed


def _recall(store: Store, key: str) -> dict[str, Any] | None:
    """A cache entry. A scratch store may use those of the project's own."""
    for cache in dict.fromkeys([store.cache, store.project / STORE_NAME / "cache"]):
        try:
            entry = json.loads((cache / "ingest" / f"{key}.json").read_bytes())
            if entry["check"] == digest(entry["value"]):
                return entry["value"]
        except (OSError, ValueError, KeyError, TypeError):
            continue
    return None


def _remember(store: Store, key: str, value: dict[str, Any]) -> None:
    store.write_text(
        store.cache / "ingest" / f"{key}.json", json.dumps({"value": value, "check": digest(value)})
    )
