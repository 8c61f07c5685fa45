"""What each stratum spends when it buys, from the moment conditions on one arm's buyers.

An arm's buyers mix always buyers with one other stratum, so

    E[Y | X] = w L_always(X) + (1 − w) L_other(X),

where w is the `always_share` of the buyers. The instruments B(X) are the gradient of that mean over
the typical spending at X: spending varies more where it is high, and otherwise a few large orders
would decide the fit.

Coefficients come as a `pair`: the other stratum's, then the always buyers'. `freedom` says, for
each coefficient, how far the two may differ: 0 ties them.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from liftloop.methods.arms import to_effective_size
from liftloop.methods.arrays import Flags, Floats
from liftloop.methods.nuisance.ridge import gram, solve_ridge

_LEVEL_FREEDOM = 3.0
"""When shrinking, the strata's levels may differ by this many times a covariate's usual effect."""
_SMALL_ORDER = 0.1
"""As a share of the mean order. It keeps an order near zero from getting a huge weight."""
_UNSHRUNK_PENALTY = 1e-4  # only keeps the moment conditions solvable

# Floors for the relative variance within the strata, which is estimated as a difference.
_MIN_WITHIN_OVER_BETWEEN = 0.25
_MIN_WITHIN = 1e-6


class SpendingModel(Protocol):
    """A form of L, the spending of an arm's two buying strata, on a fixed set of rows."""

    @property
    def width(self) -> int:
        """The number of coefficients of each stratum."""

    def freedom(self, of_separable: float) -> Floats:
        """Each coefficient's freedom, given that of the separable covariates."""

    def predict(self, pair: Floats) -> Floats:
        """L by stratum and row."""

    def gradients(self, pair: Floats) -> Floats:
        """∂L/∂β by stratum, coefficient and row."""

    def fit(
        self,
        outcome: Floats,
        always_share: Floats,
        weights: Floats,
        freedom: Floats,
        *,
        shrink: bool,
        start: Floats | None,
    ) -> Floats:
        """Fits the pair of coefficients to an arm's buyers.

        Args:
            outcome: What each buyer spent.
            always_share: Each buyer's chance of being an always buyer.
            weights: Each buyer's weight.
            freedom: How far each coefficient may differ between the strata.
            shrink: Whether to use a ridge penalty that matters.
            start: A pair to start from, if the fit is a search.
        """


@dataclass(frozen=True)
class AdditiveSpending:
    """A `SpendingModel` that is linear in the columns of a design.

    Attributes:
        design: By row and column, the intercept first.
        separable: Which columns belong to separable covariates.
    """

    design: Floats
    separable: Flags

    @property
    def width(self) -> int:
        """The number of coefficients of each stratum."""
        return self.design.shape[1]

    def freedom(self, of_separable: float) -> Floats:
        """Each coefficient's freedom, given that of the separable covariates."""
        freedom = np.where(self.separable, of_separable, 1.0)
        freedom[0] = _LEVEL_FREEDOM
        return freedom

    def predict(self, pair: Floats) -> Floats:
        """L by stratum and row."""
        return np.stack([self.design @ coefficients for coefficients in pair])

    def gradients(self, pair: Floats) -> Floats:
        """∂L/∂β by stratum, coefficient and row. It is the design, whatever the `pair`."""
        return np.stack([self.design.T, self.design.T])

    def fit(
        self,
        outcome: Floats,
        always_share: Floats,
        weights: Floats,
        freedom: Floats,
        *,
        shrink: bool,
        start: Floats | None,
    ) -> Floats:
        """Fits the pair by weighted least squares, which needs no `start`.

        The unknowns are the coefficients at the buyers' average mix of strata, and the strata's
        difference over `freedom`.
        """
        width = self.width
        if weights.sum() <= 0:
            return np.zeros((2, width))
        weights = weights * spending_precision(self.design, outcome)
        mean_share = np.average(always_share, weights=weights)
        mean_outcome = np.average(outcome, weights=weights)
        difference_columns = self.design * freedom * (always_share - mean_share)[:, None]
        columns = np.hstack([self.design, difference_columns])
        moments = gram(columns, outcome - mean_outcome, to_effective_size(weights))
        solution = solve_ridge(moments) if shrink else _solve_unshrunk(moments)

        average = solution[:width]
        average[0] += mean_outcome
        difference = solution[width:] * freedom
        other = average - mean_share * difference
        always = average + (1 - mean_share) * difference
        return np.stack([other, always])


def spending_precision(design: Floats, outcome: Floats) -> Floats:
    """One over each buyer's typical spending, from a log-linear fit."""
    size = np.abs(outcome)
    if not size.any():
        return np.ones(len(size))
    logs = np.log(size / size.mean() + _SMALL_ORDER)
    fitted = design @ solve_ridge(gram(design, logs, None))
    return np.asarray(np.exp(-np.clip(fitted, logs.min(), logs.max())))


def second_step_weights(means: Floats, always_share: Floats, outcome: Floats) -> Floats:
    """Factors that turn the instruments into the gradient over Var(Y | X).

    That variance is w(1 − w)(L_always − L_other)² from not knowing the stratum, plus a share of the
    squared mean.

    Args:
        means: A first fit's spending, by stratum (other, always) and buyer.
        always_share: Each buyer's chance of being an always buyer.
        outcome: What each buyer spent.
    """
    other, always = means
    fitted = other + always_share * (always - other)
    if outcome.any():
        size = np.maximum(fitted, _SMALL_ORDER * np.abs(outcome).mean())
    else:
        size = np.ones(len(outcome))
    between = always_share * (1 - always_share) * ((always - other) / size) ** 2
    within = max(
        np.mean(((outcome - fitted) / size) ** 2 - between),
        _MIN_WITHIN_OVER_BETWEEN * between.mean(),
        _MIN_WITHIN,
    )
    factors = 1 / (size * (between + within))
    return np.asarray(factors / factors.mean())


def _solve_unshrunk(moments: Floats) -> Floats:
    """Least-squares coefficients from a Gram matrix whose last column is the target's."""
    among_columns = moments[:-1, :-1]
    with_target = moments[:-1, -1]
    penalty = _UNSHRUNK_PENALTY * np.eye(len(among_columns))
    return np.asarray(np.linalg.solve(among_columns + penalty, with_target))
