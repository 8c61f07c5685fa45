"""A run's published rows, read from its artifacts and not from the warehouse."""

from collections.abc import Iterable
from typing import Any

import duckdb

from liftloop.schemas.manifest import StageRecord
from liftloop.warehouse.build import SETTINGS
from liftloop.warehouse.queries import literal
from liftloop.warehouse.store import Store


def stored_rows(store: Store, stages: Iterable[StageRecord], table: str) -> list[dict[str, Any]]:
    """The rows that these stages wrote to a small table, after checking their hashes."""
    paths = [
        literal(str(store.checked_path(part)))
        for stage in stages
        for part in stage.outputs.get(table, [])
    ]
    if not paths:
        return []
    with duckdb.connect(config=SETTINGS) as db:
        result = db.sql(
            f"FROM read_parquet([{', '.join(paths)}], union_by_name = true, hive_partitioning = false)"
        )
        return [dict(zip(result.columns, row, strict=True)) for row in result.fetchall()]
