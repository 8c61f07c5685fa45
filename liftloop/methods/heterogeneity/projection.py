"""Least-squares projection of each arm's mean outcome on a working model of the score."""

from dataclasses import dataclass
from math import comb
from typing import NamedTuple

import numpy as np

from liftloop.methods.arrays import Floats

_MAX_ITERATIONS = 50
_CONVERGED_STEP = 1e-8
_DIFFERENCE_STEP = 1e-4  # of the central differences that give the curvature
_MIN_EIGENVALUE = 1e-10  # the curvature must have no smaller one to count as convex
_MAX_EXPONENTIAL_STEP = 0.5  # in any coefficient: a longer step in an exponent overshoots


class ModelValues(NamedTuple):
    """A working model's values and derivatives, each by row first.

    Attributes:
        mean: The modelled mean outcome, η.
        gradient: Its gradient g in the coefficients.
        mean_slope: ∂η/∂s, where s is the score.
        gradient_slope: ∂g/∂s.
    """

    mean: Floats
    gradient: Floats
    mean_slope: Floats
    gradient_slope: Floats


class Contrasts(NamedTuple):
    """The reported coefficients, then the effect at each grid point.

    Attributes:
        values: Their values.
        gradients: By value, in the control arm's coefficients and then the treated arm's.
    """

    values: Floats
    gradients: Floats


@dataclass(frozen=True)
class WorkingModel:
    """An arm's mean outcome along the score, η(s; β).

    Attributes:
        degree: The degree of a polynomial in the standardised score.
        exponential: Whether the mean is the exponential of that polynomial, rather than itself.
        centre: What is taken off the score to standardise it.
        scale: What it is then divided by.
    """

    degree: int
    exponential: bool
    centre: float = 0.0
    scale: float = 1.0

    def term_names(self) -> list[str]:
        """The names of the reported coefficients: each arm's if exponential, else the effect's."""
        if self.exponential:
            return ["control_log_level", "control_rate", "treated_log_level", "treated_rate"]
        higher_powers = [f"power_{power}" for power in range(2, self.degree + 1)]
        return ["intercept", "slope", *higher_powers]

    def evaluate(self, score: Floats, coefficients: Floats) -> ModelValues:
        """Computes the model and its derivatives at each score."""
        standardised = (score - self.centre) / self.scale
        # Stored column by column, as numpy is slow along rows this short.
        powers = np.ones((len(score), self.degree + 1), order="F")
        power_slopes = np.zeros_like(powers)
        for power in range(1, self.degree + 1):
            powers[:, power] = powers[:, power - 1] * standardised
            power_slopes[:, power] = powers[:, power - 1] * (power / self.scale)
        polynomial = powers @ coefficients
        polynomial_slope = power_slopes @ coefficients
        if not self.exponential:
            return ModelValues(
                mean=polynomial,
                gradient=powers,
                mean_slope=polynomial_slope,
                gradient_slope=power_slopes,
            )
        mean = np.exp(polynomial)
        return ModelValues(
            mean=mean,
            gradient=mean[:, None] * powers,
            mean_slope=mean * polynomial_slope,
            gradient_slope=mean[:, None] * (power_slopes + polynomial_slope[:, None] * powers),
        )

    def contrasts(self, control: Floats, treated: Floats, grid: Floats) -> Contrasts:
        """Turns both arms' coefficients into what is reported, with the effect along `grid`."""
        to_raw = self._to_raw_powers()
        if self.exponential:
            zeros = np.zeros_like(to_raw)
            to_terms = np.block([[to_raw, zeros], [zeros, to_raw]])
        else:
            to_terms = np.hstack([-to_raw, to_raw])
        terms = to_terms @ np.concatenate([control, treated])

        under_control = self.evaluate(grid, control)
        under_treatment = self.evaluate(grid, treated)
        effects = under_treatment.mean - under_control.mean
        effect_gradients = np.hstack([-under_control.gradient, under_treatment.gradient])
        return Contrasts(
            values=np.concatenate([terms, effects]),
            gradients=np.vstack([to_terms, effect_gradients]),
        )

    def _to_raw_powers(self) -> Floats:
        """The matrix that turns β into coefficients of the score's own powers."""
        size = self.degree + 1
        matrix = np.zeros((size, size))
        for power in range(size):
            for raw_power in range(power + 1):
                binomial_term = comb(power, raw_power) * (-self.centre) ** (power - raw_power)
                matrix[raw_power, power] = binomial_term / self.scale**power
        return matrix


class Projection(NamedTuple):
    """One arm's fitted coefficients (β), and each row's influence on each of them."""

    coefficients: Floats
    influence: Floats


class PseudoRows(NamedTuple):
    """Rows that enter an equation with their own `shares`, and have no influence.

    The other fields are as the arguments of `project`.
    """

    score: Floats
    predicted: Floats
    robust: Floats
    correction: Floats
    shares: Floats


def project(
    model: WorkingModel,
    score: Floats,
    predicted: Floats,
    robust: Floats,
    correction: Floats,
    weights: Floats | None = None,
    *,
    extra: PseudoRows | None = None,
) -> Projection | None:
    """Solves one arm's efficient estimating equation.

    With `predicted` in place of `robust` and a correction of zero, it is the moment estimator's.

    Args:
        model: The working model.
        score: Each row's score.
        predicted: Each row's predicted outcome in the arm.
        robust: Each row's doubly robust outcome in the arm.
        correction: The correction for the error of each row's score.
        weights: Each row's weight, or None if all count alike.
        extra: Further rows of the equation.

    Returns:
        The projection, or None if the equation has no root that is a minimum.
    """
    # Outcomes are scaled to about one, so that the tolerances suit any unit of money.
    outcome_scale = float(np.abs(predicted).mean() + np.abs(robust).mean()) / 2 or 1.0
    rows = len(score)
    shares = np.full(rows, 1 / rows) if weights is None else weights / weights.sum()
    if extra is not None:
        columns = zip((score, predicted, robust, correction, shares), extra, strict=True)
        score, predicted, robust, correction, shares = map(np.concatenate, columns)
    equation = _EstimatingEquation(
        model=model,
        score=score,
        predicted=predicted / outcome_scale,
        robust=robust / outcome_scale,
        correction=correction,
        row_shares=shares,
    )
    scaled = _solve_exponential(equation) if model.exponential else _solve_polynomial(equation)
    if scaled is None:
        return None
    coefficients, influence = scaled.coefficients, scaled.influence[:rows]
    if model.exponential:
        coefficients[0] += np.log(outcome_scale)
        return Projection(coefficients=coefficients, influence=influence)
    return Projection(coefficients * outcome_scale, influence * outcome_scale)


@dataclass(frozen=True)
class _EstimatingEquation:
    """The equation that `project` solves. `row_shares` are weights that add up to one."""

    model: WorkingModel
    score: Floats
    predicted: Floats
    robust: Floats
    correction: Floats
    row_shares: Floats

    def by_row(self, coefficients: Floats) -> Floats:
        """The estimating function, by row and coefficient."""
        fitted = self.model.evaluate(self.score, coefficients)
        through_outcome = fitted.gradient * (self.robust - fitted.mean)[:, None]
        slope_in_score = (
            fitted.gradient_slope * (self.predicted - fitted.mean)[:, None]
            - fitted.gradient * fitted.mean_slope[:, None]
        )
        values: Floats = through_outcome + slope_in_score * self.correction[:, None]
        return values

    def mean(self, coefficients: Floats) -> Floats:
        """The function's mean, which is zero at a root."""
        return self.row_shares @ self.by_row(coefficients)

    def curvature(self, coefficients: Floats) -> Floats:
        """Minus the derivative of `mean`, by central differences."""
        steps = _DIFFERENCE_STEP * np.eye(len(coefficients))
        falls = [self.mean(coefficients - step) - self.mean(coefficients + step) for step in steps]
        return np.column_stack(falls) / (2 * _DIFFERENCE_STEP)

    def projection_at(self, root: Floats, curvature: Floats) -> Projection:
        influence = self.by_row(root) @ np.linalg.inv(curvature).T
        return Projection(coefficients=root, influence=influence)


def _solve_polynomial(equation: _EstimatingEquation) -> Projection | None:
    """Takes one Newton step from zero, which is exact as the equation is linear."""
    start = np.zeros(equation.model.degree + 1)
    _, powers, _, power_slopes = equation.model.evaluate(equation.score, start)
    weighted = powers.T * equation.row_shares
    through_score = (weighted * equation.correction) @ power_slopes
    curvature = weighted @ powers + through_score + through_score.T
    if not np.isfinite(curvature).all() or not _is_convex(curvature):
        return None
    root = start + np.linalg.solve(curvature, equation.mean(start))
    return equation.projection_at(root, curvature)


def _solve_exponential(equation: _EstimatingEquation) -> Projection | None:
    """Takes Newton steps from a flat curve, or Gauss-Newton steps where the loss is not convex."""
    mean_outcome = equation.row_shares @ equation.robust
    if mean_outcome <= 0:
        return None
    coefficients = np.zeros(equation.model.degree + 1)
    coefficients[0] = np.log(mean_outcome)
    for _ in range(_MAX_ITERATIONS):
        curvature = equation.curvature(coefficients)
        if not np.isfinite(curvature).all():
            return None
        convex = _is_convex(curvature)
        if convex:
            step = np.linalg.solve(curvature, equation.mean(coefficients))
        else:
            gradient = equation.model.evaluate(equation.score, coefficients).gradient
            gauss_newton = (gradient.T * equation.row_shares) @ gradient
            step, *_ = np.linalg.lstsq(gauss_newton, equation.mean(coefficients))
        step_size = np.abs(step).max()
        coefficients = coefficients + step / max(1.0, step_size / _MAX_EXPONENTIAL_STEP)
        if convex and step_size < _CONVERGED_STEP:
            return equation.projection_at(coefficients, curvature)
    return None


def _is_convex(curvature: Floats) -> bool:
    return bool(np.linalg.eigvalsh(curvature + curvature.T).min() > _MIN_EIGENVALUE)
