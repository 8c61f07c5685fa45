"""One regression for both arms, in which the difference between the arms has a ridge penalty of its own.

Two separate fits shrink each arm's slopes but leave their difference, which is all that targeting cares about, as
noisy as ever. Here the data choose one penalty for the arms' mean slopes and another for their difference.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from liftloop.methods.trial import Flags, Floats

MAX_LOGIT_STEP = 4.0
TUNED_STEPS = 4


@dataclass(frozen=True)
class ArmFit:
    """Coefficients for control and treatment, with the weighted residuals and inverse curvature behind them."""

    coefficients: Floats
    residuals: Floats
    inverse: Floats

    def redraw(self, design: Floats, counts: Floats) -> Floats:
        """The coefficients after one Newton step toward the fit in which rows are weighted by `counts`."""
        gradient = (self.residuals * (counts - 1)) @ design
        result: Floats = self.coefficients + (self.inverse @ gradient.ravel()).reshape(2, -1)
        return result


def fit_arms(
    design: Floats, target: Floats, treated: Flags, weights: Floats | None, *, binary: bool
) -> ArmFit:
    """Linear or logistic regression by Newton's method, with MacKay's evidence updates of the two penalties.

    The design's first column is the intercept, which is not penalised.
    """
    width = design.shape[1]
    weights = (
        np.ones(len(target)) if weights is None else weights * (weights.sum() / (weights @ weights))
    )
    arms = [(design.T[:, rows], target[rows], weights[rows]) for rows in (~treated, treated)]
    beta = np.zeros((2, width))
    for arm, (_, y, w) in enumerate(arms):
        level = (w @ y + binary * 1e-3) / (w.sum() + 2e-3 * binary or 1)
        beta[arm, 0] = np.log(level / (1 - level)) if binary else level
    penalties = np.array([10.0, 100.0] if binary else [50.0, 500.0])
    curvature, gradient = np.zeros((2, width, 2, width)), np.empty((2, width))
    residuals = np.zeros((2, len(target)))
    tuned = 0
    for iteration in range(60):
        squares = 0.0
        for arm, (x, y, w) in enumerate(arms):
            fitted = expit(beta[arm] @ x) if binary else beta[arm] @ x
            error = w * (y - fitted)
            gradient[arm], squares = x @ error, squares + error @ (y - fitted)
            residuals[arm, treated == arm] = error
            if binary or iteration == 0:
                scaled = x * np.sqrt(w * fitted * (1 - fitted) if binary else w)
                curvature[arm, :, arm] = scaled @ scaled.T
        information = curvature.reshape(2 * width, -1)
        pull = gradient.ravel() + information @ beta.ravel()
        inverse = np.asarray(np.linalg.inv(information + _prior(penalties, width)), np.float64)
        step = (inverse @ pull).reshape(2, -1) - beta
        reach = (
            max(np.abs(step[arm] @ x).max(initial=0) for arm, (x, _, _) in enumerate(arms))
            if binary
            else 0.0
        )
        beta += step * MAX_LOGIT_STEP / max(reach, MAX_LOGIT_STEP)
        if tuned >= (TUNED_STEPS if binary else 2 * TUNED_STEPS) or width == 1:
            if reach < 0.3:
                break
        elif reach <= MAX_LOGIT_STEP:
            penalties = _retune(
                penalties, beta, inverse, 1.0 if binary else squares / weights.sum()
            )
            tuned += 1
    return ArmFit(beta, residuals, inverse)


def _prior(penalties: Floats, width: int) -> Floats:
    """The precision of (control, treated) coefficients when their mean and their difference have these penalties."""
    prior = np.zeros((2, width, 2, width))
    slopes = np.arange(1, width)
    prior[:, slopes, :, slopes] = penalties[0] / 4 + penalties[1] * np.array([[1, -1], [-1, 1]])
    prior[0, 0, 0, 0] = prior[1, 0, 1, 0] = 1e-9
    return prior.reshape(2 * width, -1)


def _retune(penalties: Floats, beta: Floats, inverse: Floats, noise: float) -> Floats:
    width = beta.shape[1]
    traces = np.einsum("aibi->ab", inverse.reshape(2, width, 2, width)[:, 1:, :, 1:])
    mixes = np.array([[0.5, 0.5], [-1.0, 1.0]])
    used = width - 1 - penalties * np.einsum("ka,ab,kb->k", mixes, traces, mixes)
    size = ((mixes @ beta[:, 1:]) ** 2).sum(1)
    result: Floats = np.clip(noise * np.maximum(used, 1e-9) / np.maximum(size, 1e-100), 0.05, 1e7)
    return result
