"""A pilot's rows in the form that the objective needs, and the treated shares that they suggest.

Sales are often zero for most rows. The few others, the buyers, then carry all that is known of a
variance, so the guards against noise count buyers and not rows.
"""

from dataclasses import dataclass

import numpy as np

from liftloop.methods.arrays import Flags, Floats
from liftloop.methods.trees.kernels import Objective, leaf_cost
from liftloop.methods.trees.sums import (
    HOLDOUT,
    OUTCOME,
    SQUARE,
    SUMS,
    TINY_VARIANCE,
    TINY_WEIGHT,
    TREATED,
    WEIGHT,
    Integers,
)

# A leaf with no buyers is still allowed once it is so large that four times the usual minimum was
# to be expected.
_NON_BUYER_CREDIT = 0.25
_ROUNDING_SLACK = 1e-6  # a leaf that meets a minimum exactly must pass despite rounding error
_EVEN_SPLIT_VARIANCE = 4  # 1/0.5 + 1/0.5: one stratum, half treated, outcomes of variance one
_NORMAL_VARIANCE_OF_SQUARES = 2  # the variance of a squared standard normal outcome


@dataclass(frozen=True)
class Limits:
    """What keeps leaves from fitting noise, and shares within bounds.

    Attributes:
        min_leaf: The fewest buyers in each arm of a leaf.
        shrinkage: The pseudo-buyers that pull a leaf's variances toward those of the whole arms.
        min_fraction: The smallest share of the pilot's weight in a leaf.
        low_share: The lowest treated share of a leaf.
        high_share: The highest treated share of a leaf.
    """

    min_leaf: float = 5.0
    shrinkage: float = 3.0
    min_fraction: float = 0.0
    low_share: float = 0.1
    high_share: float = 0.9


@dataclass(frozen=True)
class Pilot:
    """Rows with outcomes centred within arms and scaled, and weights that average one in each arm.

    Attributes:
        arm: Each row's arm, as `HOLDOUT` or `TREATED`.
        moments: Each row's four moments. See `sums.py`.
        objective: What a leaf's cost depends on besides its sums.
        scale: What the outcomes were divided by, so that the arms' variances average one.
        rows_per_buyer: One, unless most outcomes are equal.
    """

    arm: Integers
    moments: Floats
    objective: Objective
    scale: float
    rows_per_buyer: float

    @classmethod
    def build(
        cls, outcome: Floats, treated: Flags, weight: Floats, buyer: Flags, limits: Limits
    ) -> "Pilot":
        """Centres, scales and weights the rows. `buyer` is as `buyers` gives it."""
        arm = treated.astype(np.int64)
        arm_sizes = np.bincount(arm, minlength=2)
        weight = weight * (arm_sizes / np.bincount(arm, weight, minlength=2))[arm]
        means = np.bincount(arm, weight * outcome, minlength=2) / arm_sizes
        centred = outcome - means[arm]
        variances = np.bincount(arm, weight * centred**2, minlength=2) / arm_sizes
        scale = float(np.sqrt(variances.mean())) or 1.0
        centred = centred / scale
        variances = variances / scale**2

        rows_per_buyer = len(arm) / max(int(buyer.sum()), 1)
        count = np.where(buyer, 1.0, _NON_BUYER_CREDIT / rows_per_buyer)
        prior_weight = limits.shrinkage * rows_per_buyer
        objective = Objective(
            min_count=float(limits.min_leaf - _ROUNDING_SLACK),
            min_weight=float(limits.min_fraction * len(arm) - _ROUNDING_SLACK),
            prior_weight=float(prior_weight),
            prior_squares0=float(prior_weight * variances[HOLDOUT]),
            prior_squares1=float(prior_weight * variances[TREATED]),
            low_odds=float(limits.low_share / (1 - limits.low_share)),
            high_odds=float(limits.high_share / (1 - limits.high_share)),
        )
        return cls(
            arm=arm,
            moments=np.column_stack([count, weight, weight * centred, weight * centred**2]),
            objective=objective,
            scale=scale,
            rows_per_buyer=rows_per_buyer,
        )

    def __len__(self) -> int:
        return len(self.arm)

    @property
    def weight(self) -> Floats:
        """Each row's weight."""
        return self.moments[:, WEIGHT]

    @property
    def has_few_buyers(self) -> bool:
        """Whether most outcomes are equal."""
        return self.rows_per_buyer > 1

    def split_price(self, penalty: float) -> float:
        """What a split adds to the objective, for a penalty in units of unstratified variance."""
        return penalty * (_EVEN_SPLIT_VARIANCE * self.rows_per_buyer)

    def sums(self, group: Integers, groups: int) -> Floats:
        """The eight sums of each of `groups` groups, given the group of each row."""
        cell = 2 * group + self.arm
        by_moment = [np.bincount(cell, moment, minlength=2 * groups) for moment in self.moments.T]
        return np.array(by_moment, np.float64).T.reshape(groups, SUMS)

    def cost(self, sums: Floats) -> Floats:
        """What each set of rows, given by its eight sums, adds to the objective as a leaf."""
        return np.asarray(leaf_cost(tuple(sums.T), self.objective))

    def unstratified_variance(self, treated_share: float) -> float:
        """The variance of the effect times the number of units, with everyone in one stratum."""
        squares = np.bincount(self.arm, self.moments[:, SQUARE])
        variances = squares / (np.bincount(self.arm) - 1) * self.scale**2
        return float(variances[HOLDOUT] / (1 - treated_share) + variances[TREATED] / treated_share)

    def treated_shares(self, leaf: Integers, leaves: int) -> Floats:
        """Each leaf's Neyman share, pulled toward a half by as much as noise could explain.

        Args:
            leaf: Each row's leaf.
            leaves: The length of the result.

        Returns:
            The shares, clipped to the limits.
        """
        variances, log_variance_noise = self._arm_variances(leaf, leaves)
        # Neyman's odds of treatment are the ratio of the arms' standard deviations.
        log_odds = np.log(variances[:, TREATED] / variances[:, HOLDOUT]) / 2
        log_odds_noise = log_variance_noise.sum(axis=1) / 4
        # With few buyers, the search picks leaves for their few large orders, so a tilt must pass
        # two standard errors.
        has_splits = leaf.min() < leaf.max()
        errors_to_pass = 2 if self.has_few_buyers and has_splits else 1
        noise_share = errors_to_pass**2 * log_odds_noise / np.maximum(log_odds**2, TINY_VARIANCE)
        odds = np.exp(np.maximum(1 - noise_share, 0) * log_odds)
        odds = np.clip(odds, self.objective.low_odds, self.objective.high_odds)
        return np.asarray(odds / (1 + odds))

    def _arm_variances(self, leaf: Integers, leaves: int) -> tuple[Floats, Floats]:
        """The outcome's shrunk variance by leaf and arm, and the sampling variance of its log."""
        objective = self.objective
        weight = self.weight
        cell = 2 * leaf + self.arm

        def sum_by_cell(values: Floats) -> Floats:
            return np.asarray(np.bincount(cell, values, minlength=2 * leaves), np.float64)

        size = np.maximum(sum_by_cell(weight), TINY_WEIGHT)
        means = sum_by_cell(self.moments[:, OUTCOME]) / size
        squares = (self.moments[:, OUTCOME] / weight - means[cell]) ** 2
        prior_squares = np.tile([objective.prior_squares0, objective.prior_squares1], leaves)
        if self.has_few_buyers:  # an arm with no buyers yet is not one with no variance
            prior_squares = (prior_squares + prior_squares.mean()) / 2
        variance = (sum_by_cell(weight * squares) + prior_squares) / (size + objective.prior_weight)
        variance = np.maximum(variance, TINY_VARIANCE)

        # The noise comes from the fourth moment. A leaf that happens to lack the rare large orders
        # understates its own, so it is at least the whole pilot's, or without those a normal
        # outcome's.
        noise = sum_by_cell((weight * (squares / variance[cell] - 1)) ** 2) / size**2
        if self.has_few_buyers:
            variance_of_squares = np.mean(self.moments[:, SQUARE] ** 2 / weight) - 1
        else:
            variance_of_squares = _NORMAL_VARIANCE_OF_SQUARES
        noise = np.maximum(noise, variance_of_squares / size)
        return variance.reshape(leaves, 2), noise.reshape(leaves, 2)


def buyers(outcome: Floats) -> Flags:
    """Marks the rows that inform a variance.

    Where most outcomes are equal (no purchase) these are the other rows, and otherwise all rows.
    """
    middle = len(outcome) // 2
    median = np.partition(outcome, middle)[middle]  # a value that most rows share is the median
    differs = np.asarray(outcome != median)
    return differs if differs.mean() <= 0.5 else np.ones(len(outcome), bool)
