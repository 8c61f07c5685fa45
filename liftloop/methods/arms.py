"""One regression for both arms, in which their difference has a ridge penalty of its own.

Two separate fits shrink each arm's slopes but leave their difference, which is all that targeting
cares about, as noisy as ever. Here the data choose one penalty for the arms' mean slopes and
another for their difference. An array of `penalties` holds those two, in that order.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from liftloop.methods.arrays import Flags, Floats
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
    columns: Floats  # the design, transposed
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
    width = design.shape[1]
    weights = np.ones(len(target)) if weights is None else to_effective_size(weights)
    arm_rows = [np.flatnonzero(treated == arm) for arm in ARMS]
    arms = [
        _ArmRows(columns=design.take(rows, axis=0).T, target=target[rows], weights=weights[rows])
        for rows in arm_rows
    ]
    coefficients = np.zeros((2, width))
    coefficients[:, 0] = [_starting_intercept(rows, binary) for rows in arms]
    penalties = np.array(_LOGISTIC_PENALTIES if binary else _LINEAR_PENALTIES)
    updates_left = _LOGISTIC_UPDATES if binary else _LINEAR_UPDATES
    if width == 1:
        updates_left = 0  # there are no slopes to penalise

    curvature = np.zeros((2, width, 2, width))
    gradient = np.empty((2, width))
    weighted_errors: dict[int, Floats] = {}
    for iteration in range(_MAX_ITERATIONS):
        squared_error = 0.0
        for arm, rows in zip(ARMS, arms, strict=True):
            index = coefficients[arm] @ rows.columns
            fitted = expit(index) if binary else index
            weighted_error = rows.weights * (rows.target - fitted)
            gradient[arm] = rows.columns @ weighted_error
            squared_error += weighted_error @ (rows.target - fitted)
            weighted_errors[arm] = weighted_error
            if binary:
                curvature[arm, :, arm] = _curvature(rows, rows.weights * fitted * (1 - fitted))
            elif iteration == 0:
                curvature[arm, :, arm] = _curvature(rows, rows.weights)

        information = curvature.reshape(2 * width, -1)
        penalised = information + _prior_precision(penalties, width)
        inverse = np.asarray(np.linalg.inv(penalised), np.float64)
        proposed = inverse @ (gradient.ravel() + information @ coefficients.ravel())
        step = proposed.reshape(2, -1) - coefficients
        logit_step = _largest_change(step, arms) if binary else 0.0
        coefficients += step * _MAX_LOGIT_STEP / max(logit_step, _MAX_LOGIT_STEP)

        if updates_left == 0 and logit_step < _CONVERGED_LOGIT_STEP:
            break
        if updates_left > 0 and logit_step <= _MAX_LOGIT_STEP:
            noise = 1.0 if binary else squared_error / weights.sum()
            penalties = _updated_penalties(penalties, coefficients, inverse, noise)
            updates_left -= 1

    residuals = np.zeros((2, len(target)))
    for arm in ARMS:
        residuals[arm, arm_rows[arm]] = weighted_errors[arm]
    return ArmFit(coefficients=coefficients, residuals=residuals, inverse_curvature=inverse)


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
    scaled = rows.columns * np.sqrt(weights)
    return scaled @ scaled.T


def _largest_change(step: Floats, arms: list[_ArmRows]) -> float:
    """The most that a step in the coefficients moves any row's log-odds."""
    return float(max(np.abs(step[arm] @ arms[arm].columns).max(initial=0) for arm in ARMS))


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
