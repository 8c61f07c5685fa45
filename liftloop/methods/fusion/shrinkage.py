"""The shrinkage estimator of Liu, Volfovsky, Schnaidt, Garib and Laber, without its J × J matrices."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from liftloop.methods.fusion.basis import Floats
from liftloop.methods.fusion.evidence import Evidence, effects_frame
from liftloop.methods.results import Result
from liftloop.methods.threads import single_threaded

_BASES = ("intercept", "linear", "quadratic", "cubic", "spline")


@dataclass(frozen=True, repr=False, eq=False)
class Shrinkage(Result):
    """The paper's estimates, for the campaigns that have an observational one."""

    campaigns: pd.Index
    estimate: Floats
    se: Floats
    factor: float
    """The share of the fitted bias that is left in (λ): 0 corrects in full, 1 keeps the logs' estimate."""
    risk: float
    """The weighted mean squared error, if attributes explain all of the bias. NaN without a test.

    The estimate is unbiased but noisy, and can be negative when the tests barely outnumber the features.
    """
    plug_in_risk: float
    """The paper's estimate of it (eURE), which treats `factor` as known and so runs low."""
    variance: float
    """The part of the risk that is sampling variance, at this `factor`."""
    basis: str
    """The basis fitted: intercept, linear, quadratic, cubic or spline; none without a test."""
    reduced: bool
    """Whether there were too few tests for the full basis."""
    tests: int

    def to_pandas(self) -> pd.DataFrame:
        """One row per campaign."""
        status = "uncorrected" if not self.tests else "reduced_basis" if self.reduced else "ok"
        return effects_frame(self.campaigns, self.estimate, self.se, status)


class BiasRegression:
    """Least squares of the gaps o − r on the largest basis that the tests can carry.

    Features are whitened, so that ΨᵀΨ over the tested campaigns is the identity.
    """

    def __init__(self, evidence: Evidence, experiment_variance: Floats | None = None) -> None:
        basis, self.paired = evidence.basis, evidence.paired
        gram = basis.values.T @ basis.values
        sizes = {
            int(top): len(_directions(gram[basis.order <= top][:, basis.order <= top])[0])
            for top in set(basis.order)
        }
        self.order = max(top for top, size in sizes.items() if size <= self.paired.sum())
        self.size = sizes[self.order]
        self.reduced = self.size < max(sizes.values())
        features = basis.values[:, basis.order <= self.order]
        strength, directions = _directions(features[self.paired].T @ features[self.paired])
        self.features = features @ (directions / np.sqrt(strength))
        self.leverage = np.square(self.features).sum(axis=1)

        weight = evidence.weight * evidence.observed
        self.weight = weight / (weight.sum() or 1.0)
        self.logs_variance = np.nan_to_num(evidence.observational_variance)
        tests_variance = (
            evidence.experiment_variance if experiment_variance is None else experiment_variance
        )
        self.noise = np.where(self.paired, self.logs_variance + tests_variance, 0.0)
        self.gap = np.where(self.paired, evidence.observational - evidence.experiment, 0.0)
        fitted = self.features * self.paired[:, None]
        self.coefficients = fitted.T @ self.gap
        self.shared = evidence.covariance @ fitted
        self.loss = self.features.T @ (self.weight[:, None] * self.features)
        self.covariance = fitted.T @ (self.noise[:, None] * fitted + self.shared)
        self.overlap = fitted.T @ ((self.weight * self.logs_variance)[:, None] * fitted)

    def traces(self) -> tuple[float, float]:
        """tr(D Cov(b)) and tr(DHΓ), so that tr(DΣ) is tr(DΓ) plus the first minus twice the second."""
        return float(np.sum(self.loss * self.covariance)), float(np.trace(self.overlap))

    def traces_after(self, rows: NDArray[Any], noise: Floats, sign: int) -> tuple[Floats, Floats]:
        """The `traces` if each of `rows` alone joined the tested set (sign 1) or left it (sign −1)."""
        x, leverage, shared = self.features[rows], self.leverage[rows], self.shared[rows]
        kept = 1 / (1 + sign * leverage)
        step = sign * kept
        loss_x, covariance_x = x @ self.loss, x @ self.covariance
        own_loss = _dot(loss_x, x)
        spread, overlap = self.traces()
        spreads = (
            spread
            - 2 * step * _dot(loss_x, covariance_x)
            + step**2 * own_loss * _dot(covariance_x, x)
        )
        spreads += sign * noise * kept**2 * own_loss
        if sign < 0:
            spreads -= 2 * kept * (_dot(loss_x, shared) - step * own_loss * _dot(x, shared))
        own_overlap = (self.weight * self.logs_variance)[rows] * leverage
        return spreads, overlap + step * (own_overlap - _dot(x @ self.overlap, x))


@single_threaded
def shrink(evidence: Evidence) -> Shrinkage:
    """Correct the observational estimates by a regression of their bias, shrunk to minimise the estimated risk.

    The paper gives no intervals. `se` here adds up sampling error, the bias left in and the bias that the
    regression does not explain, and is rough with few tests: use `fuse` for intervals.
    """
    rows = evidence.observed
    campaigns, observational = evidence.campaigns[rows], evidence.observational[rows]
    tests = int(evidence.paired.sum())
    if not tests:
        se = np.sqrt(evidence.observational_variance[rows])
        return Shrinkage(
            campaigns, observational, se, 1.0, np.nan, np.nan, np.nan, "none", False, 0
        )
    fit = BiasRegression(evidence)
    bias = fit.features @ fit.coefficients
    spread, overlap = fit.traces()
    size = float(fit.weight @ bias**2)
    factor = float(_factor(spread - overlap, size))
    plug_in = (
        fit.weight @ fit.logs_variance
        + spread
        - 2 * overlap
        + factor**2 * size
        - 2 * factor * (spread - overlap)
    )
    risk = plug_in
    if 0 < factor < 1:  # Stein's lemma also charges for the factor's dependence on the fitted bias
        pull = fit.loss @ fit.coefficients
        through_logs = fit.features.T @ (fit.paired * fit.logs_variance * fit.weight * bias)
        risk += 4 * factor * (pull @ fit.covariance @ pull - pull @ through_logs) / size

    excess = np.sum(((fit.gap - bias) ** 2 - (1 - fit.leverage) * fit.noise)[fit.paired])
    unexplained = max(excess, 0.0) / max(tests - fit.features.shape[1], 1)
    fitted_variance = _dot(fit.features @ fit.covariance, fit.features) + unexplained * fit.leverage
    variance = (
        fit.logs_variance + unexplained + (1 - factor) ** 2 * fitted_variance + (factor * bias) ** 2
    )
    estimate = observational - (1 - factor) * bias[rows]
    sampling = (
        fit.weight @ fit.logs_variance + (1 - factor) ** 2 * spread - 2 * (1 - factor) * overlap
    )
    risks = float(risk), float(plug_in), float(sampling)
    return Shrinkage(
        campaigns,
        estimate,
        np.sqrt(variance[rows]),
        factor,
        *risks,
        _BASES[fit.order],
        fit.reduced,
        tests,
    )


def shrink_held_out(evidence: Evidence) -> Floats:
    """For each campaign with both estimates, what `shrink` gives it when its own experiment is hidden."""
    fit, rows = BiasRegression(evidence), np.flatnonzero(evidence.paired)
    # Hiding a test that the basis cannot do without changes the basis, which no rank-one formula follows.
    refit = (fit.leverage[rows] > 1 - 1e-6) | (len(rows) <= fit.size)
    plain = rows[~refit]
    x = fit.features[plain]
    residual = (fit.gap[plain] - x @ fit.coefficients) / (1 - fit.leverage[plain])
    coefficients = fit.coefficients - x * residual[:, None]
    spread, overlap = fit.traces_after(plain, fit.noise[plain], -1)
    factor = _factor(spread - overlap, _dot(coefficients @ fit.loss, coefficients))
    estimate = np.empty(len(rows))
    estimate[~refit] = evidence.observational[plain] - (1 - factor) * _dot(x, coefficients)
    position = np.cumsum(evidence.observed) - 1
    estimate[refit] = [shrink(evidence.hiding(row)).estimate[position[row]] for row in rows[refit]]
    return estimate


def _factor(noise: Floats | float, size: Floats | float) -> Floats:
    return np.clip(
        np.divide(noise, size, out=np.ones(np.shape(size)), where=np.asarray(size) > 0), 0, 1
    )


def _directions(gram: Floats) -> tuple[Floats, Floats]:
    strength, directions = np.linalg.eigh(gram)
    keep = strength > 1e-10 * strength[-1]
    return strength[keep], directions[:, keep]


def _dot(left: Floats, right: Floats) -> Floats:
    return np.asarray(np.einsum("ij,ij->i", left, right))
