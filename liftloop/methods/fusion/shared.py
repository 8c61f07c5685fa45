"""The sampling error that experiments have in common, as a few factors."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from liftloop.methods.arrays import Codes, Floats
from liftloop.methods.fusion.evidence import Evidence

MAX_FACTORS = 100
_MIN_EIGENVALUE = 1.05  # of the correlation matrix; independent experiments give 1
_ITERATIONS = 30
_MAX_COMMUNALITY = 0.999  # so that every experiment keeps some error of its own
_MIN_STRENGTH = 1e-12  # rounding can make an eigenvalue negative
_STRENGTH_DIGITS = 9  # so that rounding never decides the order of equally strong factors


class _Factor(NamedTuple):
    strength: float
    members: Codes  # the positions of the experiments that share it
    loadings: Floats  # one per member


def shared_loadings(evidence: Evidence) -> Floats:
    """The `shared_factors` of the experiments, with a row per campaign; zero if it is untested."""
    if not evidence.covariance.nnz:  # slicing is slow, even of an empty matrix
        return np.zeros((len(evidence.campaigns), 0))
    rows = np.flatnonzero(evidence.tested)
    factors = shared_factors(evidence.covariance[rows][:, rows], evidence.experiment_variance[rows])
    loadings = np.zeros((len(evidence.campaigns), factors.shape[1]))
    loadings[rows] = factors
    return loadings


def shared_factors(covariance: sparse.csr_array, variance: Floats) -> Floats:
    """Approximates the covariances between experiments by common factors.

    One shared control group is exactly one factor. Beyond `MAX_FACTORS`, the weakest are left out.

    Args:
        covariance: The covariances, with a zero diagonal.
        variance: Each experiment's variance.

    Returns:
        Loadings L, a row per experiment and a column per factor, such that LLᵀ is close to
        `covariance` off the diagonal and stays below `variance` on it.
    """
    factors = []
    for members in _linked_groups(covariance):
        se = np.sqrt(variance[members])
        correlation = covariance[members][:, members].toarray() / np.outer(se, se)
        for column in _principal_factors(correlation).T:
            strength = round(float(column @ column), _STRENGTH_DIGITS)
            factors.append(_Factor(strength=strength, members=members, loadings=column * se))

    strongest = sorted(factors, key=lambda factor: -factor.strength)[:MAX_FACTORS]
    loadings = np.zeros((len(variance), len(strongest)))
    for position, factor in enumerate(strongest):
        loadings[factor.members, position] = factor.loadings
    return loadings


def _linked_groups(covariance: sparse.csr_array) -> list[Codes]:
    """The positions of each group of two or more experiments that covariances link."""
    if not covariance.nnz:
        return []
    # Slow to import, and most evidence has no covariances.
    from scipy.sparse.csgraph import connected_components

    _, labels = connected_components(covariance, directed=False)
    shared_labels = np.flatnonzero(np.bincount(labels) > 1)
    return [np.flatnonzero(labels == label) for label in shared_labels]


def _principal_factors(correlation: Floats) -> Floats:
    """Iterated principal factors of a correlation matrix whose diagonal is given as zero."""
    eigenvalues, eigenvectors = np.linalg.eigh(correlation)
    worth_keeping = eigenvalues + 1 > _MIN_EIGENVALUE  # the true diagonal of ones adds 1 to each
    loadings = eigenvectors[:, worth_keeping][:, -MAX_FACTORS:]  # the strongest come last
    if not loadings.size:
        return np.asarray(loadings)

    communality = np.abs(correlation).max(axis=1)
    for _ in range(_ITERATIONS):
        reduced = correlation + np.diag(communality)
        span, _ = np.linalg.qr(reduced @ loadings)
        strength, rotation = np.linalg.eigh(span.T @ reduced @ span)
        loadings = span @ rotation * np.sqrt(np.maximum(strength, _MIN_STRENGTH))
        excess = np.square(loadings).sum(axis=1, keepdims=True) / _MAX_COMMUNALITY
        loadings /= np.sqrt(np.maximum(excess, 1))
        communality = np.square(loadings).sum(axis=1)
    return np.asarray(loadings)
