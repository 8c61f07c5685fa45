"""The strategies of Liu, Volfovsky, Schnaidt, Garib and Laber.

Each scores a test of every campaign. `liftloop.methods.fusion.regression` explains Ψ and tr(DΣ),
the weighted variance of the fully corrected estimates.
"""

import numpy as np
from scipy.special import gammaincinv

from liftloop.methods.arrays import Floats
from liftloop.methods.fusion.basis import CUBIC
from liftloop.methods.fusion.evidence import Evidence
from liftloop.methods.fusion.regression import BiasRegression
from liftloop.methods.selection.scoring import FixedScorer
from liftloop.methods.selection.variances import Variances

_VARIANCE_SHAPE = 5.0  # α, as in the paper's simulations
_SCALE_SHAPE = 10.0  # η0, likewise
_MEDIAN = 0.5
_UCB_QUANTILE = 0.95


class DOptimalScorer:
    """Sequential D-optimal design: the untested campaign that adds most to det(ΨᵀΨ) comes first.

    Campaigns that were tested before come last, in the order of their uniform `draws`.
    """

    def __init__(self, evidence: Evidence, draws: Floats) -> None:
        self._features = evidence.basis.values
        self._untested = ~evidence.tested
        self._draws = draws
        tested = self._features[evidence.paired]
        # A small ridge makes the determinant usable before there are as many tests as features.
        # It grows tenfold with each order, from 0.001 for the intercept to 1 for a cube.
        ridge = 10.0 ** (np.minimum(evidence.basis.order, CUBIC) - CUBIC)
        self._inverse = np.linalg.inv(tested.T @ tested + np.diag(ridge))
        self._leverage = np.sum(self._features @ self._inverse * self._features, axis=1)

    def scores(self) -> Floats:
        """The factor by which a first test multiplies the determinant; below 0 for a retest."""
        return np.where(self._untested, 1 + self._leverage, -self._draws)

    def take(self, row: int) -> None:
        """Counts on a test of the campaign at this position, by a Sherman-Morrison update."""
        if self._untested[row]:
            update = self._inverse @ self._features[row] / np.sqrt(1 + self._leverage[row])
            self._leverage = self._leverage - np.square(self._features @ update)
            self._inverse = self._inverse - np.outer(update, update)
            self._untested[row] = False


def thompson(
    evidence: Evidence,
    variances: Variances,
    units: float,
    scale_draws: Floats,
    variance_draws: Floats,
) -> FixedScorer:
    """Scores by the fall in tr(DΣ) under one posterior draw of the unit variances.

    The paper's Algorithm 1 ranks by the risk at a fixed λ, which multiplies this by 1 − 2λ and so
    picks the worst campaigns whenever λ > 1/2. tr(DΣ) is the criterion of its proof.

    Args:
        evidence: The evidence so far.
        variances: What is known of the unit variances.
        units: The size of a test.
        scale_draws: A uniform draw per campaign, for the scale of its variance.
        variance_draws: Another, for the variance at that scale.
    """
    drawn = _posterior_variance(evidence, variances, scale_draws, variance_draws)
    return FixedScorer(risk_reduction(evidence, variances.tested_units, drawn, drawn, units))


def ucb(evidence: Evidence, variances: Variances, units: float) -> FixedScorer:
    """Scores by the fall in tr(DΣ) from a test of `units`, at an optimistic unit variance.

    Each candidate's variance is at whichever posterior bound makes its test worth more.
    """
    median = _posterior_variance(evidence, variances, _MEDIAN, _MEDIAN)
    falls = []
    for quantile in (_UCB_QUANTILE, 1 - _UCB_QUANTILE):
        bound = _posterior_variance(evidence, variances, _MEDIAN, quantile)
        falls.append(risk_reduction(evidence, variances.tested_units, median, bound, units))
    return FixedScorer(np.max(falls, axis=0))


def risk_reduction(
    evidence: Evidence,
    tested_units: Floats,
    unit_variance: Floats,
    candidate_variance: Floats,
    units: float,
) -> Floats:
    """How much tr(DΣ) falls if each campaign alone gets a test.

    Args:
        evidence: The evidence so far.
        tested_units: The units in each campaign's tests so far.
        unit_variance: Each campaign's unit variance while another is the candidate.
        candidate_variance: Its unit variance as the candidate.
        units: The size of the test.
    """
    divisor = np.where(tested_units > 0, tested_units, 1)
    variance_fall = candidate_variance / divisor - candidate_variance / (tested_units + units)
    # Without logs a campaign's own experiment is its estimate, and a campaign with neither has
    # everything to gain.
    weight = evidence.weight / evidence.weight.sum()
    gain = weight * np.where(evidence.tested, variance_fall, candidate_variance)
    if not evidence.paired.any():
        return np.asarray(gain)

    fit = BiasRegression(evidence, unit_variance / divisor)
    retests = evidence.paired
    influence = np.sum(fit.features[retests] @ fit.loss * fit.features[retests], axis=1)
    gain[retests] = variance_fall[retests] * influence

    first_tests = evidence.observed & ~evidence.tested
    noise = fit.logs_variance[first_tests] + candidate_variance[first_tests] / units
    before = fit.traces()
    after = fit.traces_if_tested(first_tests, noise)
    gain[first_tests] = (
        before.bias_variance
        - after.bias_variance
        - 2 * (before.logs_covariance - after.logs_covariance)
    )
    return np.asarray(gain)


def _posterior_variance(
    evidence: Evidence,
    variances: Variances,
    scale_quantile: Floats | float,
    precision_quantile: Floats | float,
) -> Floats:
    """Each campaign's unit variance v, at given quantiles of its scale β and of 1 / v given β.

    β ~ Gamma(η0 + nα, rate λ0 + 1/Υ) and v ~ InvGamma(α, β), where a campaign's tests have n units
    and the variance Υ. λ0 centres the prior on the tests so far.
    """
    tested = evidence.tested
    if tested.any():
        usual_variance = np.mean((evidence.experiment_variance * variances.tested_units)[tested])
    else:
        usual_variance = np.mean(variances.expected)
    prior_rate = _SCALE_SHAPE / ((_VARIANCE_SHAPE - 1) * usual_variance)
    rate = prior_rate + np.nan_to_num(1 / evidence.experiment_variance)
    shape = _SCALE_SHAPE + variances.tested_units * _VARIANCE_SHAPE
    scale = gammaincinv(shape, scale_quantile) / rate
    return np.asarray(scale / gammaincinv(_VARIANCE_SHAPE, precision_quantile))
