"""Regroups rows through scratch files, so that rows which must be compared meet in a batch of bounded size."""

import math
import tempfile
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from liftloop.methods.seeds import derive_seed, hash_ids
from liftloop.schemas.manifest import Artifact
from liftloop.warehouse.store import Store

PARTITION_ROWS = 250_000
# Unrelated to the hashes behind folds and pooling buckets, so that any run of sorted rows is a fair sample of those.
_SEED = derive_seed(0, "partition")


def partitions_for(parts: Sequence[Artifact], narrowness: int = 1) -> int:
    """How many partitions these rows need, if `narrowness` of them take the memory of one ordinary row."""
    return max(1, math.ceil(sum(part.rows for part in parts) / (PARTITION_ROWS * narrowness)))


def store_in_halves(store: Store, rows: pa.Table) -> list[Artifact]:
    """A partition's clean rows as parts of about half its size: models expand each row several times over."""
    count = max(1, round(2 * len(rows) / PARTITION_ROWS))
    bounds = np.linspace(0, len(rows), count + 1).astype(int)
    return [store.put(rows[start:end]) for start, end in pairwise(bounds) if end > start]


def with_offsets(parts: Sequence[Artifact]) -> list[tuple[Artifact, int]]:
    """Each part with the number of rows before it."""
    return list(zip(parts, np.cumsum([0, *(part.rows for part in parts)]).tolist(), strict=False))


def with_unit_ids(rows: pa.Table, prefix: str, offset: int) -> pa.Table:
    """The rows with a made-up `unit_id` if they have no such column. `prefix` names the source and the round."""
    if "unit_id" in rows.column_names:
        return rows
    numbers = pa.array(np.arange(offset + 1, offset + len(rows) + 1)).cast(pa.string())
    return rows.append_column("unit_id", pc.binary_join_element_wise(prefix, numbers, ":"))


@dataclass(frozen=True)
class Shuffle:
    """A scratch folder on the store's disk. Each file in it has one record batch per partition."""

    folder: Path
    partitions: int

    def by_unit(self, rows: pa.Table) -> str:
        """Spills rows by ranges of their unit's hash, which is added as `unit_hash`."""
        hashes = hash_ids(rows["unit_id"], _SEED)
        if rows[
            "unit_id"
        ].null_count:  # these match nothing, and must not all land in one partition
            hashes = np.where(
                rows["unit_id"].is_null().to_numpy(), hash_ids(rows["row"], _SEED), hashes
            )
        partition = ((hashes >> np.uint64(32)) * np.uint64(self.partitions)) >> np.uint64(32)
        rows = rows.set_column(
            rows.column_names.index("file"), "file", rows["file"].dictionary_encode()
        )
        return self.spill(rows.append_column("unit_hash", [hashes]), partition)

    def spill(self, rows: pa.Table, partition: NDArray[np.integer]) -> str:
        """Writes rows with the given partitions, and returns the file's name."""
        partition = partition.astype(np.min_scalar_type(self.partitions))
        if self.partitions > 1:
            rows = rows.take(np.argsort(partition, kind="stable"))
        batch = pa.record_batch(
            [column.combine_chunks() for column in rows.columns], names=rows.column_names
        )
        counts = np.bincount(partition, minlength=self.partitions)
        name = uuid.uuid4().hex
        with (
            pa.OSFile(str(self.folder / name), "wb") as file,
            pa.ipc.new_file(file, batch.schema) as writer,
        ):
            for end, count in zip(counts.cumsum(), counts, strict=True):
                writer.write_batch(batch.slice(end - count, count))
        return name

    def gather(self, names: Sequence[str], partition: int) -> pa.Table:
        """One partition's rows from all these files, in their order."""
        tables = []
        for name in names:
            with pa.OSFile(str(self.folder / name)) as file:
                tables.append(pa.Table.from_batches([pa.ipc.open_file(file).get_batch(partition)]))
        # A column without a single value in some file may have been given another type there.
        for field in tables[0].schema:
            if any(table.schema.field(field.name).type != field.type for table in tables):
                tables = [_as_text(table, field.name) for table in tables]
        return pa.concat_tables(tables, promote_options="default").combine_chunks()


def _as_text(table: pa.Table, name: str) -> pa.Table:
    return table.set_column(table.column_names.index(name), name, table[name].cast(pa.string()))


@contextmanager
def scratch_folder(store: Store) -> Iterator[Path]:
    """A folder that workers can reach, removed afterwards."""
    with (
        store.temporary() as unused,
        tempfile.TemporaryDirectory(dir=unused.parent, ignore_cleanup_errors=True) as name,
    ):
        yield Path(name)
