"""Holds a stage's rows to the catalog's contract before they are stored."""

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from liftloop.schemas import catalog

_ARROW_TYPES = {"text": pa.string(), "float": pa.float64(), "int": pa.int64(), "bool": pa.bool_()}


def conform(data: pd.DataFrame | pa.Table, contract: catalog.Table, round_id: str) -> pa.Table:
    """Gives rows the columns, order and types of a published table. NaN becomes null.

    Args:
        data: Rows with exactly the table's columns. `round_id` may be left out.
        contract: The table's entry in the catalog.
        round_id: The round to stamp every row with.

    Raises:
        TypeError: If a column or a status is not the catalog's, which is a bug in the stage.
    """
    schema = pa.schema({name: _ARROW_TYPES[kind] for name, kind in contract.types.items()})
    if len(data) == 0:
        return schema.empty_table()
    table = data if isinstance(data, pa.Table) else pa.Table.from_pandas(data, preserve_index=False)
    _require_columns(table, contract)
    columns = [pa.repeat(round_id, table.num_rows)]
    for name in contract.columns:
        column = table[name]
        if pa.types.is_floating(column.type):
            column = pc.if_else(pc.is_nan(column), None, column)
        columns.append(column.cast(schema.field(name).type))
    table = pa.Table.from_arrays(columns, schema=schema)
    if "status" in contract.columns:
        _require_known_statuses(table, contract)
    return table


def _require_columns(table: pa.Table, contract: catalog.Table) -> None:
    given = set(table.column_names) - {"round_id"}
    mismatched = sorted(given.symmetric_difference(contract.columns))
    if mismatched:
        raise TypeError(
            f"Rows for {contract.name} differ from its contract in the columns {mismatched}."
        )


def _require_known_statuses(table: pa.Table, contract: catalog.Table) -> None:
    unknown = set(pc.unique(table["status"]).to_pylist()) - set(catalog.statuses())
    if unknown:
        raise TypeError(
            f"Rows for {contract.name} have statuses that the catalog does not explain: {unknown}."
        )
