"""Bayesian regression with heavy-tailed errors, integrated over its own scales.

The gap between a campaign's two estimates is ψᵀθ + u + sampling noise. Both u and each coefficient of θ follow a
Student t, written as a mixture of normals. Five hyperparameters remain: the scale of u, its degrees of freedom, and
the scales of the intercept, the linear terms and the curved terms. A *node* is one value of all five.

At each node, every mixture is replaced by the one normal that gives the same mean, as in expectation propagation.
That yields the node's marginal likelihood and each gap's leave-one-out distribution. Nodes are placed by adaptive
importance sampling on a fixed low-discrepancy sequence, so the result involves no randomness.

Everything here is in units of a typical estimate, which is what makes the priors free of the outcome's units.
"""

from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaincc, ndtr, ndtri

from liftloop.methods.fusion.basis import Floats

SHARED = (
    -1
)  # the order of a feature that carries shared sampling error: its coefficient is standard normal

_MULTIPLIERS = 0.4 * 5.0 ** np.arange(
    7
)  # of the variance, in the mixture that stands for a Student t
_COEFFICIENT_DF = 4.0
_TAIL_DF = (1.5, 30.0)
_LARGEST = np.array([0.7, 1.5, 1.0])  # scales of u, the intercept and all linear terms together
_POWER = 2.0  # a scale is its largest value times a uniform draw to this power
_KINSHIP = 0.5  # correlation of those three scales: logs that are biased in one way tend to be in the others
_OPEN_VARIANCE = 2.0  # of a prior for the intercept that does not favour zero
_SWEEPS = 3
_PASSES = 7
_ENOUGH = 20.0  # effective nodes
_CELLS = 2_000_000  # in the largest temporary array


def _mixture(df: Floats) -> Floats:
    """The probability of each multiplier under a Student t, with shape (multipliers, *df.shape)."""
    edges = np.sqrt(_MULTIPLIERS[1:] * _MULTIPLIERS[:-1]).reshape(-1, *[1] * df.ndim)
    return np.maximum(
        np.diff(gammaincc(df / 2, df / 2 / edges), axis=0, prepend=0, append=1), 1e-20
    )


@dataclass(frozen=True, eq=False)
class Nodes:
    """The fit at each of G nodes, for n gaps and p features."""

    points: Floats  # (G, 5), standard normal under the prior
    log_likelihood: Floats  # (G,)
    coefficients: Floats  # (G, p)
    covariance: Floats  # (G, p, p)
    unexplained: Floats  # (G,): the variance of u
    open_intercept: Floats  # (G, 2): the intercept's mean and variance under the open prior
    precision: Floats  # (G, n): of the normal that stands for each gap's mixture
    surprise: Floats  # (G, n): each gap minus what the other gaps predict
    doubt: Floats  # (G, n): the variance of that prediction
    log_predictive: Floats  # (G, n): the density of the surprise
    inverse: Floats  # (G, n): the posterior mean of 1 / the surprise's variance
    inverse_square: Floats  # (G, n): and of its square

    @classmethod
    def join(cls, parts: list[Self]) -> Self:
        return cls(
            *(np.concatenate([getattr(part, item.name) for part in parts]) for item in fields(cls))
        )

    def take(self, rows: NDArray[Any]) -> Self:
        return type(self)(*(getattr(self, item.name)[rows] for item in fields(self)))


@dataclass(frozen=True, eq=False)
class Posterior:
    """Weighted nodes, and the marginal likelihood of the gaps."""

    nodes: Nodes
    weight: Floats
    log_evidence: float

    def moments(self) -> tuple[Floats, Floats]:
        """The mean and covariance of θ."""
        mean = self.weight @ self.nodes.coefficients
        apart = self.nodes.coefficients - mean
        return mean, np.tensordot(self.weight, self.nodes.covariance, 1) + (
            apart.T * self.weight
        ) @ apart

    def caution(self) -> float:
        """Variance to add to the intercept's, so that intervals hold even if it was wrongly pulled toward zero.

        That pull lowers the error, but with noisy tests it would narrow the intervals around a bias that is real.
        """
        mean, covariance = self.moments()
        open_mean, open_variance = self.nodes.open_intercept.T
        return max(
            float(self.weight @ (open_variance + (open_mean - mean[0]) ** 2) - covariance[0, 0]),
            0.0,
        )


def fit_gaps(
    features: Floats, order: NDArray[np.int64], attributes: int, gap: Floats, noise: Floats
) -> Posterior:
    """The posterior given each tested campaign's features, its gap and the gap's sampling variance."""
    count = 64 if len(gap) * len(order) < 20_000 else 32
    chunk = max(1, _CELLS // ((len(gap) + len(order)) * max(len(order), len(_MULTIPLIERS))))
    proposals = [(np.zeros(5), np.eye(5))]
    kept: list[Nodes] = []
    for attempt in range(_PASSES):
        centre, root = proposals[-1]
        points = centre + _normal_points(attempt, count) @ root.T
        for start in range(0, count, chunk):
            kept.append(
                _fit(points[start : start + chunk], features, order, attributes, gap, noise)
            )
        nodes = Nodes.join(kept)
        proposed = np.logaddexp.reduce(
            [_log_normal(nodes.points, *proposal) for proposal in proposals]
        )
        log_weight = nodes.log_likelihood + _log_normal(nodes.points, *proposals[0]) - proposed
        weight = normalised(log_weight)
        if 1 / (weight @ weight) >= _ENOUGH * count / 64 or attempt == _PASSES - 1:
            break
        proposals.append(_next_proposal(nodes.points, log_weight))
        kept = [nodes.take(np.argsort(-log_weight)[: 2 * count])]
    keep = weight > 1e-6
    return Posterior(
        nodes.take(keep), weight[keep], float(np.logaddexp.reduce(log_weight) - np.log(count))
    )


def normalised(log_weight: Floats) -> Floats:
    """Weights that sum to one along the first axis."""
    weight = np.exp(log_weight - log_weight.max(axis=0))
    return np.asarray(weight / weight.sum(axis=0))


def _normal_points(attempt: int, count: int) -> Floats:
    """Mirrored pairs from a Kronecker sequence, with exactly unit covariance."""
    steps = np.arange(attempt * count // 2, (attempt + 1) * count // 2)[:, None] + 1
    half = ndtri((steps * np.sqrt([2, 3, 5, 7, 11])) % 1)
    half = np.linalg.solve(np.linalg.cholesky(half.T @ half / len(half)), half.T).T
    return np.vstack([half, -half])


def _log_normal(points: Floats, centre: Floats, root: Floats) -> Floats:
    standard = np.linalg.solve(root, (points - centre).T)
    return np.asarray(-0.5 * np.square(standard).sum(axis=0) - np.log(root.diagonal()).sum())


def _next_proposal(points: Floats, log_weight: Floats) -> tuple[Floats, Floats]:
    """A normal around the best nodes. Weights are flattened until enough nodes count to give it a shape."""
    weight = normalised(log_weight)
    while 1 / (weight @ weight) < 7:
        log_weight = 0.7 * log_weight
        weight = normalised(log_weight)
    centre = weight @ points
    covariance = ((points - centre).T * weight) @ (points - centre)
    return centre, np.asarray(
        np.linalg.cholesky(covariance + 0.3 * np.diag(covariance.diagonal()) + 1e-6 * np.eye(5))
    )


def _priors(
    points: Floats, order: NDArray[np.int64], attributes: int
) -> tuple[Floats, Floats, Floats]:
    """At each node: the squared scale of u, the mixture of u, and the squared scale of each coefficient."""
    related = points[:, :3] @ np.linalg.cholesky(_KINSHIP + (1 - _KINSHIP) * np.eye(3)).T
    unexplained, intercept, linear = np.square(1e-6 + _LARGEST * ndtr(related) ** _POWER).T
    decay = (
        0.05 + 0.85 * ndtr(points[:, 3:4]) ** 1.5
    )  # each further power of an attribute matters this much less
    scales = linear[:, None] / max(attributes, 1) * decay ** (2 * np.clip(order - 1, 0, 2))
    scales[:, order == 0] = intercept[:, None]
    df = _TAIL_DF[0] * (_TAIL_DF[1] / _TAIL_DF[0]) ** ndtr(points[:, 4])
    return unexplained, _mixture(df), scales


def _match(
    surprise: Floats, doubt: Floats, variances: Floats, shares: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """The precision of the normal that acts as the mixture does, the log density and two moments of 1 / variance."""
    inverse = 1 / (doubt + variances)
    chance = np.exp(np.maximum(-0.5 * surprise**2 * (inverse - inverse[-1]), -200.0))
    chance *= shares
    chance *= np.sqrt(inverse)
    total = chance.sum(axis=0)
    chance *= inverse / total
    first = chance.sum(axis=0)
    log_density = np.log(total) - 0.5 * surprise**2 * inverse[-1]
    return (
        first / (chance * variances).sum(axis=0),
        log_density,
        first,
        (chance * inverse).sum(axis=0),
    )


def _fit(
    points: Floats, x: Floats, order: NDArray[np.int64], attributes: int, gap: Floats, noise: Floats
) -> Nodes:
    """Each coefficient's prior is treated as one more observation, of zero, so one update serves both."""
    unexplained, tails, scales = _priors(points, order, attributes)
    n, p = x.shape
    variances = _MULTIPLIERS[:, None, None] * np.hstack(
        [np.repeat(unexplained[:, None], n, axis=1), scales]
    )
    variances[:, :, :n] += noise
    variances[:, :, n:][:, :, order == SHARED] = 1.0
    shares = np.empty_like(variances)
    shares[:, :, :n] = tails[:, :, None]
    shares[:, :, n:] = _mixture(np.full((1, 1), _COEFFICIENT_DF))

    # Starting from the median keeps a wild gap from dragging the first fit, after which every gap would look wild.
    middle = np.median(gap) if n else 0.0
    surprise = np.concatenate([gap - middle, np.where(order == 0, middle, 0.0)])[None]
    doubt = np.full_like(surprise, np.median(np.square(gap - middle)) if n else 0.0)
    matched = _match(surprise, doubt, variances, shares)
    diagonal = np.arange(p)
    for _ in range(_SWEEPS):
        precision, log_density, inverse, _ = matched
        # What swapping each mixture for its normal costs. It is never positive, so an unsettled node cannot win.
        swap = log_density + 0.5 * (surprise**2 * inverse - np.log(inverse))
        information = (x.T * precision[:, None, :n]) @ x
        information[:, diagonal, diagonal] += precision[:, n:]
        covariance = np.asarray(np.linalg.inv(information), float)
        coefficients = np.einsum("gpq,gq->gp", covariance, (precision[:, :n] * gap) @ x)
        residual = np.hstack([gap - coefficients @ x.T, -coefficients])
        spread = np.hstack(
            [np.einsum("gnp,np->gn", x @ covariance, x), covariance[:, diagonal, diagonal]]
        )
        free = np.maximum(1 - precision * spread, 1e-9)
        surprise, doubt = residual / free, np.maximum(spread, 0) / free
        matched = _match(surprise, doubt, variances, shares)
    _, log_density, inverse, inverse_square = matched
    normal = 0.5 * (np.log(precision) - precision * residual**2)
    log_likelihood = (swap + normal).sum(axis=1) - 0.5 * np.linalg.slogdet(information)[1]
    per_gap = (
        values[:, :n]
        for values in (precision, surprise, doubt, log_density, inverse, inverse_square)
    )
    trusted = _OPEN_VARIANCE / (_OPEN_VARIANCE + doubt[:, n])
    open_intercept = np.column_stack(
        [-trusted * surprise[:, n], trusted * doubt[:, n] if n else np.zeros(len(points))]
    )
    unexplained = unexplained * (_MULTIPLIERS @ tails)
    return Nodes(
        points, log_likelihood, coefficients, covariance, unexplained, open_intercept, *per_gap
    )
