"""Randomness that depends on names and ids, never on the order of rows or of execution.

Stored summaries and issued assignments rest on these functions: their outputs are part of the storage format.
"""

import hashlib
import json
from typing import Any

import numba
import numpy as np
import pyarrow as pa
from numpy.typing import NDArray


def derive_seed(seed: int, *labels: str | int) -> int:
    """A 63-bit seed for the draw named by `labels`, such as (round, stage, campaign)."""
    text = json.dumps([int(seed), *map(str, labels)])
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:8], "big") >> 1


def derive_rng(seed: int, *labels: str | int) -> np.random.Generator:
    """A generator for the draw named by `labels`."""
    return np.random.default_rng(derive_seed(seed, *labels))


def hash_ids(ids: Any, seed: int = 0) -> NDArray[np.uint64]:
    """A well-mixed 64-bit hash of each id's text. Different seeds give unrelated hashes.

    `ids` is an Arrow array, a pandas series, a NumPy array or a list. An integer hashes as its digits do.
    """
    array = ids if isinstance(ids, pa.Array | pa.ChunkedArray) else pa.array(ids)
    array = array.cast(pa.large_string()).fill_null("")
    if isinstance(array, pa.ChunkedArray):
        array = array.combine_chunks()
    if len(array) == 0:
        return np.empty(0, np.uint64)
    _, offsets, text = array.buffers()
    bounds = np.frombuffer(offsets, np.int64)[array.offset : array.offset + len(array) + 1]
    hashes: NDArray[np.uint64] = _hash_texts(
        np.frombuffer(text or b"", np.uint8), bounds, np.uint64(derive_seed(seed))
    )
    return hashes


@numba.njit(cache=True, nogil=True)
def _hash_texts(
    text: NDArray[np.uint8], bounds: NDArray[np.int64], key: np.uint64
) -> NDArray[np.uint64]:
    """Keyed FNV-1a over the bytes, then the SplitMix64 finaliser."""
    hashes = np.empty(len(bounds) - 1, np.uint64)
    for row in range(len(hashes)):
        state = key
        for position in range(bounds[row], bounds[row + 1]):
            state = (state ^ np.uint64(text[position])) * np.uint64(0x100000001B3)
        state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        hashes[row] = state ^ (state >> np.uint64(31))
    return hashes
