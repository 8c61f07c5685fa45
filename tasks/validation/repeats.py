"""Finds rows that repeat or contradict each other."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from liftloop.methods.arrays import Codes, Flags, Hashes
from liftloop.tasks.validation.rows import BOOKKEEPING_COLUMNS, is_readable, without_columns


def shares_hash(hashes: Hashes) -> Flags:
    """Marks the rows that share their hash with another, and so need a closer look."""
    ordered = np.sort(hashes)
    equals_previous = ordered[1:] == ordered[:-1]
    repeated_hashes = ordered[1:][equals_previous]
    return np.asarray(pd.Series(hashes).isin(repeated_hashes))


def repeat_facts(
    rows: pa.Table, key: Sequence[str], suspects: Flags | None = None
) -> dict[str, NDArray[np.int32]]:
    """Works out how each row relates to the others with its key.

    Rows that are the same in every cell of the user's are copies of one version.

    Args:
        rows: Ingested rows, in the order of their files.
        key: The columns that should identify a row.
        suspects: The rows to compare; by default all. The others, and unreadable rows, count as
            the only ones with their key.

    Returns:
        Three facts for the rules, by name. `versions` counts the versions with the row's key,
        `later_versions` those that first appear after its own does, and `earlier_copies` the
        copies of it that come before it.
    """
    versions = np.ones(len(rows), np.int32)
    later_versions = np.zeros(len(rows), np.int32)
    earlier_copies = np.zeros(len(rows), np.int32)

    readable = is_readable(rows)
    compared = np.flatnonzero(readable if suspects is None else readable & suspects)
    if len(compared):
        content = without_columns(rows, BOOKKEEPING_COLUMNS).take(compared)
        key_of_row = number_distinct_rows(content.select(key))
        version_of_row = number_distinct_rows(content)
        _, first_row_of_version = np.unique(version_of_row, return_index=True)
        key_of_version = key_of_row[first_row_of_version]

        versions_of_key = np.bincount(key_of_version)
        versions_after = _by_value(key_of_version).cumcount(ascending=False).to_numpy()
        versions[compared] = versions_of_key[key_of_row]
        later_versions[compared] = versions_after[version_of_row]
        earlier_copies[compared] = _by_value(version_of_row).cumcount()
    return {
        "versions": versions,
        "later_versions": later_versions,
        "earlier_copies": earlier_copies,
    }


def number_distinct_rows(rows: pa.Table) -> Codes:
    """Numbers the distinct rows in order of first appearance. Missing cells equal each other."""
    row_codes = np.zeros(len(rows), np.intp)
    possible_cell_codes = len(rows) + 1
    for column in rows.columns:
        if pa.types.is_list(column.type):
            column = pc.binary_join(column.cast(pa.list_(pa.string())), ",")
        encoded = column.combine_chunks().dictionary_encode()
        cell_codes = encoded.indices.fill_null(-1).to_numpy() + 1  # 0 for a missing cell
        # Renumbering after each column keeps the combined codes from overflowing.
        row_codes, _ = pd.factorize(row_codes * possible_cell_codes + cell_codes)
    return row_codes


def _by_value(codes: Codes) -> pd.api.typing.SeriesGroupBy:
    return pd.Series(codes).groupby(codes)
