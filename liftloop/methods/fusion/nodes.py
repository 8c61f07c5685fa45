"""The bias regression at fixed hyperparameters. A *node* is the fit at one point of `priors`.

At each node, every mixture is replaced by the one normal that gives the same mean, as in
expectation propagation. That yields the node's marginal likelihood and each gap's leave-one-out
distribution.

Each coefficient's prior is treated as one more observation, of zero, so one update serves both. The
*sites* are the gaps, followed by these observations.
"""

from dataclasses import dataclass, fields
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from liftloop.methods.arrays import Codes, Flags, Floats
from liftloop.methods.fusion import priors

_SWEEPS = 3  # of matching the normals and fitting the regression
_MIN_LOG_RATIO = -200.0  # of a component's density to the widest one's, to avoid underflow
_MIN_FREEDOM = 1e-9  # 1 − leverage, which is divided by


class GapData(NamedTuple):
    """What the regression is fitted to.

    Attributes:
        features: A row per tested campaign. The first column carries the average bias: it is the
            intercept, or the logs where they may be off by a factor.
        order: The order of each feature.
        attributes: How many attributes gave features.
        gap: Each campaign's observational estimate minus its experiment.
        noise: The sampling variance of each gap, less what features carry.
        magnitude: The square of each campaign's logs, with which u may grow.
        hyperprior: The distribution of the hyperparameters.
    """

    features: Floats
    order: NDArray[np.int64]
    attributes: int
    gap: Floats
    noise: Floats
    magnitude: Floats
    hyperprior: priors.Hyperprior


@dataclass(frozen=True, eq=False)
class Nodes:
    """The fit at each of G nodes, for n gaps and p features.

    Attributes:
        points: (G, dimensions): the hyperparameters, standard normal under the prior.
        log_likelihood: (G,): the log marginal likelihood of the gaps.
        coefficients: (G, p): the mean of θ.
        covariance: (G, p, p): the covariance of θ.
        unexplained_variance: (G,): the variance of u where the logs are zero.
        proportional_variance: (G,): what it gains per unit of magnitude.
        open_intercept_mean: (G,): the first coefficient's mean under the open prior.
        open_intercept_variance: (G,): its variance under that prior.
        precision: (G, n): the precision of the normal that stands for each gap's mixture.
        miss: (G, n): each gap minus what the other gaps predict for it.
        prediction_variance: (G, n): the variance of that prediction.
        miss_log_density: (G, n): the log density of the miss.
        miss_precision: (G, n): the posterior mean of 1 / the variance of the miss.
        miss_precision_square: (G, n): the posterior mean of the square of that.
    """

    points: Floats
    log_likelihood: Floats
    coefficients: Floats
    covariance: Floats
    unexplained_variance: Floats
    proportional_variance: Floats
    open_intercept_mean: Floats
    open_intercept_variance: Floats
    precision: Floats
    miss: Floats
    prediction_variance: Floats
    miss_log_density: Floats
    miss_precision: Floats
    miss_precision_square: Floats

    @classmethod
    def join(cls, parts: list[Self]) -> Self:
        """All the nodes of `parts`, in order."""
        names = [field.name for field in fields(cls)]
        joined = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
        return cls(**joined)

    def take(self, rows: Codes | Flags) -> Self:
        """The nodes at some positions or in a mask."""
        return type(self)(**{field.name: getattr(self, field.name)[rows] for field in fields(self)})


class _Mixtures(NamedTuple):
    """Each site's error. Both arrays have the shape (components, nodes, sites)."""

    variances: Floats
    shares: Floats


class _Prediction(NamedTuple):
    """By how much the other sites miss each site, and the variance of their prediction."""

    miss: Floats
    variance: Floats


class _Match(NamedTuple):
    """The normal that acts as each site's mixture does. `Nodes` explains the fields."""

    precision: Floats
    miss_log_density: Floats
    miss_precision: Floats
    miss_precision_square: Floats


class _NormalFit(NamedTuple):
    """The regression at each node, when every site has a normal error of a given `precision`."""

    precision: Floats
    information: Floats
    covariance: Floats
    coefficients: Floats
    residual: Floats
    held_out: _Prediction

    def log_likelihood(self, correction: Floats) -> Floats:
        """The log marginal likelihood at each node, with a `correction` added for each site."""
        by_site = 0.5 * (np.log(self.precision) - self.precision * self.residual**2)
        _, log_determinant = np.linalg.slogdet(self.information)
        return np.asarray((correction + by_site).sum(axis=1) - 0.5 * log_determinant)


def fit_nodes(points: Floats, data: GapData) -> Nodes:
    """Fits the regression at each row of `points`."""
    prior = priors.prior_at(points, data.hyperprior, data.order, data.attributes)
    mixtures = _site_mixtures(prior, data)
    prediction = _first_prediction(data)
    match = _match_normals(prediction, mixtures)
    for _ in range(_SWEEPS):
        # What swapping each mixture for its normal costs. It is never positive, so a node that has
        # not converged cannot win.
        swap_cost = match.miss_log_density + 0.5 * (
            prediction.miss**2 * match.miss_precision - np.log(match.miss_precision)
        )
        fit = _fit_normal(data, match.precision)
        prediction = fit.held_out
        match = _match_normals(prediction, mixtures)

    gaps = len(data.gap)
    # The intercept's site follows the gaps. Left out, it shows what the gaps alone say.
    intercept_mean = -prediction.miss[:, gaps]
    intercept_variance = prediction.variance[:, gaps]
    data_share = priors.OPEN_VARIANCE / (priors.OPEN_VARIANCE + intercept_variance)
    mean_multiplier = priors.VARIANCE_MULTIPLIERS @ prior.unexplained_shares
    return Nodes(
        points=points,
        log_likelihood=fit.log_likelihood(swap_cost),
        coefficients=fit.coefficients,
        covariance=fit.covariance,
        unexplained_variance=prior.unexplained_scale * mean_multiplier,
        proportional_variance=(
            prior.proportional_scale * mean_multiplier + priors.WILD_VARIANCE * prior.wild_chance
        ),
        open_intercept_mean=data_share * intercept_mean,
        open_intercept_variance=data_share * intercept_variance if gaps else np.zeros(len(points)),
        precision=fit.precision[:, :gaps],
        miss=prediction.miss[:, :gaps],
        prediction_variance=prediction.variance[:, :gaps],
        miss_log_density=match.miss_log_density[:, :gaps],
        miss_precision=match.miss_precision[:, :gaps],
        miss_precision_square=match.miss_precision_square[:, :gaps],
    )


def _site_mixtures(prior: priors.BiasPrior, data: GapData) -> _Mixtures:
    gaps = len(data.gap)
    gap_scales = prior.unexplained_scale[:, None] + np.outer(
        prior.proportional_scale, data.magnitude
    )
    site_scales = np.hstack([gap_scales, prior.coefficient_scales])
    variances = priors.VARIANCE_MULTIPLIERS[:, None, None] * site_scales
    variances[:, :, :gaps] += data.noise
    shared_error_sites = gaps + np.flatnonzero(data.order == priors.SHARED_ERROR)
    variances[:, :, shared_error_sites] = 1.0

    shares = np.empty_like(variances)
    shares[:, :, :gaps] = prior.unexplained_shares[:, :, None]
    shares[:, :, gaps:] = priors.mixture_shares(np.full((1, 1), priors.COEFFICIENT_DF))
    mixtures = _Mixtures(variances=variances, shares=shares)
    return _with_wild_logs(mixtures, prior, data) if prior.wild_chance.any() else mixtures


def _with_wild_logs(mixtures: _Mixtures, prior: priors.BiasPrior, data: GapData) -> _Mixtures:
    """Puts a component for wild logs first, and keeps the last one the widest."""
    gaps = len(data.gap)
    variances = np.concatenate([mixtures.variances[1:2], mixtures.variances])
    variances[[0, -1], :, :gaps] += priors.WILD_VARIANCE * data.magnitude
    chance = np.zeros(variances.shape[1:])
    chance[:, :gaps] = prior.wild_chance[:, None]
    shares = np.concatenate([chance[None], (1 - chance) * mixtures.shares])
    return _Mixtures(variances=variances, shares=shares)


def _first_prediction(data: GapData) -> _Prediction:
    """Predicts every gap by the first feature times the median of their ratio.

    That keeps a wild gap from dragging the first fit, after which every gap would look wild.
    """
    first = data.features[:, 0]
    usable = first != 0
    coefficients = np.zeros(len(data.order))
    coefficients[0] = np.median(data.gap[usable] / first[usable]) if usable.any() else 0.0
    miss = data.gap - coefficients[0] * first
    spread = 1 + data.magnitude
    variance = np.median(miss**2 / spread) if len(miss) else 0.0
    return _Prediction(
        miss=np.concatenate([miss, coefficients])[None],
        variance=variance * np.concatenate([spread, np.ones(len(coefficients))])[None],
    )


def _match_normals(prediction: _Prediction, mixtures: _Mixtures) -> _Match:
    """Finds the normal that acts as each site's mixture does, given how far the site was missed."""
    precisions = 1 / (prediction.variance + mixtures.variances)
    exponent = -0.5 * prediction.miss**2
    widest = precisions[-1]
    # These arrays are the largest of the fit, so they are updated in place.
    weights = np.exp(np.maximum(exponent * (precisions - widest), _MIN_LOG_RATIO))
    weights *= mixtures.shares
    weights *= np.sqrt(precisions)
    total = weights.sum(axis=0)
    weights *= precisions / total  # each component's posterior chance times its precision
    miss_precision = weights.sum(axis=0)
    return _Match(
        precision=miss_precision / (weights * mixtures.variances).sum(axis=0),
        miss_log_density=np.log(total) + exponent * widest,
        miss_precision=miss_precision,
        miss_precision_square=(weights * precisions).sum(axis=0),
    )


def _fit_normal(data: GapData, precision: Floats) -> _NormalFit:
    """Weighted least squares at each node, given the `precision` of every site there."""
    features = data.features
    gaps, feature_count = features.shape
    gap_precision = precision[:, :gaps]
    diagonal = np.arange(feature_count)

    scaled = features * np.sqrt(gap_precision)[:, :, None]
    information = scaled.transpose(0, 2, 1) @ scaled  # numpy computes only half of such a product
    information[:, diagonal, diagonal] += precision[:, gaps:]
    covariance = np.asarray(np.linalg.inv(information), float)
    coefficients = np.einsum("gpq,gq->gp", covariance, (gap_precision * data.gap) @ features)

    residual = np.hstack([data.gap - coefficients @ features.T, -coefficients])
    fitted_gap_variance = np.einsum("gnp,np->gn", features @ covariance, features)
    fitted_variance = np.hstack([fitted_gap_variance, covariance[:, diagonal, diagonal]])
    freedom = np.maximum(1 - precision * fitted_variance, _MIN_FREEDOM)
    return _NormalFit(
        precision=precision,
        information=information,
        covariance=covariance,
        coefficients=coefficients,
        residual=residual,
        held_out=_Prediction(
            miss=residual / freedom, variance=np.maximum(fitted_variance, 0) / freedom
        ),
    )
