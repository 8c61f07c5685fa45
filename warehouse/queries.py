"""The query behind `show` and `export`."""

from liftloop.errors import ConfigError, did_you_mean
from liftloop.schemas import catalog
from liftloop.warehouse.build import RUN_COLUMNS
from liftloop.warehouse.ledger import Ledger

_ORDER = ("round_id", "rank", "campaign_id", "method")


def literal(text: str) -> str:
    """Text as a SQL string."""
    return "'" + text.replace("'", "''") + "'"


def table_query(ledger: Ledger, table: str, run: str | None, **equal: str | None) -> str:
    """SQL for a table's rows in one round or run (None: every round) whose columns equal the given values."""
    known = {"runs": list(RUN_COLUMNS)} | {
        name: list(entry.types) for name, entry in catalog.tables().items()
    }
    if table not in known:
        raise ConfigError(f"There is no table {table!r}.{did_you_mean(table, sorted(known))}")
    columns, source, conditions = known[table], f'"{table}"', ["true"]
    for column, value in equal.items():
        if value is not None and column not in columns:
            raise ConfigError(f"Table {table} has no column {column} to filter by.")
        if value is not None:
            conditions.append(f"{column} = {literal(value)}")
    if run is not None:
        manifest = ledger.find(run)
        if ledger.current()[manifest.round_id].run_id == manifest.run_id:
            conditions.append(f"round_id = {literal(manifest.round_id)}")
        else:
            source = f"history.{source}"
            conditions.append(f"run_id = {literal(manifest.run_id)}")
    query = f"""SELECT {", ".join(f'"{column}"' for column in columns)} FROM {source} WHERE {" AND ".join(conditions)}"""
    if table not in ("effects", "plans"):
        return query  # in the order that the stage wrote
    return f"{query} ORDER BY {', '.join(column for column in _ORDER if column in columns)}"
