"""Notes which weeks each S3 object has rows of, so that no other round needs to download it.

Unlike the cache, the notes outlast `liftloop clean`, since an object may be archived by then. They
hold no text from the objects.
"""

import json
from dataclasses import asdict, dataclass
from functools import lru_cache
from pathlib import Path

from liftloop.readers.locations.s3 import S3Object
from liftloop.readers.request import Request
from liftloop.readers.slices import CutFile, Slice
from liftloop.schemas.manifest import digest
from liftloop.tasks.ingest.cache import READER_VERSION, ParsedInput
from liftloop.warehouse.store import Store


@dataclass(frozen=True)
class ObjectNote:
    """An object as it was when a source last read it.

    Attributes:
        version: Its ETag and size.
        reading: The `reading_digest` of the request.
        sha256: The hash of its content.
        rows: How many it had in each slice.
        moved: How many of those the time zone put there.
    """

    version: str
    reading: str
    sha256: str
    rows: dict[str, int]
    moved: dict[str, int]

    @property
    def cut(self) -> CutFile:
        """The object's slices, with their counts alone."""
        slices = {
            name: Slice(rows=rows, moved=self.moved[name]) for name, rows in self.rows.items()
        }
        return CutFile(rows=sum(self.rows.values()), slices=slices)


@lru_cache(maxsize=64)
def reading_digest(request: Request) -> str:
    """A hash that changes whenever the same bytes could give other rows."""
    return digest([READER_VERSION, asdict(request)])


def note_object(source: S3Object, parsed: ParsedInput, request: Request, store: Store) -> None:
    """Notes what an object was found to hold."""
    slices = parsed.cut.slices
    note = ObjectNote(
        version=source.version,
        reading=reading_digest(request),
        sha256=parsed.sha256,
        rows={name: rows.rows for name, rows in slices.items()},
        moved={name: rows.moved for name, rows in slices.items()},
    )
    if note != last_note(source, request, store):
        store.write_text(_path(source, request, store), json.dumps(asdict(note)))


def last_note(source: S3Object, request: Request, store: Store) -> ObjectNote | None:
    """The note on an object, whatever has changed since. A scratch store may use the project's."""
    for holder in (store, Store(store.project)):
        try:
            return ObjectNote(**json.loads(_path(source, request, holder).read_bytes()))
        except (OSError, ValueError, TypeError):
            continue
    return None


def current_note(source: S3Object, request: Request, store: Store) -> ObjectNote | None:
    """The note on an object, if neither the object nor the way to read it has changed since."""
    note = last_note(source, request, store)
    if note and note.version == source.version and note.reading == reading_digest(request):
        return note
    return None


def _path(source: S3Object, request: Request, store: Store) -> Path:
    return store.root / "objects" / f"{digest([request.section, source.name])}.json"
