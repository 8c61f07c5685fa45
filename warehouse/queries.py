"""The query behind `show` and `export`."""

from liftloop.errors import ConfigError, did_you_mean
from liftloop.quoting import sql_name, sql_text
from liftloop.schemas import catalog
from liftloop.warehouse.build import RUN_COLUMNS
from liftloop.warehouse.ledger import Ledger

# Every other table keeps the order in which its stage wrote it.
_SORTED_TABLES = ("effects", "plans")
_SORT_COLUMNS = ("round_id", "rank", "campaign_id", "method")


def table_query(ledger: Ledger, table: str, run: str | None, **filters: str | None) -> str:
    """Writes the SQL for some rows of a table.

    Args:
        ledger: The project's runs.
        table: `runs`, or a table of the catalog.
        run: A round or one of its versions, or None for every round.
        **filters: The value that each of these columns must hold. None allows any.
    """
    columns = _columns_of(table)
    source = sql_name(table)
    conditions = ["true"]
    for column, value in filters.items():
        if value is None:
            continue
        if column not in columns:
            raise ConfigError(f"Table {table} has no column {column} to filter by.")
        conditions.append(f"{sql_name(column)} = {sql_text(value)}")
    if run is not None:
        manifest = ledger.find(run)
        is_current = ledger.current()[manifest.round_id].run_id == manifest.run_id
        if is_current:
            conditions.append(f"round_id = {sql_text(manifest.round_id)}")
        else:
            for _, output, part in manifest.artifacts():
                if output == table and part.is_gone:
                    ledger.store.checked_path(part)  # says that the version has expired
            source = f"history.{source}"
            conditions.append(f"run_id = {sql_text(manifest.run_id)}")
    selected = ", ".join(sql_name(column) for column in columns)
    query = f"SELECT {selected} FROM {source} WHERE {' AND '.join(conditions)}"
    if table in _SORTED_TABLES:
        order = ", ".join(column for column in _SORT_COLUMNS if column in columns)
        query += f" ORDER BY {order}"
    return query


def _columns_of(table: str) -> list[str]:
    if table == "runs":
        return list(RUN_COLUMNS)
    if table not in catalog.tables():
        hint = did_you_mean(table, sorted(["runs", *catalog.tables()]))
        raise ConfigError(f"There is no table {table!r}.{hint}")
    return list(catalog.tables()[table].types)
