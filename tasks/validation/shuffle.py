"""Regroups rows through scratch files, so that rows to be compared meet in a bounded batch.

First each part of a source is *spilled*: written to a scratch file, sorted by partition. Then each
partition is *gathered* from all those files. Both steps can run on workers.
"""

import math
import tempfile
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from liftloop.methods.arrays import Codes, Flags, Hashes
from liftloop.methods.seeds import derive_seed, hash_ids
from liftloop.schemas.manifest import Artifact
from liftloop.tasks.validation.rows import with_column
from liftloop.warehouse.store import Store

PARTITION_ROWS = 250_000

# Unrelated to the hashes behind folds and pooling buckets, so that any run of sorted rows is a
# fair sample of those.
_SEED = derive_seed(0, "partition")
_HALF_OF_HASH = np.uint64(32)  # bits


class PlacedPart(NamedTuple):
    """A part of a source, with the number of rows in the parts before it."""

    part: Artifact
    rows_before: int


@dataclass(frozen=True)
class Shuffle:
    """A scratch folder on the store's disk. Each file in it has one record batch per partition."""

    folder: Path
    partitions: int

    def spill_by_unit(self, rows: pa.Table) -> str:
        """Spills rows by ranges of their unit's hash, and returns the file's name.

        The hash is added as the column `unit_hash`.
        """
        hashes = unit_hashes(rows)
        # Scales the upper half of each hash down to the range of the partitions.
        upper_halves = hashes >> _HALF_OF_HASH
        partition_of_row = (upper_halves * np.uint64(self.partitions)) >> _HALF_OF_HASH
        rows = with_column(rows, "file", rows["file"].dictionary_encode())
        return self.spill(rows.append_column("unit_hash", [hashes]), partition_of_row)

    def spill(self, rows: pa.Table, partition_of_row: NDArray[np.integer]) -> str:
        """Writes each row to its partition of a new file, and returns the file's name."""
        partition_of_row = partition_of_row.astype(np.min_scalar_type(self.partitions))
        if self.partitions > 1:
            rows = rows.take(np.argsort(partition_of_row, kind="stable"))
        columns = [column.combine_chunks() for column in rows.columns]
        batch = pa.record_batch(columns, names=rows.column_names)
        name = uuid.uuid4().hex
        with (
            pa.OSFile(str(self.folder / name), "wb") as file,
            pa.ipc.new_file(file, batch.schema) as writer,
        ):
            start = 0
            for size in np.bincount(partition_of_row, minlength=self.partitions):
                writer.write_batch(batch.slice(start, size))
                start += size
        return name

    def gather(self, files: Sequence[str], partition: int) -> pa.Table:
        """Reads one partition's rows from all these spilled files, in their order."""
        tables = []
        for name in files:
            with pa.OSFile(str(self.folder / name)) as file:
                batch = pa.ipc.open_file(file).get_batch(partition)
                tables.append(pa.Table.from_batches([batch]))
        # A column without a single value in some file may have been given another type there.
        for field in tables[0].schema:
            if any(table.schema.field(field.name).type != field.type for table in tables):
                tables = [_with_text_column(table, field.name) for table in tables]
        return pa.concat_tables(tables, promote_options="default").combine_chunks()


@contextmanager
def scratch_folder(store: Store) -> Iterator[Path]:
    """Makes a folder that workers can reach, and removes it afterwards."""
    with (
        store.temporary() as unused_file,
        tempfile.TemporaryDirectory(dir=unused_file.parent, ignore_cleanup_errors=True) as name,
    ):
        yield Path(name)


def partitions_for(parts: Sequence[Artifact], narrowness: int = 1) -> int:
    """How many partitions the rows of these parts need.

    Args:
        parts: The parts of a source.
        narrowness: How many of their rows take the memory of one ordinary row.
    """
    rows = sum(part.rows for part in parts)
    return max(1, math.ceil(rows / (PARTITION_ROWS * narrowness)))


def place_parts(parts: Sequence[Artifact]) -> list[PlacedPart]:
    """Pairs each part with the number of rows before it."""
    placed = []
    rows_before = 0
    for part in parts:
        placed.append(PlacedPart(part=part, rows_before=rows_before))
        rows_before += part.rows
    return placed


def read_with_unit_ids(store: Store, placed: PlacedPart, prefix: str) -> pa.Table:
    """Loads a part. If it has no `unit_id`, each row gets one: `prefix` and the row's number.

    Args:
        store: The store that holds the part.
        placed: The part. Rows are numbered from 1 through all parts of the source.
        prefix: Names the source and the round, so that made-up ids match no others.
    """
    rows = store.get(placed.part)
    if "unit_id" in rows.column_names:
        return rows
    first_number = placed.rows_before + 1
    numbers = pa.array(np.arange(first_number, first_number + len(rows))).cast(pa.string())
    return rows.append_column("unit_id", pc.binary_join_element_wise(prefix, numbers, ":"))


def positions_by_hash(hashes: Hashes, passed: Flags) -> Codes:
    """The positions of the rows that passed, in the order of their hashes."""
    positions = np.flatnonzero(passed)
    return positions[np.argsort(hashes[positions])]


def store_in_halves(store: Store, rows: pa.Table) -> list[Artifact]:
    """Stores a partition's clean rows as parts of about half a full partition each.

    Parts are that small because models expand each row several times over.
    """
    count = max(1, round(2 * len(rows) / PARTITION_ROWS))
    bounds = np.linspace(0, len(rows), count + 1).astype(int)
    return [store.put(rows[start:end]) for start, end in pairwise(bounds) if end > start]


def unit_hashes(rows: pa.Table) -> Hashes:
    """The `unit_hash` of each row, by which rows are partitioned, sorted and joined."""
    hashes = hash_ids(rows["unit_id"], _SEED)
    if not rows["unit_id"].null_count:
        return hashes
    # Rows without an id match nothing, and must not all land in one partition.
    lacks_id = rows["unit_id"].is_null().to_numpy()
    return np.where(lacks_id, hash_ids(rows["row"], _SEED), hashes)


def _with_text_column(table: pa.Table, name: str) -> pa.Table:
    return with_column(table, name, table[name].cast(pa.string()))
