"""One regression of the response for both arms, fitted without each fold in turn.

It is the model of `liftloop.methods.arms`, but the folds share their passes over the rows.
Coefficients are by fold, arm and design column.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from liftloop.methods.arms import fit_arms, to_effective_size
from liftloop.methods.arrays import Codes, Flags, Floats
from liftloop.methods.nuisance.ridge import diagonals
from liftloop.methods.trial import ARMS

# The ridge penalties of the arms' mean slopes and of their difference, before the updates.
_STARTING_PENALTIES = (10.0, 100.0)
_PENALTY_UPDATES = 4
_MIN_PENALTY = 0.05
_MAX_PENALTY = 1e7
_INTERCEPT_PENALTY = 1e-9  # only keeps the curvature invertible

# Of the Newton decrement. Sampling error on that scale is one for each coefficient.
_TOLERANCE = 0.01
_MAX_PASSES = 4
_MIN_CLASS_ROWS = 100  # of zeros and of ones in each arm; with fewer, one fold moves the fit far

_ARMS_FROM_PARTS = np.array([[1.0, -0.5], [1.0, 0.5]])  # the parts: the mean and the difference


class _ArmRows(NamedTuple):
    design: Floats
    target: Floats


class JointModel:
    """Fits the response of both arms, with a ridge penalty of its own on their difference.

    A logistic fit starts from the fit to all rows, and then converges on its training rows, which
    also choose its penalties. Where that is slow or does not apply, each fold is fitted from
    scratch.

    Args:
        design: By row and column. The first column is the intercept.
        target: Each row's response.
        treated: Each row's arm.
        weights: Each row's weight, or None if all count alike.
        binary: Whether the regression is logistic rather than linear.
    """

    def __init__(
        self,
        design: Floats,
        target: Floats,
        treated: Flags,
        weights: Floats | None,
        *,
        binary: bool,
    ) -> None:
        self._design = design
        self._target = target
        self._treated = treated
        self._weights = weights
        self._binary = binary
        self._rows = [np.flatnonzero(treated == arm) for arm in ARMS]
        self._arms = [_ArmRows(design[rows], target[rows]) for rows in self._rows]
        class_rows = [np.count_nonzero(arm.target == one) for arm in self._arms for one in (0, 1)]
        self._start = None
        if binary and design.shape[1] > 1 and min(class_rows) >= _MIN_CLASS_ROWS:
            self._start = fit_arms(design, target, treated, weights, binary=True).coefficients

    def fit_folds(self, folds: Codes) -> Floats:
        """The coefficients without each fold. Folds are numbered from zero, and none is empty."""
        shared = None if self._start is None else self._fit_together(self._start, folds)
        if shared is not None:
            return shared
        return np.array([self._fit_alone(folds != fold) for fold in range(folds.max() + 1)])

    def _fit_alone(self, train: Flags) -> Floats:
        weights = None if self._weights is None else self._weights[train]
        rows = (self._design[train], self._target[train], self._treated[train])
        return fit_arms(*rows, weights, binary=self._binary).coefficients

    def _fit_together(self, start: Floats, folds: Codes) -> Floats | None:
        """Newton's method with the curvature at `start`. None unless it converges quickly."""
        count = folds.max() + 1
        weights = np.ones(len(folds)) if self._weights is None else self._weights
        scales = np.ones(count)  # of each training set's weights, to their effective size
        if self._weights is not None:
            for fold in range(count):
                own = weights[folds != fold]
                scales[fold] = to_effective_size(own).sum() / own.sum()
        gradient, information = self._expand(start, folds, weights)
        gradient *= scales[:, None, None]
        information *= scales[:, None, None, None]
        coefficients, penalty, inverse = _solve_quadratic(start, gradient, information)

        # By fold and row of an arm: the weight that the row has in that fold's model.
        in_model = [
            (folds[rows] != np.arange(count)[:, None]) * weights[rows] for rows in self._rows
        ]
        for _ in range(_MAX_PASSES):
            for arm, (design, target) in enumerate(self._arms):
                errors = target - _chances(coefficients[:, arm] @ design.T)
                gradient[:, arm] = scales[:, None] * ((errors * in_model[arm]) @ design)
            penalised = gradient.reshape(count, -1) - np.matvec(
                penalty, coefficients.reshape(count, -1)
            )
            step = np.matvec(inverse, penalised)
            coefficients += step.reshape(coefficients.shape)
            if (np.vecdot(step, penalised) < _TOLERANCE).all():
                return coefficients
        return None

    def _expand(self, start: Floats, folds: Codes, weights: Floats) -> tuple[Floats, Floats]:
        """The log-likelihood's gradient and information at `start`, by fold left out and arm."""
        count = folds.max() + 1
        width = start.shape[1]
        gradient = np.empty((count, len(ARMS), width))
        information = np.empty((count, len(ARMS), width, width))
        for arm, (design, target) in enumerate(self._arms):
            rows = self._rows[arm]
            fitted = expit(design @ start[arm])
            errors = weights[rows] * (target - fitted)
            deviations = np.sqrt(weights[rows] * fitted * (1 - fitted))
            arm_folds = folds[rows]
            for fold in range(count):
                own = np.flatnonzero(arm_folds == fold)
                cell = design.take(own, axis=0)
                gradient[fold, arm] = errors[own] @ cell
                cell *= deviations[own, None]
                information[fold, arm] = cell.T @ cell
        return gradient.sum(axis=0) - gradient, information.sum(axis=0) - information


def _chances(log_odds: Floats) -> Floats:
    """The logistic function, in a form that numpy vectorises."""
    return 0.5 + 0.5 * np.tanh(log_odds / 2)


def _solve_quadratic(
    start: Floats, gradient: Floats, information: Floats
) -> tuple[Floats, Floats, Floats]:
    """Maximises each fold's quadratic expansion, with MacKay's updates of the two penalties.

    Returns:
        The coefficients, the penalty matrices and the inverses of the penalised information. The
        matrices are of both arms' coefficients laid end to end.
    """
    count, _, width = gradient.shape
    # In the arms' mean and difference, the penalty is diagonal.
    to_arms = np.kron(_ARMS_FROM_PARTS, np.eye(width))
    pull = (gradient + np.matvec(information, start)).reshape(count, -1) @ to_arms
    curvature = np.einsum("ap,aq,faij->fpiqj", _ARMS_FROM_PARTS, _ARMS_FROM_PARTS, information)
    curvature = curvature.reshape(count, 2 * width, -1)

    penalties = np.tile(_STARTING_PENALTIES, (count, 1))
    for update in range(_PENALTY_UPDATES + 1):
        ridge = np.where(np.arange(width) > 0, penalties[..., None], _INTERCEPT_PENALTY)
        penalty = ridge.reshape(count, -1, 1) * np.eye(2 * width)
        inverse = np.asarray(np.linalg.inv(curvature + penalty), np.float64)
        parts = np.matvec(inverse, pull)
        if update < _PENALTY_UPDATES:
            slopes = parts.reshape(count, 2, width)[..., 1:]
            variances = diagonals(inverse).reshape(count, 2, width)[..., 1:].sum(axis=-1)
            effective_slopes = np.maximum(width - 1 - penalties * variances, 1e-9)
            squared_size = np.maximum(np.vecdot(slopes, slopes), 1e-100)
            penalties = np.clip(effective_slopes / squared_size, _MIN_PENALTY, _MAX_PENALTY)
    to_parts = np.linalg.inv(to_arms)
    return (
        (parts @ to_arms.T).reshape(gradient.shape),
        to_parts.T @ penalty @ to_parts,
        to_arms @ inverse @ to_arms.T,
    )
