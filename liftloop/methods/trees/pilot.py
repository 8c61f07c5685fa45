"""A pilot's rows as the sums that the objective needs."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from liftloop.methods.trees.kernels import Floats, Integers, Objective, leaf_cost

# A leaf with no buyers is still allowed once it is so large that four times the usual minimum was to be expected.
_NON_BUYER_CREDIT = 0.25


@dataclass(frozen=True)
class Limits:
    """What keeps leaves from fitting noise, and shares within bounds."""

    min_leaf: float = 5.0
    shrinkage: float = 3.0
    min_fraction: float = 0.0
    low_share: float = 0.1
    high_share: float = 0.9


@dataclass(frozen=True)
class Pilot:
    """Rows with outcomes centred within arms and divided by `scale`, and weights that average one in each arm.

    `values` holds each row's count, weight, weighted outcome and weighted square. `sparsity` is the number of rows
    per buyer where most outcomes are equal, and otherwise one.
    """

    arm: Integers
    values: Floats
    objective: Objective
    scale: float
    sparsity: float
    penalty_unit: float

    @classmethod
    def build(
        cls,
        outcome: Floats,
        treated: NDArray[np.bool_],
        weight: Floats,
        buyer: NDArray[np.bool_],
        limits: Limits,
    ) -> "Pilot":
        arm = treated.astype(np.int64)
        sizes = np.bincount(arm, minlength=2)
        weight = weight * (sizes / np.bincount(arm, weight, 2))[arm]
        centred = outcome - (np.bincount(arm, weight * outcome, 2) / sizes)[arm]
        variances = np.bincount(arm, weight * centred**2, 2) / sizes
        scale = float(np.sqrt(variances.mean())) or 1.0
        centred, variances = centred / scale, variances / scale**2
        sparsity = len(arm) / max(int(buyer.sum()), 1)
        count = np.where(buyer, 1.0, _NON_BUYER_CREDIT / sparsity)
        prior = limits.shrinkage * sparsity
        objective = Objective(
            limits.min_leaf - 1e-6,
            limits.min_fraction * len(arm) - 1e-6,
            prior,
            prior * variances[0],
            prior * variances[1],
            limits.low_share / (1 - limits.low_share),
            limits.high_share / (1 - limits.high_share),
        )
        values = np.column_stack([count, weight, weight * centred, weight * centred**2])
        return cls(arm, values, Objective(*map(float, objective)), scale, sparsity, 4 * sparsity)

    def sums(self, group: Integers, groups: int) -> Floats:
        """The eight sums of each group of rows."""
        cell = 2 * group + self.arm
        sums = [np.bincount(cell, column, 2 * groups) for column in self.values.T]
        return np.array(sums, np.float64).T.reshape(groups, 8)

    def cost(self, sums: Floats) -> Floats:
        n0, w0, y0, q0, n1, w1, y1, q1 = sums.T
        return np.asarray(leaf_cost(n0, w0, y0, q0, n1, w1, y1, q1, self.objective))

    def shares(self, leaf: Integers, leaves: int) -> Floats:
        """Each leaf's Neyman share, pulled toward a half by as much as noise could explain, then clipped."""
        objective, cell, weight = self.objective, 2 * leaf + self.arm, self.values[:, 1]

        def total(values: Floats) -> Floats:
            return np.asarray(np.bincount(cell, values, 2 * leaves), np.float64)

        size = np.maximum(total(weight), 1e-9)
        squares = (self.values[:, 2] / weight - (total(self.values[:, 2]) / size)[cell]) ** 2
        prior = np.tile([objective.prior_squares0, objective.prior_squares1], leaves)
        if self.sparsity > 1:  # an arm with no buyers yet is not one with no variance
            prior = (prior + prior.mean()) / 2
        variance = np.maximum(
            (total(weight * squares) + prior) / (size + objective.prior_weight), 1e-12
        )
        # The sampling variance of each log variance, from the fourth moment. A leaf that happens to lack the rare
        # large orders understates its own, so it is at least the whole pilot's, or without those a normal outcome's.
        floor = np.mean(self.values[:, 3] ** 2 / weight) - 1 if self.sparsity > 1 else 2
        noise = np.maximum(
            total((weight * (squares / variance[cell] - 1)) ** 2) / size**2, floor / size
        )
        log_odds = np.log(variance[1::2] / variance[0::2]) / 2
        # With few buyers, the search picks leaves for their few large orders, so a tilt must pass two standard errors.
        errors = 2 if self.sparsity > 1 and leaf.min() < leaf.max() else 1
        kept = np.maximum(
            1 - errors**2 * (noise[0::2] + noise[1::2]) / 4 / np.maximum(log_odds**2, 1e-12), 0
        )
        odds = np.clip(np.exp(kept * log_odds), objective.low_odds, objective.high_odds)
        return np.asarray(odds / (1 + odds))


def buyers(outcome: Floats) -> NDArray[np.bool_]:
    """The rows that inform a variance: where most outcomes are equal (no purchase) the others, and otherwise all."""
    differs = outcome != np.partition(outcome, len(outcome) // 2)[len(outcome) // 2]
    return np.asarray(differs if differs.mean() <= 0.5 else np.ones(len(outcome), bool))


def balanced_mean(sums: Floats, share: Floats | float) -> Floats:
    """The blend of the arms' means whose spread between strata is the variance that stratifying removes."""
    means = sums[:, 2::4] / np.maximum(sums[:, 1::4], 1e-9)
    root_odds = np.sqrt(share / (1 - share))
    return np.asarray(means[:, 0] * root_odds + means[:, 1] / root_odds)
