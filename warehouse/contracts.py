"""Holds a stage's rows to the catalog's contract before they are stored."""

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from liftloop.schemas import catalog

_TYPES = {"text": pa.string(), "float": pa.float64(), "int": pa.int64(), "bool": pa.bool_()}


def conform(data: pd.DataFrame | pa.Table, contract: catalog.Table, round_id: str) -> pa.Table:
    """The rows with the table's columns, order and types, stamped with their round. NaN becomes null."""
    schema = pa.schema({name: _TYPES[kind] for name, kind in contract.types.items()})
    if len(data) == 0:
        return schema.empty_table()
    table = data if isinstance(data, pa.Table) else pa.Table.from_pandas(data, preserve_index=False)
    if odd := (set(table.column_names) - {"round_id"}) ^ set(contract.columns):
        raise TypeError(
            f"Rows for {contract.name} differ from its contract in the columns {sorted(odd)}."
        )
    columns = [pa.repeat(round_id, table.num_rows)]
    for name in contract.columns:
        column = table[name]
        if pa.types.is_floating(column.type):
            column = pc.if_else(pc.is_nan(column), None, column)
        columns.append(column.cast(schema.field(name).type))
    table = pa.Table.from_arrays(columns, schema=schema)
    if "status" in contract.columns and (
        odd := set(pc.unique(table["status"]).to_pylist()) - set(catalog.statuses())
    ):
        raise TypeError(
            f"Rows for {contract.name} have statuses that the catalog does not explain: {odd}."
        )
    return table
