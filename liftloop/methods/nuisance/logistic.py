"""One ridge logistic regression, on a design matrix that is held in memory."""

from typing import NamedTuple

import numpy as np

from liftloop.methods.arrays import Floats
from liftloop.methods.nuisance.ridge import gram, logistic_penalty

_MAX_STEPS = 100
_TOLERANCE = 1e-4  # of the Newton decrement
_MIN_SHARE = 1e-12  # a target whose mean is this close to 0 or 1 is constant
_CERTAIN_LOG_ODDS = 40  # the intercept for a constant target: 0 or 1 to within rounding
_JITTER = 1e-12  # keeps the Hessian invertible, though the intercept has no penalty
_MIN_LOG_ODDS = -700  # exp overflows a little beyond 700


class _Evaluation(NamedTuple):
    loss: float
    probabilities: Floats


def fit_logistic(design: Floats, target: Floats, weights: Floats | None) -> Floats:
    """Fits by Newton's method, halving any step that raises the loss.

    Args:
        design: A design matrix whose first column is the intercept.
        target: A number between 0 and 1 for each row.
        weights: Row weights, or None for equal ones.

    Returns:
        The coefficients of the log-odds.
    """
    if weights is None:
        weights = np.ones(len(target))
    coefficients = np.zeros(design.shape[1])
    share = weights @ target / weights.sum() if weights.any() else 0.5
    if not _MIN_SHARE < share < 1 - _MIN_SHARE:
        coefficients[0] = _CERTAIN_LOG_ODDS * np.sign(share - 0.5)
        return coefficients
    coefficients[0] = np.log(share / (1 - share))
    penalty = _choose_penalties(design, target, weights)

    def evaluate(point: Floats) -> _Evaluation:
        log_odds = design @ point
        losses = np.maximum(log_odds, 0) + np.log1p(np.exp(-np.abs(log_odds))) - target * log_odds
        loss = float(weights @ losses + penalty @ point**2 / 2)
        return _Evaluation(loss=loss, probabilities=sigmoid(log_odds))

    current = evaluate(coefficients)
    for _ in range(_MAX_STEPS):
        fitted = current.probabilities
        score = (weights * (target - fitted)) @ design - penalty * coefficients
        scaled = design.T * np.sqrt(weights * fitted * (1 - fitted))
        hessian = scaled @ scaled.T + np.diag(penalty + _JITTER)
        step = np.linalg.solve(hessian, score)
        if score @ step < _TOLERANCE:
            return coefficients + step
        candidate = evaluate(coefficients + step)
        while candidate.loss > current.loss:
            step /= 2
            candidate = evaluate(coefficients + step)
        coefficients = coefficients + step
        current = candidate
    return coefficients


def sigmoid(log_odds: Floats) -> Floats:
    """The probability that goes with some log-odds."""
    return 1 / (1 + np.exp(-np.maximum(log_odds, _MIN_LOG_ODDS)))


def _choose_penalties(design: Floats, target: Floats, weights: Floats) -> Floats:
    """Each coefficient's penalty: none for the intercept, and the same for all slopes."""
    moments = gram(design, target, weights)
    slope_penalty = logistic_penalty(total=moments[:-1, :-1], positives=moments[-1, :-1])
    penalties = np.full(design.shape[1], slope_penalty)
    penalties[0] = 0
    return penalties
