"""The strategies of Liu, Volfovsky, Schnaidt, Garib and Laber. Each scores a test of every campaign."""

import numpy as np
from scipy.special import gammaincinv

from liftloop.methods.fusion.basis import Floats
from liftloop.methods.fusion.evidence import Evidence
from liftloop.methods.fusion.shrinkage import BiasRegression
from liftloop.methods.selection.variances import Variances

_ALPHA, _ETA = 5.0, 10.0  # α and η0, as in the paper's simulations
_OPTIMISM = 0.95  # the quantile that `ucb` uses


class Scores:
    """Scores that one pick does not change."""

    def __init__(self, scores: Floats) -> None:
        self._scores = scores

    def scores(self) -> Floats:
        """How much a test of each campaign is worth now."""
        return self._scores

    def take(self, row: int) -> None:
        """Count on a test of one campaign."""


class Spread(Scores):
    """Sequential D-optimal design: the untested campaign that adds most to det(ΨᵀΨ), then any at random."""

    def __init__(self, evidence: Evidence, chance: Floats) -> None:
        self._features, self._new, self._chance = evidence.basis.values, ~evidence.tested, chance
        tested = self._features[evidence.paired]
        # A small ridge makes the determinant usable before there are as many tests as features.
        self._inverse = np.linalg.inv(
            tested.T @ tested + np.diag(10.0 ** (np.minimum(evidence.basis.order, 3) - 3))
        )
        self._scores = np.sum(self._features @ self._inverse * self._features, axis=1)

    def scores(self) -> Floats:
        return np.where(self._new, 1 + self._scores, -self._chance)

    def take(self, row: int) -> None:
        if self._new[row]:
            pull = self._inverse @ self._features[row] / np.sqrt(1 + self._scores[row])
            self._scores = self._scores - np.square(self._features @ pull)
            self._inverse = self._inverse - np.outer(pull, pull)
            self._new[row] = False


def thompson(evidence: Evidence, variances: Variances, units: float, chance: Floats) -> Scores:
    """The fall in tr(DΣ) under one posterior draw of the variances, made from two uniform draws per campaign.

    The paper's Algorithm 1 ranks by the risk at a fixed λ, which multiplies this by 1 − 2λ and so picks the worst
    campaigns whenever λ > 1/2. tr(DΣ) is the criterion of its proof.
    """
    drawn = _variance_quantile(evidence, variances, *chance)
    return Scores(risk_reduction(evidence, variances.units, drawn, drawn, units))


def ucb(evidence: Evidence, variances: Variances, units: float) -> Scores:
    """The same fall, with each candidate's variance at whichever posterior bound makes its test worth more."""
    usual, *bounds = (
        _variance_quantile(evidence, variances, 0.5, q) for q in (0.5, _OPTIMISM, 1 - _OPTIMISM)
    )
    return Scores(
        np.max(
            [risk_reduction(evidence, variances.units, usual, own, units) for own in bounds], axis=0
        )
    )


def _variance_quantile(
    evidence: Evidence, variances: Variances, first: Floats | float, second: Floats | float
) -> Floats:
    """β ~ Gamma(η0 + nα, rate λ0 + 1/Υ) and v ~ InvGamma(α, β), with λ0 centring the prior on the tests so far."""
    tested = evidence.tested
    usual = np.mean(
        (evidence.experiment_variance * variances.units)[tested]
        if tested.any()
        else variances.expected
    )
    rate = _ETA / ((_ALPHA - 1) * usual) + np.nan_to_num(1 / evidence.experiment_variance)
    return np.asarray(
        gammaincinv(_ETA + variances.units * _ALPHA, first) / rate / gammaincinv(_ALPHA, second)
    )


def risk_reduction(
    evidence: Evidence, so_far: Floats, variance: Floats, own: Floats, units: float
) -> Floats:
    """How much tr(DΣ) falls if each campaign alone gets `units` more. `own` is its unit variance as a candidate."""
    before = own / np.where(so_far > 0, so_far, 1)
    fall = before - own / (so_far + units)
    # Without logs a campaign's own experiment is its estimate, and a campaign with neither has everything to gain.
    gain = evidence.weight / evidence.weight.sum() * np.where(evidence.tested, fall, own)
    if evidence.paired.any():
        fit = BiasRegression(evidence, variance / np.where(so_far > 0, so_far, 1))
        again, new = evidence.paired, evidence.observed & ~evidence.tested
        gain[again] = fall[again] * np.sum(
            fit.features[again] @ fit.loss * fit.features[again], axis=1
        )
        spread, overlap = fit.traces()
        spreads, overlaps = fit.traces_after(new, fit.logs_variance[new] + own[new] / units, 1)
        gain[new] = spread - spreads - 2 * (overlap - overlaps)
    return np.asarray(gain)
