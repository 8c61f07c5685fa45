"""From the regression of the gaps to each campaign's effect, under one form of the bias."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from liftloop.methods.arrays import Floats
from liftloop.methods.fusion.evidence import Evidence
from liftloop.methods.fusion.forms import Form
from liftloop.methods.fusion.nodes import GapData, fit_nodes
from liftloop.methods.fusion.posterior import fit_gaps, normalised
from liftloop.methods.fusion.priors import FACTOR_CENTRE, SHARED_ERROR

_MAX_GAP = 20.0  # typical estimates; a larger gap is cut to this, to stay within the mixture
_MIN_VARIANCE_SHARE = 1e-12  # of a test's own variance; keeps an effect's above 0 despite rounding


class EffectMoments(NamedTuple):
    """The posterior mean and variance of each campaign's effect."""

    mean: Floats
    variance: Floats


class HeldOutTests(NamedTuple):
    """Each experiment as the other experiments predict it.

    Attributes:
        predicted: The prediction.
        variance: The variance of the experiment's distance from it.
        log_density: The log density of that distance, up to a constant.
        effective_nodes: How many nodes the prediction effectively rests on.
    """

    predicted: Floats
    variance: Floats
    log_density: Floats
    effective_nodes: Floats


class CommonError(NamedTuple):
    """The error that effects have in common, as `loadings` times independent standard normals.

    Attributes:
        loadings: A row per campaign and a column per normal.
        with_shared: Each normal's covariance with each factor of the experiments' shared error.
    """

    loadings: Floats
    with_shared: Floats


class BiasModel:
    """The posterior of every campaign's bias under one `Form`.

    Sampling error that experiments share enters the regression as further features.

    Attributes:
        form: As given. The private arrays are in units of its `size`.
        log_evidence: The log marginal likelihood of the experiments, in the outcome's units.
        unexplained_variance: The variance of each campaign's u, in the outcome's units.
        scales_with_size: Whether the bias is mostly in proportion to the campaign's size.
    """

    def __init__(self, evidence: Evidence, form: Form, shared: Floats) -> None:
        """Fits the form. `shared` holds each campaign's loadings on the shared sampling error."""
        self.form = form
        rows = form.taught_by
        size = form.size[rows]

        # These have a row per experiment that teaches the model.
        self._factors_used = shared[rows].any(axis=0)
        factors = shared[rows][:, self._factors_used] / size[:, None]
        self._tests = evidence.experiment[rows] / size
        test_variance = evidence.experiment_variance[rows] / size**2
        self._own_variance = test_variance - np.square(factors).sum(axis=1)
        noise = form.logs_variance[rows] + self._own_variance
        limit = _MAX_GAP * np.sqrt(1 + form.magnitude[rows] + noise)
        self._gap = np.clip(form.logs[rows] - self._tests, -limit, limit)

        # These have a column per coefficient: first those of the bias, then the shared factors.
        factor_count = factors.shape[1]
        self._bias_features = np.hstack([form.features, np.zeros((len(rows), factor_count))])
        self._shared_error = np.hstack([np.zeros((len(size), len(form.order))), factors])
        self._gap_features = self._bias_features[rows] - self._shared_error

        data = GapData(
            features=self._gap_features,
            order=np.append(form.order, np.full(factor_count, SHARED_ERROR)),
            attributes=form.attributes,
            gap=self._gap,
            noise=noise,
            magnitude=form.magnitude[rows],
            hyperprior=form.hyperprior,
        )
        self._logs_variance = form.logs_variance * _squared_slope(form, data)
        self._noise = self._logs_variance[rows] + self._own_variance
        posterior = fit_gaps(data._replace(noise=self._noise))
        self._posterior = posterior
        self._extra_intercept_variance = posterior.extra_intercept_variance()
        self.log_evidence = posterior.log_evidence - np.log(size).sum()

        constant = posterior.weight @ posterior.nodes.unexplained_variance
        growing = posterior.weight @ posterior.nodes.proportional_variance * form.magnitude
        self.unexplained_variance = (constant + growing) * form.size**2
        self.scales_with_size = form.proportional or self._is_mostly_a_factor()

    def effects(self) -> EffectMoments:
        """The mean and variance of each effect; NaN where the form has no logs."""
        form = self.form
        coefficients = self._posterior.moments()
        features = self._bias_features
        mean = form.logs - features @ coefficients.mean
        fitted_variance = np.sum(features @ coefficients.covariance * features, axis=1)
        variance = self._logs_variance + self.unexplained_variance / form.size**2 + fitted_variance

        tested = self._tested_effects()
        mean[form.taught_by] = tested.mean
        variance[form.taught_by] = tested.variance
        intercept_loading = self._loadings[:, 0]
        variance += self._extra_intercept_variance * intercept_loading**2
        return EffectMoments(mean=mean * form.size, variance=variance * form.size**2)

    def held_out(self) -> HeldOutTests:
        """Predicts each experiment from the others, by reweighting the nodes of this one fit."""
        nodes = self._posterior.nodes
        rows = self.form.taught_by
        size = self.form.size[rows]
        log_weight = np.log(self._posterior.weight)[:, None] - nodes.miss_log_density
        weight = normalised(log_weight)
        miss = np.sum(weight * nodes.miss, axis=0)
        bias_variance = (
            nodes.prediction_variance
            + nodes.unexplained_variance[:, None]
            + np.outer(nodes.proportional_variance, self.form.magnitude[rows])
            + (nodes.miss - miss) ** 2
        )
        extra_variance = self._extra_intercept_variance * self._gap_features[:, 0] ** 2
        variance = np.sum(weight * bias_variance, axis=0) + self._noise + extra_variance
        return HeldOutTests(
            predicted=(self.form.logs[rows] - self._gap + miss) * size,
            variance=variance * size**2,
            log_density=-np.logaddexp.reduce(log_weight, axis=0) - np.log(size),
            effective_nodes=1 / np.square(weight).sum(axis=0),
        )

    def common_error(self) -> CommonError:
        """Factors the covariance between effects that comes from not knowing the coefficients."""
        covariance = self._posterior.moments().covariance
        covariance[0, 0] += self._extra_intercept_variance
        eigenvalues, eigenvectors = np.linalg.eigh(covariance)
        root = eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))
        with_shared = np.zeros((len(root), len(self._factors_used)))
        with_shared[:, self._factors_used] = root[len(self.form.order) :].T
        loadings = (self.form.size[:, None] * self._loadings) @ root
        return CommonError(loadings=loadings, with_shared=with_shared)

    def _is_mostly_a_factor(self) -> bool:
        """Whether the factor accounts for more of the fitted bias than the amount does."""
        form = self.form
        count = form.factor_features.shape[1]
        if not count:
            return False
        coefficients = self._posterior.moments().mean[: len(form.order)]
        bias_share = 1 - FACTOR_CENTRE + form.factor_features @ coefficients[:count]
        amount = form.features[:, count:] @ coefficients[count:]
        return bool(np.abs(bias_share * form.features[:, 0]).sum() > np.abs(amount).sum())

    @cached_property
    def _loadings(self) -> Floats:
        """How each effect depends on the coefficients. A campaign's own test lessens that."""
        gap_precision = self._posterior.weight @ self._posterior.nodes.precision
        logs_share = self._own_variance * gap_precision
        loadings = self._bias_features.copy()
        tested = logs_share[:, None] * self._gap_features + self._shared_error
        loadings[self.form.taught_by] = tested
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


def _squared_slope(form: Form, data: GapData) -> Floats | float:
    """The share of the variance of each campaign's logs that reaches its effect.

    Logs that are three times too high pass on a third of their error. The slope is taken from a
    first fit, at the centre of the hyperprior.
    """
    terms = form.factor_features
    count = terms.shape[1]
    if not count:
        return 1.0
    first = fit_nodes(np.zeros((1, form.hyperprior.dimensions)), data)
    slope = FACTOR_CENTRE - terms @ first.coefficients[0, :count]
    variance = np.sum(terms @ first.covariance[0, :count, :count] * terms, axis=1)
    return np.asarray(slope**2 + variance)
