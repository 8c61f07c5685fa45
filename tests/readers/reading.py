"""Reads a file through the readers alone, or a folder through ingest alone."""

from pathlib import Path
from typing import Any

import pyarrow as pa

from liftloop.readers.formats.opening import open_table
from liftloop.readers.request import Field, Request
from liftloop.readers.rows import RowReader
from liftloop.readers.slices import CutFile, cut_file
from liftloop.schemas.config import parse_config
from liftloop.tasks.ingest.reading import ingest
from liftloop.warehouse.store import Store

FIELDS = (
    Field("unit_id", "customer_id", "unit"),
    Field("date", "day", "date"),
    Field("arm", "group", "text"),
    Field("outcome", "revenue", "number"),
    Field("exposed", "seen", "flag"),
    Field("x.region", "region", "covariate"),
)


def cut(path: Path, fields=FIELDS, **options: Any) -> CutFile:
    request = Request("experiments", tuple(fields), **options)
    return cut_file(
        RowReader(open_table(path, path.name, request), path.name, request), lambda part: part
    )


def read(path: Path, fields=FIELDS, **options: Any) -> pa.Table:
    parts = [part for piece in cut(path, fields, **options).slices.values() for part in piece.parts]
    return pa.concat_tables(parts).sort_by("row")


def written(folder: Path, content: str | bytes, name: str = "t.csv") -> Path:
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / name


def column(
    folder: Path, kind: str, cells: list[str], separator: str = ";", **options: Any
) -> tuple[list, list]:
    """The values and problems of one column of `cells`."""
    lines = [
        f"n{separator}v",
        *(f'{number}{separator}"{cell}"' for number, cell in enumerate(cells)),
    ]
    fields = [Field("n", "n", "text"), Field("v", "v", kind)]
    table = read(written(folder, "\n".join(lines)), fields, **options)
    return table["v"].to_pylist(), table["problem"].to_pylist()


class Folder:
    """A project that starts in 2026-W02, driven through ingest alone.

    Its first section is the default source.
    """

    def __init__(self, path: Path, timezone: str = "UTC", **sections: dict):
        self.path, self.store, self.main = path, Store(path), next(iter(sections))
        self.config = parse_config(
            {"project": {"start": "2026-W02", "timezone": timezone}, **sections}
        )

    def write(self, files: dict) -> "Folder":
        for name, content in files.items():
            (self.path / name).parent.mkdir(parents=True, exist_ok=True)
            written(self.path, content, name)
        return self

    def ingest(self, round_id: str, name: str | None = None, earlier=()):
        return ingest(name or self.main, self.config, round_id, self.store, earlier)

    def rows(self, round_id: str, *columns: str, name: str | None = None) -> list[tuple]:
        tables = [self.store.get(part, columns) for part in self.ingest(round_id, name).slice.parts]
        return [tuple(row.values()) for table in tables for row in table.to_pylist()]
