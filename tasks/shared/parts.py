"""Loads stored parts in batches, and queries them with DuckDB."""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

import duckdb
import numpy as np
import pyarrow as pa

from liftloop.methods.arrays import Codes, Hashes
from liftloop.schemas.manifest import Artifact
from liftloop.schemas.rounds import weeks_between
from liftloop.tasks.engine.stage import StageContext
from liftloop.warehouse.build import SETTINGS
from liftloop.warehouse.store import Store

_QUERY_MEMORY = "1GB"  # beyond which a query spills to the store's disk


def in_batches(parts: Sequence[Artifact], most_rows: int) -> list[list[Artifact]]:
    """Groups neighbouring parts into batches of at most `most_rows`, or of one larger part."""
    batches: list[list[Artifact]] = []
    rows = math.inf
    for part in parts:
        if rows + part.rows > most_rows:
            batches.append([])
            rows = 0
        batches[-1].append(part)
        rows += part.rows
    return batches


def load_parts(store: Store, parts: Iterable[Artifact]) -> pa.Table:
    """Loads some parts, at least one, as one table."""
    return concatenate([store.get(part) for part in parts])


def concatenate(tables: Sequence[pa.Table]) -> pa.Table:
    """Stacks tables that may lack columns, or give another type to an empty one."""
    types = {
        field.name: field.type
        for table in tables
        for field, column in zip(table.schema, table.columns, strict=True)
        if column.null_count < len(column)
    }
    aligned = []
    for table in tables:
        for index, field in enumerate(table.schema):
            kind = types.setdefault(field.name, field.type)
            if field.type != kind and table[index].null_count == len(table):
                table = table.set_column(index, field.name, pa.nulls(len(table), kind))
        aligned.append(table)
    return pa.concat_tables(aligned, promote_options="permissive")


def recent_parts(ctx: StageContext, name: str, days: int) -> list[Artifact]:
    """The parts of an output in the rounds that cover the `days` before this round."""
    weeks = math.ceil(days / 7)
    return [
        part
        for round_id, part in ctx.history_parts(name)
        if weeks_between(round_id, ctx.round_id) <= weeks
    ]


@contextmanager
def scratch_database(store: Store, one_thread: bool) -> Iterator[duckdb.DuckDBPyConnection]:
    """Opens an empty database of bounded memory. Sums of floats repeat only on `one_thread`."""
    with store.temporary() as spill_folder:
        settings = SETTINGS | {"memory_limit": _QUERY_MEMORY, "temp_directory": str(spill_folder)}
        if not one_thread:
            del settings["threads"]
        with duckdb.connect(config=settings) as database:
            database.execute("SET enable_progress_bar = false")
            yield database


def order_by_hash(hashes: Hashes) -> Codes:
    """Sorts rows by the leading bits of their hashes, and then by their position.

    That puts each range of hashes together, several times faster than a stable sort does.
    """
    position_bits = np.uint64(len(hashes).bit_length())
    keys = (hashes >> position_bits << position_bits) | np.arange(len(hashes), dtype=np.uint64)
    keys.sort()
    return (keys & ((np.uint64(1) << position_bits) - np.uint64(1))).astype(np.intp)
