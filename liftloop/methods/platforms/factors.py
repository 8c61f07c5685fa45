"""The incrementality factors of all campaigns, given studies of sums of them.

A study measures Σ claim × factor over its campaigns, where the claims are those of its own days. A
campaign's factor is d × (level + ψᵀθ + u). The features ψ come from its attributes, u is its own,
and d = (its claimed return over the typical one)^(−tilt) lets high claims be the more inflated.

Given the level, the tilt and the spreads of θ and u, all of this is normal. Those four are
integrated out on a grid of *nodes*. The spread of u follows the factor of like campaigns, which a
first pass finds.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from liftloop.methods.arrays import Flags, Floats
from liftloop.methods.fusion.bias_model import HeldOutTests
from liftloop.methods.intervals import Z95

# Each hyperparameter's values, and their prior chances.
_LEVELS = {0.1: 0.06, 0.2: 0.14, 0.35: 0.25, 0.6: 0.3, 1.0: 0.19, 1.8: 0.05, 3.5: 0.009, 7.0: 0.001}
_GROUP_SPREADS = {0.2: 0.3, 0.35: 0.45, 0.6: 0.25}
_OWN_SPREADS = {0.15: 0.15, 0.3: 0.35, 0.5: 0.35, 0.8: 0.15}
_TILTS = {0.0: 0.35, 0.25: 0.3, 0.5: 0.2, 0.75: 0.1, 1.0: 0.05}

_LEVEL_SPREAD = 0.3  # around each of `_LEVELS`, as a share of it, which fills the gaps between them
_GROUP_FLOOR = 0.4  # a low level on one platform leaves room for a usual one on another
_OWN_FLOOR = 0.1  # nor do campaigns all agree where their factor is about zero
_OUTLYING_SHARE = 0.5  # of a squared gap beyond chance, that stands in for the squared factor
_MAX_LOG_CLAIM = 2.0  # the tilt goes no further from the typical claim


class StudySums(NamedTuple):
    """Studies, each divided by all that was claimed for its campaigns on its days.

    Attributes:
        shares: A row per study, with each campaign's share of that claim.
        factor: The study's increment over the claim.
        covariance: That of the studies' sampling errors.
        mismatch: The relative variance by which the factor of those days may differ from that of
            all days.
    """

    shares: Floats
    factor: Floats
    covariance: Floats
    mismatch: Floats

    def is_of_one_campaign(self) -> Flags:
        """By study and campaign, whether the study is of that campaign alone."""
        covers = self.shares > 0
        return np.asarray(covers & (covers.sum(axis=1, keepdims=True) == 1))


@dataclass(frozen=True, eq=False)
class _Tilted:
    """The posterior at one tilt. The covariance is diag(`own`) + `basis` · `core` · `basis`ᵀ."""

    mean: Floats
    own: Floats
    basis: Floats
    core: Floats

    def variance(self) -> Floats:
        return np.asarray(self.own + np.sum(self.basis @ self.core * self.basis, axis=1))


@dataclass(frozen=True, eq=False)
class Factors:
    """The posterior of the factors.

    Attributes:
        mean: Each campaign's expected factor.
        variance: Its variance.
        own_variance: The variance of its u before any study of it.
        held_out: Each study's factor as the other studies predict it.
    """

    mean: Floats
    variance: Floats
    own_variance: Floats
    held_out: HeldOutTests
    _tilts: list[tuple[float, _Tilted]]

    def covariance_with(self, weights: Floats) -> Floats:
        """The covariance of each factor with the sums that the columns of `weights` give."""
        total = np.zeros(weights.shape)
        for chance, part in self._tilts:
            shift = part.mean - self.mean
            total += chance * (
                part.own[:, None] * weights
                + part.basis @ (part.core @ (part.basis.T @ weights))
                + np.outer(shift, shift @ weights)
            )
        return total


class _Nodes(NamedTuple):
    """The prior at each node of one tilt: the level, and the variances around it."""

    log_chance: Floats
    level: Floats
    level_variance: Floats
    group_variance: Floats
    own_variance: Floats


def fit_factors(studies: StudySums, features: Floats, claimed: Floats) -> Factors:
    """Finds the posterior, which is the prior if there is no study.

    Args:
        studies: What was measured.
        features: A row per campaign, centred and scaled to how much each column may matter.
        claimed: Each campaign's claimed return without its noise. All are above zero.
    """
    log_claim = np.clip(np.log(claimed / np.median(claimed)), -_MAX_LOG_CLAIM, _MAX_LOG_CLAIM)
    nodes = _prior_nodes()
    by_level = nodes._replace(own_variance=nodes.own_variance * nodes.level**2)
    unit = np.ones(len(claimed))
    first = [_Fit(studies, features, np.exp(-tilt * log_claim), unit, by_level) for tilt in _TILTS]
    size = np.full(len(claimed), _OWN_FLOOR**2)
    for chance, fit in zip(_tilt_chances(first), first, strict=True):
        size += chance * fit.squared_group_factor()

    fits = [_Fit(studies, features, np.exp(-tilt * log_claim), size, nodes) for tilt in _TILTS]
    held_out = _held_out(fits, studies)
    widened = np.maximum(size, _outlying_size(studies, held_out))
    if (widened > size).any():
        fits = [_Fit(studies, features, np.exp(-t * log_claim), widened, nodes) for t in _TILTS]
    tilts = list(zip(_tilt_chances(fits), [fit.posterior() for fit in fits], strict=True))
    mean = np.sum([chance * part.mean for chance, part in tilts], axis=0)
    variances = [chance * (part.variance() + (part.mean - mean) ** 2) for chance, part in tilts]
    return Factors(
        mean=mean,
        variance=np.maximum(np.sum(variances, axis=0), 0),
        own_variance=np.sum([chance * part.own for chance, part in tilts], axis=0),
        held_out=held_out,
        _tilts=tilts,
    )


def _outlying_size(studies: StudySums, held_out: HeldOutTests) -> Floats:
    """Gives u heavy tails: a campaign whose own study is far from the rest's gets room for that."""
    gap = np.abs(studies.factor - held_out.predicted)
    excess = np.maximum(gap - Z95 * np.sqrt(studies.covariance.diagonal()), 0)
    sizes = studies.is_of_one_campaign() * (_OUTLYING_SHARE * excess[:, None] ** 2)
    return np.asarray(sizes.max(axis=0, initial=0.0))


def _prior_nodes() -> _Nodes:
    grids = (_LEVELS, _GROUP_SPREADS, _OWN_SPREADS)
    level, group, own = (axis.ravel() for axis in np.meshgrid(*[list(grid) for grid in grids]))
    chances = np.meshgrid(*[list(grid.values()) for grid in grids])
    return _Nodes(
        log_chance=np.log(chances).sum(axis=0).ravel(),
        level=level,
        level_variance=(_LEVEL_SPREAD * level) ** 2,
        group_variance=group**2 * (level**2 + _GROUP_FLOOR**2),
        own_variance=own**2,
    )


class _Fit:
    """The normal model at every node of one tilt.

    Attributes:
        log_weight: Each node's prior chance times its likelihood.
        precision: By node, the inverse of the studies' covariance.
        pull: By node, that times the studies' distances from their prior means.
    """

    def __init__(
        self, studies: StudySums, features: Floats, tilt: Floats, size: Floats, nodes: _Nodes
    ) -> None:
        """Fits with d = `tilt`, and with the variance of u in proportion to `size`."""
        self._nodes = nodes
        self._tilt = tilt
        self._size = size
        self._terms = np.column_stack([np.ones(len(tilt)), features])
        self._term_variance = np.column_stack(
            [nodes.level_variance, *[nodes.group_variance] * features.shape[1]]
        )
        shares = studies.shares * tilt
        self._study_terms = shares @ self._terms
        self._with_own = size[:, None] * shares.T

        squared_factor = (shares @ np.sqrt(size)) ** 2
        noise = studies.covariance + np.diag(studies.mismatch * squared_factor)
        self._with_terms = self._term_variance[:, :, None] * self._study_terms.T
        covariance = (
            self._study_terms @ self._with_terms
            + nodes.own_variance[:, None, None] * (shares @ self._with_own)
            + noise
        )
        self.precision = np.linalg.inv(covariance)
        miss = studies.factor - nodes.level[:, None] * self._study_terms[:, 0]
        self.pull = np.einsum("nst,nt->ns", self.precision, miss)
        log_determinant = np.linalg.slogdet(covariance).logabsdet
        self.log_weight = nodes.log_chance - (log_determinant + np.sum(miss * self.pull, 1)) / 2

    def squared_group_factor(self) -> Floats:
        """The expected square of each campaign's level + ψᵀθ."""
        mean, core = self._coefficients()
        count = self._terms.shape[1]
        variance = np.sum(self._terms @ core[:count, :count] * self._terms, axis=1)
        return np.asarray((self._terms @ mean[:count]) ** 2 + variance)

    def posterior(self) -> _Tilted:
        """The factors' moments over the nodes."""
        mean, core = self._coefficients()
        basis = self._tilt[:, None] * np.hstack([self._terms, self._with_own])
        own = softmax(self.log_weight) @ self._nodes.own_variance * self._size * self._tilt**2
        return _Tilted(mean=basis @ mean, own=own, basis=basis, core=core)

    def _coefficients(self) -> tuple[Floats, Floats]:
        """The mean and core in a basis of the terms, and then of u's covariance with each study."""
        weight = softmax(self.log_weight)
        own = self._nodes.own_variance
        terms = np.einsum("nps,ns->np", self._with_terms, self.pull)
        terms[:, 0] += self._nodes.level
        means = np.hstack([terms, own[:, None] * self.pull])
        mean = weight @ means
        core = ((means - mean).T * weight) @ (means - mean)

        count = terms.shape[1]
        gain = self._with_terms @ self.precision
        explained = np.tensordot(weight, gain @ self._with_terms.transpose(0, 2, 1), 1)
        cross = np.tensordot(weight * own, gain, 1)
        core[:count, :count] += np.diag(weight @ self._term_variance) - explained
        core[:count, count:] -= cross
        core[count:, :count] -= cross.T
        core[count:, count:] -= np.tensordot(weight * own**2, self.precision, 1)
        return mean, core


def _tilt_chances(fits: list[_Fit]) -> Floats:
    evidence = np.array([np.logaddexp.reduce(fit.log_weight) for fit in fits])
    return np.asarray(softmax(evidence + np.log(list(_TILTS.values()))))


def _held_out(fits: list[_Fit], studies: StudySums) -> HeldOutTests:
    """Predicts each study from the others, which alone also weigh the nodes."""
    priors = np.log(list(_TILTS.values()))
    log_weight = np.concatenate(
        [fit.log_weight + prior for fit, prior in zip(fits, priors, strict=True)]
    )
    variance = 1 / np.vstack([fit.precision.diagonal(axis1=1, axis2=2) for fit in fits])
    miss = np.vstack([fit.pull for fit in fits]) * variance
    log_without = log_weight[:, None] + (np.log(variance) + miss**2 / variance) / 2
    weight = softmax(log_without, axis=0)
    mean_miss = np.sum(weight * miss, axis=0)
    return HeldOutTests(
        predicted=studies.factor - mean_miss,
        variance=np.sum(weight * (variance + (miss - mean_miss) ** 2), axis=0),
        log_density=np.logaddexp.reduce(log_weight) - np.logaddexp.reduce(log_without),
        effective_nodes=1 / np.square(weight).sum(axis=0),
    )
