"""A run's published rows, read from its artifacts and not from the warehouse."""

from collections.abc import Iterable
from typing import Any

import duckdb

from liftloop.quoting import sql_text
from liftloop.schemas.manifest import StageRecord
from liftloop.warehouse.build import SETTINGS
from liftloop.warehouse.database import fetch_dicts
from liftloop.warehouse.store import Store


def stored_rows(
    store: Store, stages: Iterable[StageRecord], table: str, *, skips_gone: bool = False
) -> list[dict[str, Any]]:
    """Loads the rows that these stages wrote to a small table, after checking their hashes.

    Rows of a version that has expired are refused, unless it `skips_gone`.
    """
    parts = [part for stage in stages for part in stage.outputs.get(table, [])]
    paths = [store.checked_path(part) for part in parts if not (skips_gone and part.is_gone)]
    if not paths:
        return []
    files = ", ".join(sql_text(str(path)) for path in paths)
    query = f"FROM read_parquet([{files}], union_by_name = true, hive_partitioning = false)"
    with duckdb.connect(config=SETTINGS) as db:
        return fetch_dicts(db.sql(query))
