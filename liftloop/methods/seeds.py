"""Randomness that depends on names and ids, never on the order of rows or of execution.

Stored summaries and issued assignments rest on these functions: their outputs are part of the
storage format.
"""

import hashlib
import json
from typing import Any

import numba
import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from liftloop.methods.arrays import Hashes

_FNV_PRIME = np.uint64(0x100000001B3)


def derive_seed(seed: int, *labels: str | int) -> int:
    """A 63-bit seed for the draw named by `labels`, such as (round, stage, campaign)."""
    text = json.dumps([int(seed), *map(str, labels)])
    digest = hashlib.sha256(text.encode()).digest()
    leading_64_bits = int.from_bytes(digest[:8], "big")
    return leading_64_bits >> 1


def derive_rng(seed: int, *labels: str | int) -> np.random.Generator:
    """A generator for the draw named by `labels`."""
    return np.random.default_rng(derive_seed(seed, *labels))


def hash_ids(ids: Any, seed: int = 0) -> Hashes:
    """Gives a well-mixed 64-bit hash of each id's text.

    Args:
        ids: An Arrow array, a pandas series, a NumPy array or a list. An integer hashes as its
            digits do, and a missing id as the empty text.
        seed: Different seeds give unrelated hashes.
    """
    array = ids if isinstance(ids, pa.Array | pa.ChunkedArray) else pa.array(ids)
    array = array.cast(pa.large_string()).fill_null("")
    if isinstance(array, pa.ChunkedArray):
        array = array.combine_chunks()
    if len(array) == 0:
        return np.empty(0, np.uint64)
    # Arrow keeps all texts end to end in one buffer, which a sliced array shares with its parent.
    _, offsets, text = array.buffers()
    bounds = np.frombuffer(offsets, np.int64)[array.offset : array.offset + len(array) + 1]
    text_bytes = np.frombuffer(text or b"", np.uint8)
    hashes: Hashes = _hash_texts(text_bytes, bounds, np.uint64(derive_seed(seed)))
    return hashes


@numba.njit(cache=True, nogil=True)
def _hash_texts(text: NDArray[np.uint8], bounds: NDArray[np.int64], key: np.uint64) -> Hashes:
    """Hashes the bytes between each two neighbouring `bounds`."""
    hashes = np.empty(len(bounds) - 1, np.uint64)
    for row in range(len(hashes)):
        # FNV-1a over the bytes, starting from the key.
        state = key
        for position in range(bounds[row], bounds[row + 1]):
            state = (state ^ np.uint64(text[position])) * _FNV_PRIME
        # The finaliser of SplitMix64, with its published shifts and multipliers.
        state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        hashes[row] = state ^ (state >> np.uint64(31))
    return hashes
