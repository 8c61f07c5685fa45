"""The sampling error that experiments have in common, as a few factors."""

import numpy as np
from scipy import sparse

from liftloop.methods.fusion.basis import Floats

MAX_FACTORS = 100
_WORTH_KEEPING = (
    1.05  # an eigenvalue of the correlation matrix; 1 is what independent experiments give
)


def shared_factors(covariance: sparse.csr_array, variance: Floats) -> Floats:
    """Loadings L such that LLᵀ is close to `covariance` off the diagonal and stays below `variance` on it.

    One shared control group is exactly one factor. Beyond `MAX_FACTORS`, the weakest are left out.
    """
    found: list[tuple[float, np.ndarray, Floats]] = []
    if covariance.nnz:
        from scipy.sparse.csgraph import connected_components

        _, family = connected_components(covariance, directed=False)
        for label in np.flatnonzero(np.bincount(family) > 1):
            members = np.flatnonzero(family == label)
            se = np.sqrt(variance[members])
            loadings = _principal_factors(
                covariance[members][:, members].toarray() / np.outer(se, se)
            )
            found += [
                (round(float(column @ column), 9), members, column * se) for column in loadings.T
            ]
    found = sorted(found, key=lambda factor: -factor[0])[:MAX_FACTORS]
    factors = np.zeros((len(variance), len(found)))
    for position, (_, members, column) in enumerate(found):
        factors[members, position] = column
    return factors


def _principal_factors(correlation: Floats) -> Floats:
    """Iterated principal factors of a correlation matrix whose diagonal is given as zero."""
    strength, directions = np.linalg.eigh(correlation)
    loadings = directions[:, strength + 1 > _WORTH_KEEPING][:, -MAX_FACTORS:]
    common = np.abs(correlation).max(axis=1)
    for _ in range(30 if loadings.size else 0):
        reduced = correlation + np.diag(common)
        span = np.linalg.qr(reduced @ loadings)[0]
        strength, rotation = np.linalg.eigh(span.T @ reduced @ span)
        loadings = span @ rotation * np.sqrt(np.maximum(strength, 1e-12))
        loadings /= np.sqrt(np.maximum(np.square(loadings).sum(axis=1, keepdims=True) / 0.999, 1))
        common = np.square(loadings).sum(axis=1)
    return np.asarray(loadings)
