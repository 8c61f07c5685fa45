"""Recalls the types and labels that a source's columns have in stored rows."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from liftloop.readers.cells.covariates import CovariateType
from liftloop.readers.request import is_campaign
from liftloop.schemas.columns import is_covariate
from liftloop.schemas.manifest import Artifact, SourceSlice
from liftloop.warehouse.store import Store


class KnownType(NamedTuple):
    """A column's type, and the words for where it was seen, such as "[experiments] in 2026-W02"."""

    type: CovariateType
    seen_in: str


@dataclass
class KnownColumns:
    """What stored rows show of a source's columns.

    Attributes:
        types: By role, for each column that has held a value.
        labels: By role, the labels of campaigns and categories.
    """

    types: dict[str, KnownType] = field(default_factory=dict)
    labels: dict[str, list[str]] = field(default_factory=dict)

    def filled_from(self, older: "KnownColumns") -> "KnownColumns":
        """These columns, and those that only `older` knows."""
        return KnownColumns(types=older.types | self.types, labels=older.labels | self.labels)


def recall_columns(parts: Sequence[Artifact], seen_in: str, store: Store) -> KnownColumns:
    """What the first and the last of a stored slice's parts show of its columns.

    Args:
        parts: The slice's parts, of which there is at least one.
        seen_in: What messages call the slice.
        store: Holds the parts.
    """
    known = KnownColumns()
    first_and_last = [parts[0]] if parts[0] == parts[-1] else [parts[0], parts[-1]]
    for part in first_and_last:
        # Reporting a damaged artifact is for whoever needs its rows.
        with suppress(OSError, pa.ArrowException), pq.ParquetFile(store.path(part)) as file:
            known.types |= _column_types(file, seen_in)
            for role, labels in _column_labels(file).items():
                known.labels.setdefault(role, []).extend(labels)
    return known


def campaign_ids(listed: SourceSlice, store: Store) -> list[str]:
    """The ids in some stored rows of [campaigns]."""
    columns = (store.get(part, ["campaign_id"])["campaign_id"] for part in listed.parts)
    return [campaign for column in columns for campaign in column.drop_null().to_pylist()]


def _column_types(file: pq.ParquetFile, seen_in: str) -> dict[str, KnownType]:
    """The types of the columns that have a value in the first row group, from metadata alone."""
    row_group = file.metadata.row_group(0)
    types = {}
    for index in range(row_group.num_columns):
        column = row_group.column(index)
        if column.statistics is None or column.statistics.null_count < row_group.num_rows:
            is_text = column.physical_type == "BYTE_ARRAY"
            types[column.path_in_schema] = KnownType(
                type="category" if is_text else "number", seen_in=seen_in
            )
    return types


def _column_labels(file: pq.ParquetFile) -> dict[str, list[str]]:
    text_roles = [column.name for column in file.schema_arrow if column.type == pa.string()]
    rows = file.read([role for role in text_roles if is_campaign(role) or is_covariate(role)])
    return {role: rows[role].unique().drop_null().to_pylist() for role in rows.column_names}
