"""The strata's chances as a multinomial logit, fitted by EM (`method="em"`)."""

from typing import NamedTuple

import numpy as np

from liftloop.methods.arms import ArmFit
from liftloop.methods.arrays import Flags, Floats
from liftloop.methods.targeting.shares import ALWAYS, DISCOURAGED, MONOTONE, PERSUADABLE, TINY
from liftloop.methods.trial import CONTROL, TREATED

_INTERCEPT_PENALTY = 1e-3
_SLOPE_PENALTY = 1.0
_MAX_ITERATIONS = 200
_CONVERGED_GAIN = 1e-4  # twice the log-likelihood that one more Newton step would add
_ROUNDING_LOSS = 1e-6  # a step may lose this much log-likelihood and still be taken


def multinomial_chances(coefficients: Floats, design: Floats, log_odds_ratio: float) -> Floats:
    """The model's chances, by stratum and row, from its `coefficients` by arm and column."""
    discouraged, persuadable = coefficients @ design.T
    never = np.zeros_like(discouraged)
    always = discouraged + persuadable
    if log_odds_ratio == MONOTONE:
        discouraged = np.full_like(never, -np.inf)
    else:
        always += log_odds_ratio
    logits = np.stack([never, persuadable, discouraged, always])
    odds = np.exp(logits - logits.max(axis=0))
    return np.asarray(odds / odds.sum(axis=0))


def fit_em(
    design: Floats, bought: Flags, treated: Flags, weights: Floats | None, log_odds_ratio: float
) -> ArmFit:
    """Maximises the model's likelihood, by EM on the purchase in the other arm.

    The E-step fills in that purchase from the two strata that each (arm, purchase) cell allows.
    The M-step is a Newton step. Louis's acceleration takes the missing information off its
    curvature, and is kept when it helps.

    Args:
        design: By row and column, the intercept first.
        bought: Whether each row bought.
        treated: Each row's arm.
        weights: Each row's weight, or None if all count alike.
        log_odds_ratio: How a unit's two purchases go together.
    """
    likelihood = _Likelihood(design, bought, treated, weights, log_odds_ratio)
    current = likelihood.e_step(np.zeros((2, design.shape[1])))
    for _ in range(_MAX_ITERATIONS):
        gradient = likelihood.gradient(current)
        inverse_curvature = likelihood.inverse_observed_information(current)
        step = inverse_curvature @ gradient
        if gradient @ step < _CONVERGED_GAIN:
            break
        proposed = likelihood.after_step(current, step)
        if proposed.log_likelihood < current.log_likelihood:
            proposed = _plain_m_step(likelihood, current, gradient)
        current = proposed
    return ArmFit(
        coefficients=current.coefficients,
        residuals=current.residuals,
        inverse_curvature=inverse_curvature,
    )


class _Expectations(NamedTuple):
    """What the E-step finds at some coefficients."""

    coefficients: Floats
    log_likelihood: float  # with the penalty taken off
    residuals: Floats  # of the seen or filled-in purchases, weighted, by arm and row
    variances: Floats  # of the purchases, by arm and row
    covariance: Floats  # of each row's two purchases


class _Likelihood:
    """The penalised log-likelihood of the purchases that were seen, and its derivatives."""

    def __init__(
        self,
        design: Floats,
        bought: Flags,
        treated: Flags,
        weights: Floats | None,
        log_odds_ratio: float,
    ) -> None:
        self._design = design
        self._bought = bought
        self._treated = treated
        self._weights = np.ones(len(bought)) if weights is None else weights / weights.mean()
        self._log_odds_ratio = log_odds_ratio
        self._in_arm = np.stack([~treated, treated])
        penalty = np.full((2, design.shape[1]), _SLOPE_PENALTY)
        penalty[:, 0] = _INTERCEPT_PENALTY
        self._penalty = penalty.ravel()

    def e_step(self, coefficients: Floats) -> _Expectations:
        chances = multinomial_chances(coefficients, self._design, self._log_odds_ratio)
        always = chances[ALWAYS]
        buys = always + chances[[DISCOURAGED, PERSUADABLE]]  # by arm
        buys_in_own_arm = np.where(self._treated, buys[TREATED], buys[CONTROL])
        buys_in_other_arm = np.where(self._treated, buys[CONTROL], buys[TREATED])

        cell_chance = np.where(self._bought, buys_in_own_arm, 1 - buys_in_own_arm)
        cell_chance = np.maximum(cell_chance, TINY)
        unseen_purchase = np.where(self._bought, always, buys_in_other_arm - always) / cell_chance
        purchases = np.where(self._in_arm, self._bought, unseen_purchase)

        penalty = self._penalty @ coefficients.ravel() ** 2 / 2
        return _Expectations(
            coefficients=coefficients,
            log_likelihood=float(self._weights @ np.log(cell_chance) - penalty),
            residuals=self._weights * (purchases - buys),
            variances=np.maximum(buys * (1 - buys), TINY),
            covariance=always - buys[CONTROL] * buys[TREATED],
        )

    def after_step(self, start: _Expectations, step: Floats) -> _Expectations:
        return self.e_step(start.coefficients + step.reshape(2, -1))

    def gradient(self, at: _Expectations) -> Floats:
        return (at.residuals @ self._design).ravel() - self._penalty * at.coefficients.ravel()

    def inverse_complete_information(self, at: _Expectations) -> Floats:
        """Inverts the curvature that the likelihood would have if both purchases were seen."""
        return self._inverse_information(at.variances, at.covariance)

    def inverse_observed_information(self, at: _Expectations) -> Floats:
        """Inverts the curvature in which an unseen purchase counts only through the seen one."""
        explained_by_other_arm = at.covariance**2 / at.variances[[TREATED, CONTROL]]
        variances = np.where(self._in_arm, at.variances, explained_by_other_arm)
        return self._inverse_information(variances, at.covariance)

    def _inverse_information(self, variances: Floats, covariance: Floats) -> Floats:
        control = self._weighted_gram(variances[CONTROL])
        treated = self._weighted_gram(variances[TREATED])
        between = self._weighted_gram(covariance)
        information = np.block([[control, between], [between, treated]])
        return np.linalg.inv(information + np.diag(self._penalty))

    def _weighted_gram(self, factors: Floats) -> Floats:
        return (self._design.T * (self._weights * factors)) @ self._design


def _plain_m_step(
    likelihood: _Likelihood, current: _Expectations, gradient: Floats
) -> _Expectations:
    """Takes the step without acceleration, halved until the likelihood does not fall."""
    step = likelihood.inverse_complete_information(current) @ gradient
    proposed = likelihood.after_step(current, step)
    while proposed.log_likelihood < current.log_likelihood - _ROUNDING_LOSS:
        step /= 2
        proposed = likelihood.after_step(current, step)
    return proposed
