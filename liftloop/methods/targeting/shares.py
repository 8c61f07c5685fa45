"""Each unit's chance of being a never, persuadable, discouraged or always buyer."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit

from liftloop.errors import ParameterError
from liftloop.methods.arms import ArmFit
from liftloop.methods.trial import Flags, Floats

STRATA = ("never_buyers", "persuadable_buyers", "discouraged_buyers", "always_buyers")
"""The paper's G = 00, 01, 10 and 11, in the order that every array here uses."""
NEVER, PERSUADABLE, DISCOURAGED, ALWAYS = range(4)
MAX_LOG_ODDS_RATIO = 20.0
EM_PENALTY = 1.0
TINY = 1e-12


def check_log_odds_ratio(value: float) -> None:
    if not isinstance(value, int | float | np.number) or not (
        abs(value) <= MAX_LOG_ODDS_RATIO or value == np.inf
    ):
        raise ParameterError(
            f"log_odds_ratio must be between -20 and 20, or inf for monotonicity, not {value!r}."
        )


def strata_probabilities(
    control: ArrayLike, treated: ArrayLike, log_odds_ratio: float = 0.0
) -> Floats:
    """The chances of never, persuadable, discouraged and always buyers, along the first axis.

    Args:
        control: the chance of buying without the campaign (e0).
        treated: the chance of buying with it (e1).
        log_odds_ratio: how the two purchases go together (η = log θ): 0 is independence, and `inf` monotonicity.
    """
    check_log_odds_ratio(log_odds_ratio)
    e0, e1 = np.broadcast_arrays(np.asarray(control, np.float64), np.asarray(treated, np.float64))
    if not ((e0 >= 0) & (e0 <= 1) & (e1 >= 0) & (e1 <= 1)).all():
        raise ParameterError("control and treated must be probabilities between 0 and 1.")
    return _closed_form(e0, e1, log_odds_ratio)


def _closed_form(e0: Floats, e1: Floats, log_odds_ratio: float) -> Floats:
    if log_odds_ratio < 0:
        # Swapping "buys" and "does not buy" in one arm inverts the odds ratio, and avoids cancellation.
        return _closed_form(e0, 1 - e1, -log_odds_ratio)[[PERSUADABLE, NEVER, ALWAYS, DISCOURAGED]]
    inverse = np.exp(-log_odds_ratio)
    middle = inverse + (1 - inverse) * (e0 + e1)
    root = np.sqrt(
        inverse**2
        + 2 * inverse * (1 - inverse) * (e0 + e1 - 2 * e0 * e1)
        + ((1 - inverse) * (e0 - e1)) ** 2
    )
    always = 2 * e0 * e1 / np.maximum(middle + root, 1e-300)
    return np.maximum(np.stack([1 - e0 - e1 + always, e1 - always, e0 - always, always]), 0)


def predict_strata(
    method: str, coefficients: Floats, design: Floats, log_odds_ratio: float
) -> Floats:
    """Stratum chances from logistic models of each arm ("closed_form") or from the multinomial model ("em")."""
    control, treated = coefficients @ design.T
    if method == "closed_form":
        return _closed_form(expit(control), expit(treated), log_odds_ratio)
    monotone = log_odds_ratio == np.inf
    logits = np.stack(
        [0 * control, treated, control, control + treated + (0 if monotone else log_odds_ratio)]
    )
    if monotone:
        logits[DISCOURAGED] = -np.inf
    chances = np.exp(logits - logits.max(0))
    return np.asarray(chances / chances.sum(0))


def fit_em(
    design: Floats, bought: Flags, treated: Flags, weights: Floats | None, log_odds_ratio: float
) -> ArmFit:
    """Maximum likelihood for the multinomial logit of the strata, by EM on the purchase in the other arm.

    The E-step fills in that purchase from the two strata that each (arm, purchase) cell allows. The M-step is a
    Newton step. Louis's acceleration takes the missing information off its curvature, and is kept when it helps.
    """
    weights = np.ones(len(bought)) if weights is None else weights / weights.mean()
    width = design.shape[1]
    penalty = np.tile(np.r_[1e-3, np.full(width - 1, EM_PENALTY)], 2)
    seen = np.stack([~treated, treated])

    def expect(beta: Floats) -> tuple[float, Floats, Floats, Floats]:
        chances = predict_strata("em", beta, design, log_odds_ratio)
        buys = chances[ALWAYS] + chances[[DISCOURAGED, PERSUADABLE]]
        own, other = np.where(treated, buys[::-1], buys)
        cell = np.maximum(np.where(bought, own, 1 - own), TINY)
        filled = np.where(
            seen, bought, np.where(bought, chances[ALWAYS], other - chances[ALWAYS]) / cell
        )
        likelihood = weights @ np.log(cell) - penalty @ beta.ravel() ** 2 / 2
        return (
            float(likelihood),
            weights * (filled - buys),
            buys,
            chances[ALWAYS] - buys[0] * buys[1],
        )

    def invert(variances: Floats, covariance: Floats) -> Floats:
        low, high, both = (
            (design.T * (weights * value)) @ design for value in (*variances, covariance)
        )
        return np.linalg.inv(np.block([[low, both], [both, high]]) + np.diag(penalty))

    beta = np.zeros((2, width))
    likelihood, residuals, buys, covariance = expect(beta)
    for _ in range(200):
        variances = np.maximum(buys * (1 - buys), TINY)
        gradient = (residuals @ design).ravel() - penalty * beta.ravel()
        inverse = invert(np.where(seen, variances, covariance**2 / variances[::-1]), covariance)
        step = inverse @ gradient
        if gradient @ step < 1e-4:
            break
        state = expect(beta + step.reshape(2, -1))
        if state[0] < likelihood:
            step = invert(variances, covariance) @ gradient
            while (state := expect(beta + step.reshape(2, -1)))[0] < likelihood - 1e-6:
                step /= 2
        beta = beta + step.reshape(2, -1)
        likelihood, residuals, buys, covariance = state
    return ArmFit(beta, residuals, inverse)
