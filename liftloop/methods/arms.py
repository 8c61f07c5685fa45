"""One regression for both arms, in which their difference has a ridge penalty of its own.

Two separate fits shrink each arm's slopes but leave their difference, which is all that targeting
cares about, as noisy as ever. Here the data choose one penalty for the arms' mean slopes and
another for their difference. An array of `penalties` holds those two, in that order.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from liftloop.methods.arrays import Codes, Flags, Floats
from liftloop.methods.trial import ARMS

_MAX_ITERATIONS = 60
_MAX_LOGIT_STEP = 4.0  # a step that would move some row's log-odds further is shortened
_CONVERGED_LOGIT_STEP = 0.3  # Newton's method leaves little after a step this short

# Where the penalties start, and how often they are updated. A linear step is cheap, as its
# curvature is computed once.
_LOGISTIC_PENALTIES = (10.0, 100.0)
_LINEAR_PENALTIES = (50.0, 500.0)
_LOGISTIC_UPDATES = 4
_LINEAR_UPDATES = 8

_MIN_PENALTY = 0.05
_MAX_PENALTY = 1e7
_INTERCEPT_PENALTY = 1e-9  # only keeps the curvature invertible
_PSEUDO_COUNT = 1e-3  # of zeros and of ones, so that the starting log-odds are finite


@dataclass(frozen=True)
class ArmFit:
    """A fitted model of both arms.

    Attributes:
        coefficients: By arm and design column.
        residuals: Weighted residuals, by arm and row.
        inverse_curvature: Of the penalised loss, in both arms' coefficients laid end to end.
    """

    coefficients: Floats
    residuals: Floats
    inverse_curvature: Floats

    def reweighted_coefficients(self, design: Floats, weights: Floats) -> Floats:
        """Takes one Newton step toward the fit whose rows have these further `weights`."""
        gradients = [(residuals * (weights - 1)) @ design for residuals in self.residuals]
        step = self.inverse_curvature @ np.concatenate(gradients)
        coefficients: Floats = self.coefficients + step.reshape(2, -1)
        return coefficients


class _ArmRows(NamedTuple):
    positions: Codes  # among the rows of both arms
    design: Floats
    target: Floats
    weights: Floats


def fit_arms(
    design: Floats, target: Floats, treated: Flags, weights: Floats | None, *, binary: bool
) -> ArmFit:
    """Fits both arms by Newton's method, with MacKay's evidence updates of the two penalties.

    Args:
        design: By row and column. The first column is the intercept, which is not penalised.
        target: What to predict.
        treated: Each row's arm.
        weights: Each row's weight, or None if all count alike.
        binary: Whether the regression is logistic rather than linear.
    """
    weights = np.ones(len(target)) if weights is None else to_effective_size(weights)
    arms = [
        _ArmRows(rows, design.take(rows, axis=0), target[rows], weights[rows])
        for rows in (np.flatnonzero(treated == arm) for arm in ARMS)
    ]
    start = np.zeros((2, design.shape[1]))
    start[:, 0] = [_starting_intercept(rows, binary) for rows in arms]
    return _fit_logistic(arms, start) if binary else _fit_linear(arms, start)


def _fit_logistic(arms: list[_ArmRows], start: Floats) -> ArmFit:
    coefficients = start.copy()
    logits = [np.full(len(rows.target), start[arm, 0]) for arm, rows in enumerate(arms)]
    penalties = np.array(_LOGISTIC_PENALTIES)
    updates_left = _LOGISTIC_UPDATES if _has_slopes(start) else 0
    for _ in range(_MAX_ITERATIONS):
        errors, gradients, curvatures = [], [], []
        for rows, logit in zip(arms, logits, strict=True):
            fitted = expit(logit)
            errors.append(rows.weights * (rows.target - fitted))
            gradients.append(errors[-1] @ rows.design)
            curvatures.append(_curvature(rows, rows.weights * fitted * (1 - fitted)))
        step, inverse = _newton_step(coefficients, gradients, curvatures, penalties)

        changes = [rows.design @ step[arm] for arm, rows in enumerate(arms)]
        logit_step = max(np.abs(change).max(initial=0) for change in changes)
        share_taken = _MAX_LOGIT_STEP / max(logit_step, _MAX_LOGIT_STEP)
        coefficients += share_taken * step
        for logit, change in zip(logits, changes, strict=True):
            logit += share_taken * change

        if updates_left == 0 and logit_step < _CONVERGED_LOGIT_STEP:
            break
        if updates_left > 0 and logit_step <= _MAX_LOGIT_STEP:
            penalties = _updated_penalties(penalties, coefficients, inverse, noise=1.0)
            updates_left -= 1
    return ArmFit(coefficients, _by_arm_and_row(arms, errors), inverse)


def _fit_linear(arms: list[_ArmRows], start: Floats) -> ArmFit:
    """The loss is quadratic, so its terms at the start give those at every other point."""
    errors = [rows.target - start[arm, 0] for arm, rows in enumerate(arms)]
    weighted = [rows.weights * error for rows, error in zip(arms, errors, strict=True)]
    first_squared_error = sum(weighted[arm] @ errors[arm] for arm in ARMS)
    first_gradients = np.array([weighted[arm] @ arms[arm].design for arm in ARMS])
    curvatures = [_curvature(rows, rows.weights) for rows in arms]
    total_weight = sum(rows.weights.sum() for rows in arms)

    coefficients = start.copy()
    penalties = np.array(_LINEAR_PENALTIES)
    for _ in range(1 + (_LINEAR_UPDATES if _has_slopes(start) else 0)):
        moved = coefficients - start
        gradients = [first_gradients[arm] - curvatures[arm] @ moved[arm] for arm in ARMS]
        squared_error = first_squared_error - np.sum(moved * (first_gradients + gradients))
        step, inverse = _newton_step(coefficients, gradients, curvatures, penalties)
        coefficients += step
        noise = max(squared_error, 0.0) / total_weight
        penalties = _updated_penalties(penalties, coefficients, inverse, noise)
    weighted = [
        rows.weights * (rows.target - rows.design @ coefficients[arm])
        for arm, rows in enumerate(arms)
    ]
    return ArmFit(coefficients, _by_arm_and_row(arms, weighted), inverse)


def _newton_step(
    coefficients: Floats, gradients: list[Floats], curvatures: list[Floats], penalties: Floats
) -> tuple[Floats, Floats]:
    """The step by arm and column, and the inverse curvature of the penalised loss."""
    width = coefficients.shape[1]
    by_arm = np.zeros((2, width, 2, width))
    for arm in ARMS:
        by_arm[arm, :, arm] = curvatures[arm]
    information = by_arm.reshape(2 * width, -1)
    inverse = np.linalg.inv(information + _prior_precision(penalties, width))
    proposed = inverse @ (np.concatenate(gradients) + information @ coefficients.ravel())
    return proposed.reshape(2, -1) - coefficients, np.asarray(inverse, np.float64)


def _has_slopes(coefficients: Floats) -> bool:
    return bool(coefficients.shape[1] > 1)


def _by_arm_and_row(arms: list[_ArmRows], values: list[Floats]) -> Floats:
    """Each arm's values in the places of its rows, and zero in those of the other arm's."""
    spread = np.zeros((2, sum(len(rows.positions) for rows in arms)))
    for arm in ARMS:
        spread[arm, arms[arm].positions] = values[arm]
    return spread


def to_effective_size(weights: Floats) -> Floats:
    """Scales weights to add up to their effective number of rows, as a ridge penalty expects."""
    scaled: Floats = weights * (weights.sum() / (weights @ weights))
    return scaled


def _starting_intercept(rows: _ArmRows, binary: bool) -> float:
    total = rows.weights @ rows.target
    if not binary:
        return float(total / (rows.weights.sum() or 1))
    share = (total + _PSEUDO_COUNT) / (rows.weights.sum() + 2 * _PSEUDO_COUNT)
    return float(np.log(share / (1 - share)))


def _curvature(rows: _ArmRows, weights: Floats) -> Floats:
    scaled = rows.design * np.sqrt(weights)[:, None]
    return scaled.T @ scaled


def _prior_precision(penalties: Floats, width: int) -> Floats:
    """The penalty matrix of both arms' coefficients, laid end to end."""
    on_mean, on_difference = penalties
    between_arms = on_mean / 4 + on_difference * np.array([[1, -1], [-1, 1]])
    precision = np.zeros((2, width, 2, width))
    slopes = np.arange(1, width)
    precision[:, slopes, :, slopes] = between_arms
    for arm in ARMS:
        precision[arm, 0, arm, 0] = _INTERCEPT_PENALTY
    return precision.reshape(2 * width, -1)


def _updated_penalties(
    penalties: Floats, coefficients: Floats, inverse_curvature: Floats, noise: float
) -> Floats:
    """MacKay's update: the noise, times the effective number of slopes, over their squared size."""
    width = coefficients.shape[1]
    of_slopes = inverse_curvature.reshape(2, width, 2, width)[:, 1:, :, 1:]
    traces = np.einsum("aibi->ab", of_slopes)  # one for each pair of arms
    mean_and_difference = np.array([[0.5, 0.5], [-1.0, 1.0]])
    variances = np.einsum("ka,ab,kb->k", mean_and_difference, traces, mean_and_difference)
    effective_slopes = np.maximum(width - 1 - penalties * variances, 1e-9)
    slopes = mean_and_difference @ coefficients[:, 1:]
    squared_size = np.maximum((slopes**2).sum(axis=1), 1e-100)
    updated: Floats = np.clip(noise * effective_slopes / squared_size, _MIN_PENALTY, _MAX_PENALTY)
    return updated
