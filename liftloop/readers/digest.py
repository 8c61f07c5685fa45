"""A fingerprint of rows that ignores their order, their file and their numbers in it.

It notices accidental change, such as a corrected cell. Artifacts and input files are still named by SHA-256.
"""

import hashlib

import numpy as np
import pandas as pd
import pyarrow as pa

PROVENANCE = ("file", "row")
_LANE = 1 << 64


def rows_digest(table: pa.Table) -> int:
    """The sum of the rows' hashes, so that the digests of parts add up (see `combine`) to the digest of the whole."""
    sums = []
    for batch in table.drop_columns(list(PROVENANCE)).to_batches(max_chunksize=1 << 15):
        hashes = np.zeros(len(batch), np.uint64)
        for name, column in zip(batch.column_names, batch.columns, strict=True):
            if column.null_count < len(column):
                hashes += _cell_hashes(name, column)
        sums.append(int(_mix(hashes).sum()) * _LANE + int(_mix(~hashes).sum()))
    return combine(sums)


def combine(digests: list[int]) -> int:
    """A digest is two 64-bit sums side by side, and each wraps on its own."""
    high, low = (
        sum(digest // _LANE for digest in digests),
        sum(digest % _LANE for digest in digests),
    )
    return high % _LANE * _LANE + low % _LANE


def _cell_hashes(name: str, column: pa.Array) -> np.ndarray:
    """A hash for each cell, zero for a missing one, so that a column of gaps equals no column."""
    salt = np.frombuffer(
        hashlib.blake2b(f"{name}:{column.type}".encode(), digest_size=8).digest(), np.uint64
    )
    if pa.types.is_boolean(column.type):
        no, yes = _mix(salt + np.arange(2, dtype=np.uint64))
        hashes = column.fill_null(False).to_numpy(zero_copy_only=False) * (no ^ yes) ^ no
    elif pa.types.is_string(column.type):
        encoded = column.fill_null("").dictionary_encode()
        texts = pd.util.hash_array(
            encoded.dictionary.to_numpy(zero_copy_only=False), categorize=False
        )
        hashes = _mix(texts ^ salt)[encoded.indices.to_numpy()]
    else:
        numbers = (
            column.cast(pa.int32()).cast(pa.float64()) if pa.types.is_date(column.type) else column
        )
        hashes = _mix((numbers.fill_null(0.0).to_numpy() + 0.0).view(np.uint64) ^ salt)
    return (
        hashes * column.is_valid().to_numpy(zero_copy_only=False) if column.null_count else hashes
    )


def _mix(values: np.ndarray) -> np.ndarray:
    """The finaliser of SplitMix64: every input bit reaches every output bit."""
    values = (values ^ (values >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    values = (values ^ (values >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return values ^ (values >> np.uint64(31))
