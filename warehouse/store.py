"""The artifact store: immutable files named by their content."""

from __future__ import annotations

import tempfile
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING

from liftloop.errors import AuditError, ConfigError
from liftloop.schemas.manifest import Artifact
from liftloop.stamps import settled_stamp
from liftloop.warehouse.files import file_hash, move_durably

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa

STORE_NAME = "store"
_IDS = ("unit_id", "event_id")
_LARGE_BYTES = 2**20  # a smaller file is hashed in no time, and read soonest on one thread


def relative_path(artifact: Artifact) -> str:
    """Where an artifact lies, from the store's root."""
    return f"artifacts/{artifact.sha256[:2]}/{artifact.sha256}.{artifact.suffix}"


def project_path(artifact: Artifact) -> str:
    """Where an artifact lies, from the project folder."""
    return f"{STORE_NAME}/{relative_path(artifact)}"


class Store:
    """The artifacts of a project.

    It holds only paths, so it can be sent to a worker that shares the disk.

    Attributes:
        project: The project folder, which source paths are relative to.
        root: Where this store writes. Default: the folder `store` of the project.
        cache: A folder for anything that can be worked out again. It may be emptied between runs.
    """

    def __init__(self, project: Path, root: Path | None = None) -> None:
        self.project = project.resolve()
        self.root = root or self.project / STORE_NAME
        self.cache = self.root / "cache"

    def create(self) -> None:
        """Makes the store's folder, for its owner alone. One that exists keeps its permissions."""
        self.root.mkdir(mode=0o700, parents=True, exist_ok=True)

    def file_mode(self) -> int:
        """The permissions that open a file to just those who may read the store."""
        return self.root.stat().st_mode & 0o666

    @contextmanager
    def scratch(self) -> Iterator[Store]:
        """A store that can read this project's artifacts, and whose own writes are thrown away."""
        with tempfile.TemporaryDirectory(prefix="liftloop-") as folder:
            yield Store(self.project, Path(folder))

    def path(self, artifact: Artifact) -> Path:
        """Where an artifact lies: under this store's root, or else in the project's store."""
        own = self.root / relative_path(artifact)
        return own if own.exists() else self.project / project_path(artifact)

    def checked_path(self, artifact: Artifact) -> Path:
        """Where an artifact lies, once its content is seen to match its hash."""
        if artifact.is_gone:
            raise ConfigError(
                "This needs rows or a version that the store no longer holds, after [retention] "
                "or `liftloop forget`. `liftloop status` says what it does hold."
            )
        path = self.path(artifact)
        if not path.exists() or _hash_as_it_is(path) != artifact.sha256:
            fault = "damaged" if path.exists() else "missing"
            raise AuditError(
                f"{path} is {fault}. `liftloop audit verify` lists all that differs. "
                "Restore it from a backup, or recompute with `liftloop backfill --force`."
            )
        return path

    @contextmanager
    def temporary(self) -> Iterator[Path]:
        """An unused path on the store's disk. Whatever file is left there is removed."""
        path = self.root / "tmp" / uuid.uuid4().hex
        self.create()
        path.parent.mkdir(exist_ok=True)
        try:
            yield path
        finally:
            path.unlink(missing_ok=True)

    def adopt(self, finished: Path, rows: int, suffix: str = "parquet") -> Artifact:
        """Moves a file written at a `temporary` path into the store.

        Args:
            finished: The file, which is complete and closed.
            rows: How many rows it holds: 0 if it is not a table.
            suffix: The ending of its stored name, without the dot.
        """
        artifact = Artifact(
            sha256=file_hash(finished), bytes=finished.stat().st_size, rows=rows, suffix=suffix
        )
        move_durably(finished, self.root / relative_path(artifact))
        return artifact

    def put(self, data: pa.Table | pd.DataFrame, row_group_size: int | None = None) -> Artifact:
        """Stores a table as Parquet. The index of a frame is dropped.

        Args:
            data: The table.
            row_group_size: For a sorted table, the fewest rows that a search of it should read.
        """
        import pyarrow as pa
        import pyarrow.parquet as pq

        if isinstance(data, pa.Table):
            table = data
        else:
            table = pa.Table.from_pandas(data, preserve_index=False)
        # The file is named by its bytes, which must not depend on pandas' notes or on chunking.
        table = table.replace_schema_metadata(None).combine_chunks()
        # Floats, instants, hashes and ids seldom repeat, so a dictionary would not shrink them.
        varied = (pa.types.is_floating, pa.types.is_timestamp, pa.types.is_uint64)
        repetitive = [
            field.name
            for field in table.schema
            if field.name not in _IDS and not any(test(field.type) for test in varied)
        ]
        with self.temporary() as path:
            pq.write_table(
                table,
                path,
                compression="zstd",
                compression_level=1,
                use_dictionary=repetitive,
                row_group_size=row_group_size,
            )
            return self.adopt(path, table.num_rows)

    def put_bytes(self, content: bytes, suffix: str) -> Artifact:
        """Stores something that is not a table, in a file that ends in `suffix`."""
        with self.temporary() as path:
            path.write_bytes(content)
            return self.adopt(path, rows=0, suffix=suffix)

    def get(self, artifact: Artifact, columns: Sequence[str] | None = None) -> pa.Table:
        """Loads a table, or only some of its `columns`, after checking its hash."""
        import pyarrow.parquet as pq

        with pq.ParquetFile(self.checked_path(artifact)) as file:
            names = None if columns is None else list(columns)
            return file.read(names, use_threads=artifact.bytes >= _LARGE_BYTES)

    def write_text(self, path: Path, text: str) -> None:
        """Writes a small file under the store's root in one step."""
        with self.temporary() as temporary:
            temporary.write_text(text, encoding="utf-8")
            move_durably(temporary, path)


def _hash_as_it_is(path: Path) -> str:
    """A file's hash. A large file is read in many passes, and hashed again only if it changes."""
    status = path.stat()
    if status.st_size >= _LARGE_BYTES and (stamp := settled_stamp(status)):
        return _hash_once(path, stamp)
    return file_hash(path)


@lru_cache(maxsize=4096)
def _hash_once(path: Path, stamp: str) -> str:
    return file_hash(path)


def open_store(project: Path) -> Store:
    """Opens the store of a folder that holds stored runs or a config, and refuses any other.

    Stored runs are enough, because reading results needs no config.
    """
    if not (project / STORE_NAME).is_dir():
        from liftloop.schemas.config.load import config_path

        config_path(project)  # raises if there is no config either
    return Store(project)
