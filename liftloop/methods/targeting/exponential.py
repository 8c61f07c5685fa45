"""The paper's exponential model of spending. `spending` explains `pair` and `freedom`."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from liftloop.methods.arrays import Flags, Floats

_MAX_EXPONENT = 50
_SHRUNK_PENALTY = 0.5
_UNSHRUNK_PENALTY = 0.01

_MAX_STEPS = 50
_CONVERGED_GAIN = 1e-3  # twice the loss that one more undamped step would save
_MAX_DAMPING_RISES = 20
_DAMPING_FACTOR = 10
_COLD_DAMPING = 1e-2
_WARM_DAMPING = 1e-5  # a given start is close to the optimum, where full steps work
_OPPOSED_DISTANCE = 2  # between the strata's slopes, at the further starts of a search


class ExponentialSpending:
    """A `SpendingModel` with two terms: exp(β0 + βA·A) + exp(β1 + βC·C).

    A are the separable covariates, and C the others. The paper fixes βA at 1, which would tie the
    model to the unit of A. A stratum's coefficients are in the order of the formula.

    Args:
        design: By row and column, the intercept first.
        separable: Which columns belong to separable covariates.
    """

    def __init__(self, design: Floats, separable: Flags) -> None:
        intercept_or_separable = separable.copy()
        intercept_or_separable[0] = True
        self._separable_columns = design.T[intercept_or_separable]
        self._other_columns = design.T[~separable]
        self._second_intercept = len(self._separable_columns)  # the position of β1

    @property
    def width(self) -> int:
        """The number of coefficients of each stratum."""
        return len(self._separable_columns) + len(self._other_columns)

    def freedom(self, of_separable: float) -> Floats:
        """Each coefficient's freedom, given that of the separable covariates' term."""
        freedom = np.ones(self.width)
        freedom[: self._second_intercept] = of_separable
        return freedom

    def terms(self, pair: Floats) -> Floats:
        """The two exponentials, by term, stratum and row."""
        separable_exponent = pair[:, : self._second_intercept] @ self._separable_columns
        other_exponent = pair[:, self._second_intercept :] @ self._other_columns
        exponents = np.stack([separable_exponent, other_exponent])
        return np.exp(np.clip(exponents, -_MAX_EXPONENT, _MAX_EXPONENT))

    def predict(self, pair: Floats) -> Floats:
        """L by stratum and row."""
        return np.asarray(self.terms(pair).sum(axis=0))

    def gradients(self, pair: Floats) -> Floats:
        """∂L/∂β by stratum, coefficient and row."""
        return self.gradients_of_terms(self.terms(pair))

    def gradients_of_terms(self, terms: Floats) -> Floats:
        """As `gradients`, from `terms` that are known already. They may be scaled by row."""
        separable_term, other_term = terms
        separable_gradients = self._separable_columns * separable_term[:, None]
        other_gradients = self._other_columns * other_term[:, None]
        return np.concatenate([separable_gradients, other_gradients], axis=1)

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
        """Fits the pair by damped Gauss-Newton steps on the quasi-Poisson loss.

        The search's `parameters` are the pair's mean, then its difference over `freedom`.
        """
        identity = np.eye(self.width)
        to_pair = np.block([[identity, np.diag(-freedom / 2)], [identity, np.diag(freedom / 2)]])
        mean_outcome = np.average(outcome, weights=weights) if weights.sum() > 0 else 0.0
        flat = self._flat_parameters(mean_outcome)
        if mean_outcome <= 0:
            return (to_pair @ flat).reshape(2, -1)

        loss = _QuasiPoissonLoss(
            model=self,
            outcome=outcome,
            stratum_shares=np.stack([1 - always_share, always_share]),
            weights=weights / (mean_outcome * weights.mean()),
            to_pair=to_pair,
            prior_mean=flat,
            penalty=_SHRUNK_PENALTY if shrink else _UNSHRUNK_PENALTY,
        )
        if start is not None:
            parameters, *_ = np.linalg.lstsq(to_pair, start.ravel())
            return loss.descend(parameters, _WARM_DAMPING).pair

        from_flat = loss.descend(flat, _COLD_DAMPING)
        if shrink:
            return from_flat.pair
        optima = [from_flat]
        for opposed in self._opposed_starts(flat, from_flat.parameters):
            optima.append(loss.descend(opposed, _COLD_DAMPING))
        return min(optima, key=lambda optimum: optimum.loss).pair

    def _flat_parameters(self, mean_outcome: float) -> Floats:
        """The parameters at which each term is half of the mean outcome, in every row."""
        intercept = np.log(mean_outcome / 2) if mean_outcome > 0 else -_MAX_EXPONENT
        parameters = np.zeros(2 * self.width)
        parameters[[0, self._second_intercept]] = intercept
        return parameters

    def _opposed_starts(self, flat: Floats, fitted: Floats) -> list[Floats]:
        """Starts at which the two strata's slopes in C are opposed, either way round.

        The loss has several optima, so the one that was `fitted` from `flat` may not be the best.
        """
        slopes_in_c = slice(self._second_intercept + 1, self.width)
        mean_slopes = fitted[slopes_in_c]
        length = np.linalg.norm(mean_slopes) or 1.0
        starts = []
        for distance in (-_OPPOSED_DISTANCE, _OPPOSED_DISTANCE):
            difference = np.zeros(self.width)
            difference[slopes_in_c] = distance * mean_slopes / length
            starts.append(np.concatenate([flat[: self.width], difference]))
        return starts


class _SearchPoint(NamedTuple):
    parameters: Floats
    pair: Floats
    loss: float
    terms: Floats  # times their stratum's share, by term, stratum and row
    mean: Floats  # each buyer's expected spending: the sum of `terms`


@dataclass(frozen=True)
class _QuasiPoissonLoss:
    """The loss on one arm's buyers, with a ridge penalty on the distance from `prior_mean`."""

    model: ExponentialSpending
    outcome: Floats
    stratum_shares: Floats
    weights: Floats
    to_pair: Floats
    prior_mean: Floats
    penalty: float

    def descend(self, parameters: Floats, damping: float) -> _SearchPoint:
        """Walks down to a local optimum. The damping rises until a step does not raise the loss."""
        point = self._evaluate(parameters)
        for _ in range(_MAX_STEPS):
            descent, curvature = self._descent_and_curvature(point)
            if descent @ np.linalg.solve(curvature, descent) < _CONVERGED_GAIN:
                break
            for _ in range(_MAX_DAMPING_RISES):
                damped = curvature + damping * np.diag(curvature.diagonal())
                proposed = self._evaluate(point.parameters + np.linalg.solve(damped, descent))
                if proposed.loss <= point.loss:
                    break
                damping *= _DAMPING_FACTOR
            else:
                return point  # no step helps
            point = proposed
            damping /= _DAMPING_FACTOR
        return point

    def _evaluate(self, parameters: Floats) -> _SearchPoint:
        pair = (self.to_pair @ parameters).reshape(2, -1)
        terms = self.model.terms(pair) * self.stratum_shares
        mean = terms.sum(axis=(0, 1))
        misfit = self.weights @ (mean - self.outcome * np.log(mean))
        distance = parameters - self.prior_mean
        loss = misfit + self.penalty * distance @ distance / 2
        return _SearchPoint(
            parameters=parameters, pair=pair, loss=float(loss), terms=terms, mean=mean
        )

    def _descent_and_curvature(self, point: _SearchPoint) -> tuple[Floats, Floats]:
        """Minus the loss's gradient, and its Gauss-Newton curvature."""
        size = len(point.parameters)
        jacobian = self.model.gradients_of_terms(point.terms).reshape(size, -1)
        residuals = self.weights * (self.outcome / point.mean - 1)
        distance = point.parameters - self.prior_mean
        descent = jacobian @ residuals @ self.to_pair - self.penalty * distance

        jacobian *= np.sqrt(self.weights / point.mean)
        information = self.to_pair.T @ (jacobian @ jacobian.T) @ self.to_pair
        return descent, information + self.penalty * np.eye(size)
