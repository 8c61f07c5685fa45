"""Bayesian regression with heavy-tailed errors, integrated over its own scales.

`priors` states the model and `nodes` fits it at fixed hyperparameters. Here the nodes are placed
and weighted, by adaptive importance sampling on a fixed low-discrepancy sequence, so the result
involves no randomness.
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from liftloop.methods.arrays import Floats
from liftloop.methods.fusion import priors
from liftloop.methods.fusion.nodes import GapData, Nodes, fit_nodes

_MAX_PASSES = 7
_NODES_PER_PASS = 64
_NODES_PER_LARGE_PASS = 32
_LARGE_PROBLEM = 20_000  # gaps × features
_ENOUGH_EFFECTIVE_NODES = 20.0  # at `_NODES_PER_PASS`, and fewer in proportion
_PASSES_CARRIED = 2  # the best nodes so far are carried on: as many as this many passes add
_NEGLIGIBLE_WEIGHT = 1e-6
_MAX_CELLS = 2_000_000  # in the largest temporary array
_PRIMES = [2, 3, 5, 7, 11, 13, 17]  # one per hyperparameter; their roots step the sequence

_NODES_FOR_A_SHAPE = 7  # effective nodes, to estimate a proposal's covariance from
_FLATTENING = 0.7  # the power to which weights are raised until that many count
_WIDENING = 0.3  # the share added to a proposal's variances, so that it covers the tails
_MIN_PROPOSAL_VARIANCE = 1e-6


class CoefficientMoments(NamedTuple):
    """The posterior mean and covariance of the coefficients, θ."""

    mean: Floats
    covariance: Floats


@dataclass(frozen=True, eq=False)
class Posterior:
    """The posterior of the bias regression, as weighted nodes.

    Attributes:
        nodes: The fits.
        weight: The weight of each.
        log_evidence: The log marginal likelihood of the gaps.
    """

    nodes: Nodes
    weight: Floats
    log_evidence: float

    def moments(self) -> CoefficientMoments:
        """The mean and covariance of the coefficients over all nodes."""
        mean = self.weight @ self.nodes.coefficients
        deviation = self.nodes.coefficients - mean
        within_nodes = np.tensordot(self.weight, self.nodes.covariance, 1)
        between_nodes = (deviation.T * self.weight) @ deviation
        return CoefficientMoments(mean=mean, covariance=within_nodes + between_nodes)

    def extra_intercept_variance(self) -> float:
        """The variance to add so that intervals hold even if the intercept was wrongly shrunk.

        The prior's pull toward zero lowers the error, but with noisy tests it would narrow the
        intervals around a bias that is real.
        """
        moments = self.moments()
        shift = self.nodes.open_intercept_mean - moments.mean[0]
        open_error = self.weight @ (self.nodes.open_intercept_variance + shift**2)
        return max(float(open_error - moments.covariance[0, 0]), 0.0)


class _Proposal(NamedTuple):
    """A normal distribution of hyperparameters, with the Cholesky factor of its covariance."""

    centre: Floats
    cholesky: Floats

    def log_density(self, points: Floats) -> Floats:
        """The log density at each point, up to a constant that all proposals share."""
        standard = np.linalg.solve(self.cholesky, (points - self.centre).T)
        log_scale = np.log(self.cholesky.diagonal()).sum()
        return np.asarray(-0.5 * np.square(standard).sum(axis=0) - log_scale)


def fit_gaps(data: GapData) -> Posterior:
    """Finds the posterior. Each pass adds nodes around the best so far, until enough count."""
    is_large = data.features.size >= _LARGE_PROBLEM
    count = _NODES_PER_LARGE_PASS if is_large else _NODES_PER_PASS
    enough = _ENOUGH_EFFECTIVE_NODES * count / _NODES_PER_PASS
    dimensions = data.hyperprior.dimensions
    prior = _Proposal(centre=np.zeros(dimensions), cholesky=np.eye(dimensions))

    proposals = [prior]
    carried: list[Nodes] = []
    for number in range(_MAX_PASSES):
        latest = proposals[-1]
        points = latest.centre + _normal_points(number, count, dimensions) @ latest.cholesky.T
        nodes = Nodes.join(carried + _fit_in_chunks(points, data))
        log_proposed = np.logaddexp.reduce([each.log_density(nodes.points) for each in proposals])
        log_weight = nodes.log_likelihood + prior.log_density(nodes.points) - log_proposed
        weight = normalised(log_weight)
        if _effective_nodes(weight) >= enough or number == _MAX_PASSES - 1:
            break
        proposals.append(_next_proposal(nodes.points, log_weight))
        best = np.argsort(-log_weight)[: _PASSES_CARRIED * count]
        carried = [nodes.take(best)]

    keep = weight > _NEGLIGIBLE_WEIGHT
    log_evidence = float(np.logaddexp.reduce(log_weight) - np.log(count))
    return Posterior(nodes=nodes.take(keep), weight=weight[keep], log_evidence=log_evidence)


def normalised(log_weight: Floats) -> Floats:
    """Turns log weights into weights that sum to one along the first axis."""
    weight = np.exp(log_weight - log_weight.max(axis=0))
    return np.asarray(weight / weight.sum(axis=0))


def _effective_nodes(weight: Floats) -> float:
    return float(1 / (weight @ weight))


def _fit_in_chunks(points: Floats, data: GapData) -> list[Nodes]:
    """Fits as many nodes at a time as `_MAX_CELLS` allows."""
    gaps, features = data.features.shape
    cells_per_node = (gaps + features) * max(features, len(priors.VARIANCE_MULTIPLIERS))
    size = max(1, _MAX_CELLS // cells_per_node)
    return [fit_nodes(points[start : start + size], data) for start in range(0, len(points), size)]


@cache
def _normal_points(pass_number: int, count: int, dimensions: int) -> Floats:
    """Mirrored pairs from a Kronecker sequence, with exactly unit covariance."""
    pairs = count // 2
    steps = pass_number * pairs + np.arange(1, pairs + 1)
    half = ndtri((steps[:, None] * np.sqrt(_PRIMES[:dimensions])) % 1)
    cholesky = np.linalg.cholesky(half.T @ half / pairs)
    whitened = np.linalg.solve(cholesky, half.T).T
    return np.vstack([whitened, -whitened])


def _next_proposal(points: Floats, log_weight: Floats) -> _Proposal:
    """A normal around the best nodes. Weights are flattened until enough count to shape it."""
    weight = normalised(log_weight)
    while _effective_nodes(weight) < _NODES_FOR_A_SHAPE:
        log_weight = _FLATTENING * log_weight
        weight = normalised(log_weight)
    centre = weight @ points
    deviation = points - centre
    covariance = (deviation.T * weight) @ deviation
    widened = (
        covariance
        + _WIDENING * np.diag(covariance.diagonal())
        + _MIN_PROPOSAL_VARIANCE * np.eye(len(centre))
    )
    return _Proposal(centre=centre, cholesky=np.asarray(np.linalg.cholesky(widened)))
