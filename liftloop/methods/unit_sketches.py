"""Small stand-ins for a set of units, made from the hashes of their ids.

*Buckets* split the units into fixed groups, in which a unit's values add up whichever round or
campaign they come from. A *sample* of the smallest hashes shows whether two sets share units.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftloop.methods.arrays import Hashes
from liftloop.methods.seeds import hash_ids

# These four are part of the storage format.
BUCKETS = 1024  # a power of two, so that a hash's lowest bits are its bucket
SAMPLE = 128  # hashes kept of each arm
NO_UNIT = np.iinfo(np.uint64).max  # fills a short sample, and sorts after every hash
_HASH_SEED = 0x706F6F6C  # "pool" in ASCII

_CANDIDATES = 2 * SAMPLE  # enough to fill a sample, unless many hashes repeat


def hash_units(ids: Any) -> Hashes:
    """Hashes unit (or cluster) ids for buckets and samples. `ids` is what `hash_ids` takes."""
    return hash_ids(ids, seed=_HASH_SEED)


def bucket_of(hashes: Hashes) -> NDArray[np.int64]:
    """Each hash's bucket."""
    return (hashes & np.uint64(BUCKETS - 1)).view(np.int64)


def sample_units(*arms: Hashes) -> Hashes:
    """Samples the smallest distinct hashes of each arm.

    Arms are sampled apart because a small holdout can hold most of the variance.

    Args:
        arms: The hashes of two arms, or one array for units that have no arms.

    Returns:
        An array of shape (2, SAMPLE), padded with `NO_UNIT`. With one array, the second row is
        all padding.
    """
    sample = np.full((2, SAMPLE), NO_UNIT)
    for row, hashes in enumerate(arms):
        smallest = _smallest_distinct(hashes)
        sample[row, : len(smallest)] = smallest
    return sample


def merge_samples(left: Hashes, right: Hashes) -> Hashes:
    """The sample of the union of two sets of units, given the sample of each."""
    merged = np.sort(np.concatenate([left, right], axis=-1), axis=-1)
    repeats_previous = np.zeros(merged.shape, bool)
    repeats_previous[..., 1:] = np.diff(merged, axis=-1) == 0
    merged[repeats_previous] = NO_UNIT
    return np.sort(merged, axis=-1)[..., :SAMPLE]


def samples_overlap(left: Hashes, right: Hashes) -> bool:
    """Whether two samples have a unit in common, in either arm."""
    left_units = set(left[left != NO_UNIT].tolist())
    return not left_units.isdisjoint(right.flat)


def _smallest_distinct(hashes: Hashes) -> Hashes:
    """Up to `SAMPLE` hashes in rising order. Sorts them all only if a few candidates fall short."""
    if len(hashes) > _CANDIDATES:
        candidates = np.unique(np.partition(hashes, _CANDIDATES)[:_CANDIDATES])
        if len(candidates) >= SAMPLE:
            return candidates[:SAMPLE]
    return np.unique(hashes)[:SAMPLE]
