"""Fits one sample: the search over starts, the optimum's errors, and the misspecification test."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from liftloop.methods.arrays import Floats
from liftloop.methods.latent import parameters as layout
from liftloop.methods.latent.likelihood import derivatives
from liftloop.methods.latent.newton import inverse, maximise
from liftloop.methods.latent.sample import (
    BUYERS,
    CONTROL,
    CONTROL_NON_BUYERS,
    TREATED,
    TREATED_NON_BUYERS,
    Sample,
    expected_sample,
)

# How far the added buyers' mean starts from the treated always-buyers', in standard deviations.
_START_OFFSETS = np.array([-2.5, -1.5, -0.5, 0.5, 1.5, 2.5])
# The share of treated buyers who are added starts within these, so that no stratum is empty.
_MIN_START_ADDED = 0.02
_MAX_START_ADDED = 0.9
_EXTRA_NON_BUYERS = 0.5  # keeps the starting rate of buying below 1

# The search and the simulations need less precision than the final fit, and so save time.
_SEARCH_BINS_PER_SD = 20
_SEARCH_TOLERANCE = 1e-5
_BOOTSTRAP_BINS_PER_SD = 10
_SIMULATION_TOLERANCE = 1e-4
_DRAWS_AT_ONCE = 250  # bounds the memory of a simulation


class _Expansion(NamedTuple):
    """Two fields of `Derivatives` at an optimum, and the inverse of its information."""

    scores: Floats
    score_products: Floats
    covariance: Floats


@dataclass(frozen=True, eq=False)
class Optimum:
    """A maximum of the likelihood of a sample, under one variant of the model."""

    sample: Sample
    variant: Floats
    parameters: Floats
    log_likelihood: float

    @classmethod
    def near(cls, start: Floats, sample: Sample, variant: Floats) -> "Optimum":
        """The optimum that Newton's method reaches from `start`."""
        reached = maximise(start, sample, variant)
        return cls(
            sample=sample,
            variant=variant,
            parameters=reached.parameters[0],
            log_likelihood=float(reached.log_likelihood[0]),
        )

    @property
    def effect(self) -> float:
        """The average effect on log spend."""
        return float(layout.effect(self.parameters))

    @property
    def influence(self) -> Floats:
        """Each point's influence on the effect."""
        gradient = layout.effect_gradient(self.parameters)
        return gradient @ self._expansion.covariance @ self._expansion.scores

    def delta_se(self) -> float:
        """The error from the observed information, which trusts the model."""
        gradient = layout.effect_gradient(self.parameters)
        return float(np.sqrt(gradient @ self._expansion.covariance @ gradient))

    def sandwich_se(self) -> float:
        """The error from the spread of the scores, which also holds for weighted units."""
        return float(np.sqrt(self.sample.variance(self.influence)))

    def bootstrap_se(self, draws: int, rng: np.random.Generator) -> float:
        """The spread of the effect over that many data sets with resampled arms."""
        narrowest_sd = self.parameters[layout.SDS].min()
        coarse = self.sample.binned(narrowest_sd / _BOOTSTRAP_BINS_PER_SD)
        effects = []
        for size in _batch_sizes(draws):
            refitted = self._refit(coarse.resampled(size, rng))
            effects.append(layout.effect(refitted))
        return float(np.concatenate(effects).std(ddof=1))

    def ios(self) -> float:
        """The in-sample minus the leave-one-out log-likelihood (IOS), to first order.

        A right model gives its number of parameters.
        """
        return float(np.sum(self._expansion.covariance * self._expansion.score_products))

    def ios_p_value(self, draws: int, rng: np.random.Generator) -> float:
        """Tests `ios` against that many data sets simulated from the fitted model.

        The test is two-sided: added buyers who vary more than the rest make the statistic too
        small.
        """
        control_size, treated_size = self.sample.arm_sizes()
        expected = expected_sample(self.parameters, treated_size, control_size)
        statistics = []
        for size in _batch_sizes(draws):
            simulated = expected.resampled(size, rng)
            found = derivatives(self._refit(simulated), simulated, simulated.weight)
            covariance = inverse(found.information, self.variant)
            statistics.append(np.einsum("dij,dij->d", covariance, found.score_products))
        above = np.count_nonzero(np.concatenate(statistics) >= self.ios())
        smaller_tail = min(above, draws - above)
        return min(2 * (smaller_tail + 1) / (draws + 1), 1.0)

    def _refit(self, data_sets: Sample) -> Floats:
        """A row of parameters for each data set, reached from this optimum."""
        return maximise(self.parameters, data_sets, self.variant, _SIMULATION_TOLERANCE).parameters

    @cached_property
    def _expansion(self) -> _Expansion:
        found = derivatives(self.parameters[None], self.sample, self.sample.weight[None])
        return _Expansion(
            scores=found.scores[0],
            score_products=found.score_products[0],
            covariance=inverse(found.information[0], self.variant),
        )


def _batch_sizes(draws: int) -> list[int]:
    return [min(_DRAWS_AT_ONCE, draws - done) for done in range(0, draws, _DRAWS_AT_ONCE)]


@dataclass(frozen=True, eq=False)
class Search:
    """What a search over several starts found.

    Attributes:
        shared: The best fit with one variance.
        separate: The fit with three variances that is next to it.
        effects: The effect at which each start ended.
        shortfalls: How far each start ended below the best, in log-likelihood.
        added_sd_z: The signed root of the likelihood ratio for giving added buyers their own
            variance.
    """

    shared: Optimum
    separate: Optimum
    effects: Floats
    shortfalls: Floats
    added_sd_z: float


def search(sample: Sample) -> Search:
    """Climbs from several starts on binned data, and polishes the best on the data itself."""
    starts = _starts(sample)
    pooled_sd = starts[0, layout.TREATED_SD]
    coarse = sample.binned(pooled_sd / _SEARCH_BINS_PER_SD)
    ends = maximise(starts, coarse, layout.SHARED, _SEARCH_TOLERANCE)
    best_end = ends.parameters[ends.log_likelihood.argmax()]
    best_log_likelihood = ends.log_likelihood.max()

    shared = Optimum.near(best_end, sample, layout.SHARED)
    coarse_separate = maximise(shared.parameters, coarse, layout.SEPARATE, _SEARCH_TOLERANCE)
    separate = Optimum.near(coarse_separate.parameters, sample, layout.SEPARATE)

    apart = Optimum.near(best_end, coarse, layout.ADDED_APART)
    direction = np.sign(apart.parameters[layout.ADDED_SD] - apart.parameters[layout.TREATED_SD])
    likelihood_ratio = 2 * max(apart.log_likelihood - best_log_likelihood, 0.0)
    return Search(
        shared=shared,
        separate=separate,
        effects=layout.effect(ends.parameters),
        shortfalls=best_log_likelihood - ends.log_likelihood,
        added_sd_z=float(direction * np.sqrt(likelihood_ratio)),
    )


def _starts(sample: Sample) -> Floats:
    """Rows of parameters with the added buyers' mean on either side of the always-buyers'.

    Each matches the mean of each arm's buyers, and has their pooled sd for every stratum.
    """
    arm = sample.arm[BUYERS]
    values = sample.values[BUYERS]
    weight = sample.weight[BUYERS]
    buyers = sample.arm_buyers()
    non_buyers = sample.weight[[CONTROL_NON_BUYERS, TREATED_NON_BUYERS]]
    rate = buyers / (buyers + non_buyers + _EXTRA_NON_BUYERS)
    mean = np.bincount(arm, weight * values) / buyers
    sd = np.sqrt(weight @ (values - mean[arm]) ** 2 / buyers.sum())
    added = np.clip(1 - rate[CONTROL] / rate[TREATED], _MIN_START_ADDED, _MAX_START_ADDED)

    starts = np.empty((len(_START_OFFSETS), layout.PARAMETER_COUNT))
    starts[:, layout.ALWAYS_SHARE] = (1 - added) * rate[TREATED]
    starts[:, layout.ADDED_SHARE] = added * rate[TREATED]
    starts[:, layout.TREATED_MEAN] = mean[TREATED] - _START_OFFSETS * sd * added
    starts[:, layout.CONTROL_MEAN] = mean[CONTROL]
    starts[:, layout.ADDED_MEAN] = mean[TREATED] + _START_OFFSETS * sd * (1 - added)
    starts[:, layout.SDS] = sd
    return starts
