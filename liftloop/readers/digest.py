"""A fingerprint of rows that ignores their order, their file and their numbers in it.

It notices accidental change, such as a corrected cell. Artifacts and input files are named by
SHA-256 instead.

A digest is two 64-bit sums of the rows' hashes, side by side in one integer. Each sum wraps on
its own.
"""

import hashlib

import numpy as np
import pandas as pd
import pyarrow as pa

_PROVENANCE_COLUMNS = ("file", "row")
_MODULUS = 1 << 64
_BATCH_ROWS = 1 << 15


def rows_digest(table: pa.Table) -> int:
    """The digest of a table's rows. Those of its parts add up to it: see `combine_digests`."""
    content = table.drop_columns(list(_PROVENANCE_COLUMNS))
    digests = []
    for batch in content.to_batches(max_chunksize=_BATCH_ROWS):
        row_hashes = np.zeros(len(batch), np.uint64)
        for name, column in zip(batch.column_names, batch.columns, strict=True):
            if column.null_count < len(column):
                row_hashes += _cell_hashes(name, column)
        high = int(_mix(row_hashes).sum())
        low = int(_mix(~row_hashes).sum())
        digests.append(high * _MODULUS + low)
    return combine_digests(digests)


def combine_digests(digests: list[int]) -> int:
    """The digest of several parts' rows together, from the digest of each part."""
    high = sum(digest // _MODULUS for digest in digests) % _MODULUS
    low = sum(digest % _MODULUS for digest in digests) % _MODULUS
    return high * _MODULUS + low


def _cell_hashes(name: str, column: pa.Array) -> np.ndarray:
    """A hash for each cell, zero for a missing one, so that a column of gaps equals no column."""
    salt_bytes = hashlib.blake2b(f"{name}:{column.type}".encode(), digest_size=8).digest()
    salt = np.frombuffer(salt_bytes, np.uint64)
    if pa.types.is_boolean(column.type):
        hashes = _flag_hashes(column, salt)
    elif pa.types.is_string(column.type):
        hashes = _text_hashes(column, salt)
    else:
        hashes = _number_hashes(column, salt)
    if column.null_count:
        return np.where(column.is_valid().to_numpy(zero_copy_only=False), hashes, np.uint64(0))
    return hashes


def _flag_hashes(column: pa.Array, salt: np.ndarray) -> np.ndarray:
    false_hash, true_hash = _mix(salt + np.arange(2, dtype=np.uint64))
    flags = column.fill_null(False).to_numpy(zero_copy_only=False)
    # This is np.where(flags, true_hash, false_hash) without a branch for each cell. Most cells
    # of a wide log are flags.
    return (flags * (false_hash ^ true_hash)) ^ false_hash


def _text_hashes(column: pa.Array, salt: np.ndarray) -> np.ndarray:
    encoded = column.fill_null("").dictionary_encode()
    distinct_texts = encoded.dictionary.to_numpy(zero_copy_only=False)
    distinct_hashes = _mix(pd.util.hash_array(distinct_texts, categorize=False) ^ salt)
    return distinct_hashes[encoded.indices.to_numpy()]


def _number_hashes(column: pa.Array, salt: np.ndarray) -> np.ndarray:
    """Hashes the bits of floats. A date or a time counts as its days or ticks since 1970."""
    if pa.types.is_timestamp(column.type):
        column = column.cast(pa.int64()).cast(pa.float64(), safe=False)
    if pa.types.is_date(column.type):
        column = column.cast(pa.int32()).cast(pa.float64())
    numbers = column.fill_null(0.0).to_numpy() + 0.0  # Adding zero turns -0.0 into 0.0.
    return _mix(numbers.view(np.uint64) ^ salt)


def _mix(values: np.ndarray) -> np.ndarray:
    """The finaliser of SplitMix64: every input bit reaches every output bit."""
    values = (values ^ (values >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    values = (values ^ (values >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return values ^ (values >> np.uint64(31))
