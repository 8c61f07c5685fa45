"""How the estimates of campaigns that share units are correlated, as their buckets show it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from liftloop.methods.arrays import Codes, Flags, Floats
from liftloop.methods.pool_history import Combination
from liftloop.methods.unit_sketches import NO_UNIT

_SMALLEST_NORM = 1e-300  # keeps buckets that are all zero from dividing by zero


class CorrelatedPairs(NamedTuple):
    """Pairs of campaigns, as positions with `left` below `right`, and the correlation of each."""

    left: Codes
    right: Codes
    correlation: Floats


def correlated_pairs(combinations: Sequence[Combination]) -> CorrelatedPairs:
    """Finds the pairs of campaigns whose samples have a unit in common, and their correlations."""
    from scipy.sparse.csgraph import connected_components

    lefts = [np.empty(0, np.intp)]
    rights = [np.empty(0, np.intp)]
    correlations = [np.empty(0)]
    if len(combinations) > 1:
        overlaps = _overlaps(combinations)
        # A family is a set of campaigns that a chain of shared units connects.
        _, family = connected_components(overlaps, directed=False)
        for label in np.flatnonzero(np.bincount(family) > 1):
            members = np.flatnonzero(family == label)
            linked = overlaps[members][:, members].toarray()
            related = [combinations[member] for member in members.tolist()]
            matrix = _correlation_matrix(related, linked)
            left, right = np.nonzero(np.triu(linked, 1))
            lefts.append(members[left])
            rights.append(members[right])
            correlations.append(matrix[left, right])
    return CorrelatedPairs(
        left=np.concatenate(lefts),
        right=np.concatenate(rights),
        correlation=np.concatenate(correlations),
    )


def _overlaps(combinations: Sequence[Combination]) -> sparse.csr_array:
    """For each two campaigns, whether their samples have a unit in common."""
    samples = np.array([combination.history.sample.ravel() for combination in combinations])
    present = samples != NO_UNIT
    campaign, _ = present.nonzero()
    unit, _ = pd.factorize(samples[present])
    membership = sparse.csr_array((np.ones(len(unit)), (campaign, unit)))
    return (membership @ membership.T).astype(bool)


def _correlation_matrix(family: Sequence[Combination], linked: Flags) -> Floats:
    """The correlations within a family, with zero for the pairs that are not `linked`."""
    bucket_sums = [combination.bucket_sums() for combination in family]
    width = min(map(len, bucket_sums))
    directions = np.array([sums.reshape(-1, width).sum(axis=0) for sums in bucket_sums])
    directions /= np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), _SMALLEST_NORM)
    matrix = np.where(linked, directions @ directions.T, 0.0)
    if not linked.all():  # zeroing the other pairs can leave a negative eigenvalue
        smallest_eigenvalue = np.linalg.eigvalsh(matrix)[0]
        matrix /= 1 - min(smallest_eigenvalue, 0.0)
    return matrix
