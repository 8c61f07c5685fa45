"""The shrinkage estimator of Liu, Volfovsky, Schnaidt, Garib and Laber."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from liftloop.methods.arrays import Floats
from liftloop.methods.fusion.effects import effects_frame
from liftloop.methods.fusion.evidence import Evidence
from liftloop.methods.fusion.regression import BiasRegression, row_dots
from liftloop.methods.results import Result
from liftloop.methods.threads import single_threaded
from liftloop.schemas.statuses import Status

_BASIS_NAMES = ("intercept", "linear", "quadratic", "cubic", "spline")  # by highest order
# With fewer tests, the correction often does more harm than the bias, and its intervals miss.
_TESTS_PER_COEFFICIENT = 3
_FEWEST_TESTS = 5
_FULL_LEVERAGE = 1 - 1e-6  # above it, a test alone decides some coefficient


@dataclass(frozen=True, repr=False, eq=False)
class Shrinkage(Result):
    """The paper's estimates, for the campaigns that have an observational one.

    Attributes:
        campaigns: Their ids. The arrays follow this order.
        estimate: The corrected effects.
        se: Their standard errors, which are rough with few tests.
        factor: The share of the fitted bias that is left in (λ): 0 corrects in full, 1 keeps the
            logs' estimate.
        risk: The weighted mean squared error, if attributes explain all of the bias; NaN without a
            test. The estimate is unbiased but noisy, and can be negative when the tests barely
            outnumber the features.
        plug_in_risk: The paper's estimate of it (eURE), which treats `factor` as known and so runs
            low.
        variance: The part of the risk that is sampling variance, at this `factor`.
        basis: The basis fitted: intercept, linear, quadratic, cubic or spline; none without a test.
        reduced: Whether there were too few tests for the full basis.
        tests: How many campaigns have both estimates.
        stable: Whether they are enough: three for each coefficient fitted, and at least five.
    """

    campaigns: pd.Index
    estimate: Floats
    se: Floats
    factor: float
    risk: float
    plug_in_risk: float
    variance: float
    basis: str
    reduced: bool
    tests: int
    stable: bool = True

    def to_pandas(self) -> pd.DataFrame:
        """Lists the effects with their 95% intervals.

        Returns:
            One row per campaign: `campaign_id`, `estimate`, `se`, `ci_low`, `ci_high` and `status`.
        """
        status: Status = "ok"
        if not self.tests:
            status = "uncorrected"
        elif self.reduced:
            status = "reduced_basis"
        elif not self.stable:
            status = "few_tests"
        return effects_frame(self.campaigns, self.estimate, self.se, status)


@single_threaded
def shrink(evidence: Evidence) -> Shrinkage:
    """Corrects the logs by a regression of their bias, shrunk to minimise the estimated risk.

    The paper gives no intervals. `se` here adds up sampling error, the bias left in and the bias
    that the regression does not explain, and is rough with few tests: use `fuse` for intervals.

    Args:
        evidence: The campaigns' estimates and attributes.

    Returns:
        The corrected estimates and their risk. Without a test, they are the observational ones.
    """
    observed = evidence.observed
    tests = int(evidence.paired.sum())
    if not tests:
        return _uncorrected(evidence)

    fit = BiasRegression(evidence)
    bias = fit.features @ fit.coefficients
    squared_bias = float(fit.weight @ bias**2)
    bias_variance, logs_covariance = fit.traces()
    factor = float(_best_factor(bias_variance - logs_covariance, squared_bias))

    logs_risk = fit.weight @ fit.logs_variance
    sampling_variance = (
        logs_risk + (1 - factor) ** 2 * bias_variance - 2 * (1 - factor) * logs_covariance
    )
    plug_in_risk = (
        logs_risk
        + bias_variance
        - 2 * logs_covariance
        + factor**2 * squared_bias
        - 2 * factor * (bias_variance - logs_covariance)
    )
    risk = plug_in_risk
    if 0 < factor < 1:  # Stein's lemma also charges for the factor's dependence on the fitted bias
        risk += 4 * factor * _factor_sensitivity(evidence, fit, bias) / squared_bias

    return Shrinkage(
        campaigns=evidence.campaigns[observed],
        estimate=evidence.observational[observed] - (1 - factor) * bias[observed],
        se=np.sqrt(_squared_errors(evidence, fit, bias, factor)[observed]),
        factor=factor,
        risk=float(risk),
        plug_in_risk=float(plug_in_risk),
        variance=float(sampling_variance),
        basis=_BASIS_NAMES[fit.order],
        reduced=fit.reduced,
        tests=tests,
        stable=tests >= max(_TESTS_PER_COEFFICIENT * fit.rank, _FEWEST_TESTS),
    )


def shrink_held_out(evidence: Evidence) -> Floats:
    """What `shrink` gives each campaign with both estimates, when its own experiment is hidden."""
    fit = BiasRegression(evidence)
    rows = np.flatnonzero(evidence.paired)
    estimate = np.empty(len(rows))
    # Hiding a test that the basis cannot do without changes the basis, which no rank-one formula
    # follows.
    needs_refit = (fit.leverage[rows] > _FULL_LEVERAGE) | (len(rows) <= fit.rank)

    updated = rows[~needs_refit]
    features = fit.features[updated]
    miss = (fit.gap[updated] - features @ fit.coefficients) / (1 - fit.leverage[updated])
    coefficients = fit.coefficients - features * miss[:, None]
    traces = fit.traces_if_hidden(updated)
    squared_bias = row_dots(coefficients @ fit.loss, coefficients)
    factor = _best_factor(traces.bias_variance - traces.logs_covariance, squared_bias)
    bias = row_dots(features, coefficients)
    estimate[~needs_refit] = evidence.observational[updated] - (1 - factor) * bias

    position_among_observed = np.cumsum(evidence.observed) - 1
    for index in np.flatnonzero(needs_refit):
        row = rows[index]
        estimate[index] = shrink(evidence.hiding(row)).estimate[position_among_observed[row]]
    return estimate


def _uncorrected(evidence: Evidence) -> Shrinkage:
    observed = evidence.observed
    return Shrinkage(
        campaigns=evidence.campaigns[observed],
        estimate=evidence.observational[observed],
        se=np.sqrt(evidence.observational_variance[observed]),
        factor=1.0,
        risk=np.nan,
        plug_in_risk=np.nan,
        variance=np.nan,
        basis="none",
        reduced=False,
        tests=0,
        stable=False,
    )


def _best_factor(noise: Floats | float, squared_bias: Floats | float) -> Floats:
    """The share of the squared fitted bias that is noise, between 0 and 1; 1 without any bias."""
    has_bias = np.asarray(squared_bias) > 0
    share = np.divide(noise, squared_bias, out=np.ones(np.shape(squared_bias)), where=has_bias)
    return np.clip(share, 0, 1)


def _factor_sensitivity(evidence: Evidence, fit: BiasRegression, bias: Floats) -> float:
    """The covariance of the corrected estimates with the fitted bias, along the weighted bias."""
    gradient = fit.loss @ fit.coefficients
    tested_logs_variance = np.where(evidence.paired, fit.logs_variance, 0.0)
    through_logs = fit.features.T @ (tested_logs_variance * fit.weight * bias)
    return float(gradient @ fit.covariance @ gradient - gradient @ through_logs)


def _squared_errors(evidence: Evidence, fit: BiasRegression, bias: Floats, factor: float) -> Floats:
    """Each estimate's sampling variance, unexplained bias and the fitted bias that is left in."""
    paired = evidence.paired
    beyond_noise = (fit.gap - bias) ** 2 - (1 - fit.leverage) * fit.noise
    degrees_of_freedom = max(int(paired.sum()) - fit.features.shape[1], 1)
    unexplained = max(np.sum(beyond_noise[paired]), 0.0) / degrees_of_freedom
    from_noise = row_dots(fit.features @ fit.covariance, fit.features)
    fitted_variance = from_noise + unexplained * fit.leverage
    return np.asarray(
        fit.logs_variance + unexplained + (1 - factor) ** 2 * fitted_variance + (factor * bias) ** 2
    )
