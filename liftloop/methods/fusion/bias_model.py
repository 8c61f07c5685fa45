"""From the regression of the gaps to each campaign's effect."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from liftloop.methods.arrays import Floats
from liftloop.methods.fusion.basis import LINEAR
from liftloop.methods.fusion.evidence import Evidence
from liftloop.methods.fusion.nodes import GapData
from liftloop.methods.fusion.posterior import fit_gaps, normalised
from liftloop.methods.fusion.priors import SHARED_ERROR
from liftloop.methods.fusion.shared import shared_factors

_MAX_GAP = 20.0  # typical estimates; a larger gap is cut to this, to stay within the mixture
_MIN_VARIANCE_SHARE = 1e-12  # of a test's own variance; keeps an effect's above 0 despite rounding
_DENOISING_STEPS = 50
_MIN_SPREAD = 1e-6  # the standard deviation by which the observational feature is divided


class EffectMoments(NamedTuple):
    """The posterior mean and variance of each campaign's effect."""

    mean: Floats
    variance: Floats


class HeldOutTests(NamedTuple):
    """Each experiment as the other experiments predict it.

    Attributes:
        predicted: The prediction.
        variance: The variance of the experiment's distance from it.
        effective_nodes: How many nodes the prediction effectively rests on.
    """

    predicted: Floats
    variance: Floats
    effective_nodes: Floats


class _DenoisedLogs(NamedTuple):
    mean: Floats
    variance: Floats
    feature: Floats  # the mean, standardised


class BiasModel:
    """The posterior of every campaign's bias, taken to be `size` times (ψᵀθ + u).

    Sampling error that experiments share enters the regression as further features.

    Attributes:
        size: Each campaign's unit of bias. The private arrays are in these units.
        log_evidence: The log marginal likelihood of the gaps, in the outcome's units.
        unexplained_variance: The posterior mean of the variance of u.
    """

    def __init__(self, evidence: Evidence, size: Floats, observational_feature: bool) -> None:
        self.size = size
        self._paired = evidence.paired

        # These have a row per campaign.
        self._logs = evidence.observational / size
        self._logs_variance = evidence.observational_variance / size**2
        features = evidence.basis.values
        order = evidence.basis.order
        attributes = evidence.basis.attributes
        if observational_feature:
            denoised = _denoise(self._logs, self._logs_variance)
            self._logs = denoised.mean
            self._logs_variance = denoised.variance
            features = np.column_stack([features, denoised.feature])
            order = np.append(order, LINEAR)
            attributes += 1

        # These have a row per campaign with both estimates.
        rows = np.flatnonzero(self._paired)
        self._tests = evidence.experiment[rows] / size[rows]
        test_variance = evidence.experiment_variance[rows]
        covariance = evidence.covariance
        if covariance.nnz:  # slicing is slow, even of an empty matrix
            covariance = covariance[rows][:, rows]
        factors = shared_factors(covariance, test_variance)
        self._own_variance = (test_variance - np.square(factors).sum(axis=1)) / size[rows] ** 2
        self._noise = self._logs_variance[rows] + self._own_variance
        limit = _MAX_GAP * np.sqrt(1 + self._noise)
        self._gap = np.clip(self._logs[rows] - self._tests, -limit, limit)

        # These have a column per coefficient: first those of the bias, then the shared factors.
        factor_count = factors.shape[1]
        self._bias_features = np.hstack([features, np.zeros((len(size), factor_count))])
        self._shared_error = np.hstack(
            [np.zeros((len(rows), len(order))), factors / size[rows, None]]
        )
        self._gap_features = self._bias_features[rows] - self._shared_error

        posterior = fit_gaps(
            GapData(
                features=self._gap_features,
                order=np.append(order, np.full(factor_count, SHARED_ERROR)),
                attributes=attributes,
                gap=self._gap,
                noise=self._noise,
            )
        )
        self._posterior = posterior
        self._extra_intercept_variance = posterior.extra_intercept_variance()
        self.log_evidence = posterior.log_evidence - np.log(size[rows]).sum()
        self.unexplained_variance = float(posterior.weight @ posterior.nodes.unexplained_variance)

    def effects(self) -> EffectMoments:
        """The mean and variance of each effect; NaN without an observational estimate."""
        coefficients = self._posterior.moments()
        features = self._bias_features
        mean = self._logs - features @ coefficients.mean
        fitted_variance = np.sum(features @ coefficients.covariance * features, axis=1)
        variance = self._logs_variance + self.unexplained_variance + fitted_variance

        tested = self._tested_effects()
        mean[self._paired] = tested.mean
        variance[self._paired] = tested.variance
        intercept_loading = self._loadings[:, 0]
        variance += self._extra_intercept_variance * intercept_loading**2
        return EffectMoments(mean=mean * self.size, variance=variance * self.size**2)

    def held_out(self) -> HeldOutTests:
        """Predicts each experiment from the others, by reweighting the nodes of this one fit."""
        nodes = self._posterior.nodes
        size = self.size[self._paired]
        weight = normalised(np.log(self._posterior.weight)[:, None] - nodes.miss_log_density)
        miss = np.sum(weight * nodes.miss, axis=0)
        bias_variance = (
            nodes.prediction_variance
            + nodes.unexplained_variance[:, None]
            + (nodes.miss - miss) ** 2
        )
        variance = (
            np.sum(weight * bias_variance, axis=0) + self._noise + self._extra_intercept_variance
        )
        return HeldOutTests(
            predicted=(self._logs[self._paired] - self._gap + miss) * size,
            variance=variance * size**2,
            effective_nodes=1 / np.square(weight).sum(axis=0),
        )

    def common_error(self) -> Floats:
        """Factors the covariance between effects that comes from not knowing the coefficients.

        Returns:
            F, with a row per campaign, such that FFᵀ is that covariance.
        """
        covariance = self._posterior.moments().covariance
        covariance[0, 0] += self._extra_intercept_variance
        eigenvalues, eigenvectors = np.linalg.eigh(covariance)
        root = eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))
        return np.asarray((self.size[:, None] * self._loadings) @ root)

    @cached_property
    def _loadings(self) -> Floats:
        """How each effect depends on the coefficients. A campaign's own test lessens that."""
        gap_precision = self._posterior.weight @ self._posterior.nodes.precision
        logs_share = self._own_variance * gap_precision
        loadings = self._bias_features.copy()
        loadings[self._paired] = logs_share[:, None] * self._gap_features + self._shared_error
        return loadings

    def _tested_effects(self) -> EffectMoments:
        """Takes from each experiment the part of its error that its gap reveals."""
        nodes = self._posterior.nodes
        # By node and experiment: the error's mean and variance as the other gaps have them, and its
        # covariance with the experiment's own gap. First comes the part that experiments share.
        error = np.zeros(nodes.miss.shape)
        error_variance = np.zeros(nodes.miss.shape)
        with_gap = np.zeros(nodes.miss.shape)
        if self._shared_error.any():
            for node, covariance in enumerate(nodes.covariance):
                precision = nodes.precision[node]
                projected = self._shared_error @ covariance
                with_fit = np.sum(projected * self._gap_features, axis=1)
                with_gap[node] = with_fit * (1 + precision * nodes.prediction_variance[node])
                error[node] = (
                    self._shared_error @ nodes.coefficients[node]
                    - precision * with_fit * nodes.miss[node]
                )
                error_variance[node] = (
                    np.sum(projected * self._shared_error, axis=1)
                    + precision * with_fit * with_gap[node]
                )

        # Add the experiment's own error, and condition on its own gap.
        with_gap -= self._own_variance
        error += with_gap * nodes.miss * nodes.miss_precision
        error_variance += self._own_variance - with_gap**2 * nodes.miss_precision
        precision_variance = nodes.miss_precision_square - nodes.miss_precision**2
        error_variance += (with_gap * nodes.miss) ** 2 * precision_variance

        weight = self._posterior.weight
        mean_error = weight @ error
        variance = weight @ (error_variance + (error - mean_error) ** 2)
        return EffectMoments(
            mean=self._tests - mean_error,
            variance=np.maximum(variance, _MIN_VARIANCE_SHARE * self._own_variance),
        )


def _denoise(logs: Floats, variance: Floats) -> _DenoisedLogs:
    """Takes the sampling noise out of each observational estimate, by shrinking it to the centre.

    The raw estimate shares its noise with the gap, so a regression on it would find a slope where
    there is no bias.
    """
    known = ~np.isnan(logs)
    degrees_of_freedom = max(known.sum() - 1, 1)
    # The variance between campaigns: the moment estimate of Paule and Mandel, by fixed point.
    between = np.var(logs[known]) + np.mean(variance[known])
    for _ in range(_DENOISING_STEPS):
        weight = 1 / (between + variance[known])
        centre = weight @ logs[known] / weight.sum()
        between *= weight @ (logs[known] - centre) ** 2 / degrees_of_freedom

    reliability = between / (between + variance)
    signal = reliability * (logs - centre)
    return _DenoisedLogs(
        mean=centre + signal,
        variance=reliability * variance + (1 - reliability) ** 2 / weight.sum(),
        feature=np.nan_to_num(signal) / max(np.sqrt(between), _MIN_SPREAD),
    )
