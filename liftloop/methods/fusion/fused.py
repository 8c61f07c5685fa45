"""The headline effect: each campaign's logs, corrected by what all experiments say about the bias."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from liftloop.methods.fusion.basis import Floats, as_categories, as_numbers, is_numeric
from liftloop.methods.fusion.evidence import Evidence, effects_frame
from liftloop.methods.fusion.posterior import SHARED, fit_gaps, normalised
from liftloop.methods.fusion.shared import shared_factors
from liftloop.methods.results import Result
from liftloop.methods.threads import single_threaded

_UNEQUAL = 8.0  # large over small campaigns, from which bias in proportion to size is considered
_EVEN_ODDS = 50.0  # and at which it is as likely as not before any test
_WILDEST = (
    20.0  # typical estimates: a larger gap counts as this large, to stay within the mixture's tails
)
_MARGIN = 0.5  # standard deviations by which an attribute may pass the tested range unflagged


class BiasModel:
    """The posterior of every campaign's bias, taken to be `size` times (ψᵀθ + u)."""

    def __init__(self, evidence: Evidence, size: Floats, observational_feature: bool) -> None:
        self.size, self.paired = size, evidence.paired
        self.logs, self.logs_variance = (
            evidence.observational / size,
            evidence.observational_variance / size**2,
        )
        features, order, attributes = (
            evidence.basis.values,
            evidence.basis.order,
            evidence.basis.attributes,
        )
        if observational_feature:
            self.logs, self.logs_variance, feature = _calibrated(self.logs, self.logs_variance)
            features, order, attributes = (
                np.column_stack([features, feature]),
                np.append(order, 1),
                attributes + 1,
            )
        rows = np.flatnonzero(self.paired)
        self.tests, variance = (
            evidence.experiment[rows] / size[rows],
            evidence.experiment_variance[rows],
        )
        shared = shared_factors(
            evidence.covariance[rows][:, rows] if evidence.covariance.nnz else evidence.covariance,
            variance,
        )
        self.shared = np.hstack([np.zeros((len(rows), len(order))), shared / size[rows, None]])
        self.own_variance = (variance - np.square(shared).sum(axis=1)) / size[rows] ** 2
        self.features = np.hstack([features, np.zeros((len(size), shared.shape[1]))])
        self.design = self.features[rows] - self.shared
        order = np.append(order, np.full(shared.shape[1], SHARED))
        self.noise = self.logs_variance[rows] + self.own_variance
        limit = _WILDEST * np.sqrt(1 + self.noise)
        self.gap = np.clip(self.logs[rows] - self.tests, -limit, limit)
        self.posterior = fit_gaps(self.design, order, attributes, self.gap, self.noise)
        self.log_evidence = self.posterior.log_evidence - np.log(size[rows]).sum()
        self.unexplained = float(self.posterior.weight @ self.posterior.nodes.unexplained)
        self.caution = self.posterior.caution()

    @cached_property
    def effects(self) -> tuple[Floats, Floats]:
        """The mean and variance of each effect; NaN without an observational estimate."""
        coefficients, covariance = self.posterior.moments()
        mean = self.logs - self.features @ coefficients
        variance = (
            self.logs_variance
            + self.unexplained
            + np.sum(self.features @ covariance * self.features, axis=1)
        )
        mean[self.paired], variance[self.paired] = self._tested_effects()
        variance += self.caution * self._loadings[:, 0] ** 2
        return mean * self.size, variance * self.size**2

    def _tested_effects(self) -> tuple[Floats, Floats]:
        """An effect is its experiment minus the experiment's error, which the surprise in its gap partly reveals."""
        nodes, weight = self.posterior.nodes, self.posterior.weight
        error, error_variance, link = np.zeros((3, *nodes.surprise.shape))
        if self.shared.any():
            for node, covariance in enumerate(nodes.covariance):
                projected = self.shared @ covariance
                cross, precision = np.sum(projected * self.design, axis=1), nodes.precision[node]
                link[node] = cross * (1 + precision * nodes.doubt[node])
                error[node] = (
                    self.shared @ nodes.coefficients[node]
                    - precision * cross * nodes.surprise[node]
                )
                error_variance[node] = (
                    np.sum(projected * self.shared, axis=1) + precision * cross * link[node]
                )
        link -= self.own_variance
        error += link * nodes.surprise * nodes.inverse
        error_variance += self.own_variance - link**2 * nodes.inverse
        error_variance += (link * nodes.surprise) ** 2 * (nodes.inverse_square - nodes.inverse**2)
        mean = weight @ error
        return self.tests - mean, np.maximum(
            weight @ (error_variance + (error - mean) ** 2), 1e-12 * self.own_variance
        )

    def held_out(self) -> tuple[Floats, Floats, Floats]:
        """What the other tests predict for each experiment, the variance of the miss, and the effective nodes."""
        nodes, size = self.posterior.nodes, self.size[self.paired]
        weight = normalised(np.log(self.posterior.weight)[:, None] - nodes.log_predictive)
        miss = np.sum(weight * nodes.surprise, axis=0)
        spread = nodes.doubt + nodes.unexplained[:, None] + (nodes.surprise - miss) ** 2
        variance = np.sum(weight * spread, axis=0) + self.noise + self.caution
        return (
            (self.logs[self.paired] - self.gap + miss) * size,
            variance * size**2,
            1 / np.square(weight).sum(axis=0),
        )

    @cached_property
    def _loadings(self) -> Floats:
        """How each effect depends on the coefficients. A campaign's own test takes over part of that."""
        loadings = self.features.copy()
        own = (self.own_variance * (self.posterior.weight @ self.posterior.nodes.precision))[
            :, None
        ]
        loadings[self.paired] = own * self.design + self.shared
        return loadings

    def common_error(self) -> Floats:
        """F such that FFᵀ is the covariance between effects that comes from not knowing the bias model."""
        _, covariance = self.posterior.moments()
        covariance[0, 0] += self.caution
        strength, directions = np.linalg.eigh(covariance)
        return np.asarray(
            self.size[:, None] * self._loadings @ (directions * np.sqrt(np.maximum(strength, 0)))
        )


@dataclass(frozen=True, repr=False, eq=False)
class Fused(Result):
    """Each campaign's effect given all of the evidence. `to_pandas` adds 95% intervals and statuses."""

    evidence: Evidence
    estimate: Floats
    se: Floats
    unexplained_bias: float
    """The standard deviation of the bias that attributes do not explain, for a campaign of typical size."""
    scales_with_size: bool
    """Whether the bias was taken to be in proportion to each campaign's size."""
    observational_feature: bool
    _model: BiasModel | None

    def outside(self) -> pd.Series:
        """By id of each untested campaign that is unlike all tested ones, the first attribute in which it is."""
        evidence = self.evidence
        found = np.full(len(evidence.campaigns), None)
        tested = evidence.paired[evidence.observed]
        for name in reversed(evidence.attributes.columns) if tested.any() else []:
            found[
                np.flatnonzero(evidence.observed)[
                    _outside(evidence.attributes[name][evidence.observed], tested)
                ]
            ] = name
        return pd.Series(found, index=evidence.campaigns, name="attribute").dropna()

    def to_pandas(self) -> pd.DataFrame:
        """One row per campaign."""
        evidence = self.evidence
        reasons = {
            "ok": evidence.tested,
            "no_evidence": ~evidence.observed,
            "uncorrected": np.full(len(self.se), not evidence.paired.any()),
            "extrapolated": evidence.campaigns.isin(self.outside().index),
        }
        status = np.select(list(reasons.values()), list(reasons), "ok")
        return effects_frame(evidence.campaigns, self.estimate, self.se, status)


@single_threaded
def fuse(evidence: Evidence, *, observational_feature: bool = False) -> Fused:
    """Estimate every campaign's effect, with an error that includes what is unknown about the bias.

    The bias of the logs is a regression on the attributes plus a heavy-tailed remainder. Nothing is assumed about
    the effects themselves. `observational_feature` lets the bias also grow with the observational estimate.
    """
    if not evidence.observed.any():
        se = np.sqrt(evidence.experiment_variance)
        return Fused(evidence, evidence.experiment, se, np.nan, False, observational_feature, None)
    options = [
        (odds, BiasModel(evidence, size, observational_feature)) for odds, size in _sizes(evidence)
    ]
    best = int(np.argmax([odds + model.log_evidence for odds, model in options]))
    model = options[best][1]
    mean, variance = model.effects
    if not evidence.paired.any():
        mean = evidence.observational
    estimate = np.where(evidence.observed, mean, evidence.experiment)
    se = np.sqrt(np.where(evidence.observed, variance, evidence.experiment_variance))
    unexplained = float(np.sqrt(model.unexplained) * np.median(model.size[evidence.observed]))
    return Fused(evidence, estimate, se, unexplained, best > 0, observational_feature, model)


def _sizes(evidence: Evidence) -> list[tuple[float, Floats]]:
    """The candidate units of the bias, with log prior odds: one for all campaigns, or each campaign's own size."""
    rows, paired = evidence.observed, evidence.paired
    logs, se = evidence.observational[rows], np.sqrt(evidence.observational_variance[rows])
    gap = (evidence.observational - evidence.experiment)[paired]
    # Logs that see nothing where experiments see much must not make the prior rule that bias out.
    beyond_noise = np.sqrt(np.maximum(gap**2 - evidence.experiment_variance[paired], 0))

    def scaled(shape: Floats) -> Floats:
        magnitude = np.hypot(logs, se) / shape[rows]
        typical = np.sqrt(
            np.mean(np.minimum(magnitude, np.quantile(magnitude, 0.8, method="lower")) ** 2)
        )
        return shape * max(typical, np.median(beyond_noise / shape[paired]) if len(gap) else 0.0)

    own = np.ones(len(rows))
    options = [(0.0, scaled(own))]
    own[rows] = np.hypot(logs, se * max(np.median(np.abs(logs) / se), 1.0))
    small, large = np.quantile(own[rows], [0.05, 0.95])
    if large > _UNEQUAL * small:
        options.append((4 * float(np.log(large / small / _EVEN_ODDS)), scaled(own)))
    return options


def _calibrated(logs: Floats, variance: Floats) -> tuple[Floats, Floats, Floats]:
    """Each observational estimate with its noise taken out: its mean, its variance and a standardised feature.

    The raw estimate shares its noise with the gap, so a regression on it would find a slope where there is no bias.
    """
    known = ~np.isnan(logs)
    spread = np.var(logs[known]) + np.mean(variance[known])
    centre = 0.0
    for _ in range(50):  # the moment estimate of Paule and Mandel, by fixed point
        weight = 1 / (spread + variance[known])
        centre = weight @ logs[known] / weight.sum()
        spread *= weight @ (logs[known] - centre) ** 2 / max(known.sum() - 1, 1)
    kept = spread / (spread + variance)
    signal = kept * (logs - centre)
    feature = np.nan_to_num(signal) / max(np.sqrt(spread), 1e-6)
    return centre + signal, kept * variance + (1 - kept) ** 2 / weight.sum(), feature


def _outside(column: pd.Series, tested: np.ndarray) -> np.ndarray:
    if not is_numeric(column):
        codes = as_categories(column)
        return ~np.isin(codes, codes[tested])
    values = as_numbers(column)
    missing = np.isnan(values)
    unseen = missing & ~missing[tested].any()
    seen = values[tested & ~missing]
    if not len(seen):
        return np.asarray(~missing)
    margin = _MARGIN * values[~missing].std()
    return np.asarray(unseen | (values < seen.min() - margin) | (values > seen.max() + margin))
