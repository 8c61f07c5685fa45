"""Fitting one sample: the search over starts, the optimum's errors, and the misspecification test."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from liftloop.methods.latent import likelihood
from liftloop.methods.latent.likelihood import ADDED_APART, SEPARATE, SHARED, Floats, Sample

_START_OFFSETS = np.array(
    [-2.5, -1.5, -0.5, 0.5, 1.5, 2.5]
)  # the added buyers' mean, in sds from the buyers' mean
_DRAWS_AT_ONCE = 250


@dataclass(frozen=True, eq=False)
class Optimum:
    """A maximum of the likelihood of one variant of the model."""

    sample: Sample
    variant: Floats
    theta: Floats
    log_likelihood: float

    @classmethod
    def near(cls, start: Floats, sample: Sample, variant: Floats) -> "Optimum":
        """The optimum that Newton's method reaches from `start`."""
        theta, height = likelihood.maximise(start, sample, variant)
        return cls(sample, variant, theta[0], float(height[0]))

    @property
    def effect(self) -> float:
        """The average effect on log spend."""
        return float(likelihood.effect(self.theta))

    @cached_property
    def _expansion(self) -> tuple[Floats, Floats, Floats]:
        scores, outer, information = likelihood.derivatives(
            self.theta[None], self.sample, self.sample.weight[None]
        )
        return scores[0], outer[0], likelihood.inverse(information[0], self.variant)

    @property
    def influence(self) -> Floats:
        """Each point's influence on the effect."""
        scores, _, covariance = self._expansion
        return likelihood.effect_gradient(self.theta) @ covariance @ scores

    def delta_se(self) -> float:
        """The error from the observed information, which trusts the model."""
        gradient = likelihood.effect_gradient(self.theta)
        return float(np.sqrt(gradient @ self._expansion[2] @ gradient))

    def sandwich_se(self) -> float:
        """The error from the spread of the scores, which also holds for weighted units."""
        return float(np.sqrt(self.sample.variance(self.influence)))

    def bootstrap_se(self, draws: int, rng: np.random.Generator) -> float:
        """The spread of the effect over resampled arms."""
        coarse = self.sample.binned(self.theta[5:].min() / 10)
        effects = [
            likelihood.effect(
                likelihood.maximise(self.theta, coarse.resampled(size, rng), self.variant, 1e-4)[0]
            )
            for size in _batches(draws)
        ]
        return float(np.concatenate(effects).std(ddof=1))

    def ios(self) -> float:
        """In-sample minus leave-one-out log-likelihood, to first order. A right model gives its parameter count."""
        _, outer, covariance = self._expansion
        return float(np.sum(covariance * outer))

    def ios_p_value(self, draws: int, rng: np.random.Generator) -> float:
        """Two-sided, by parametric bootstrap: added buyers who vary more than the rest make the statistic too small."""
        control, treated = np.bincount(self.sample.arm, self.sample.weight)
        expected = likelihood.expected_sample(self.theta, treated, control)
        statistics = []
        for size in _batches(draws):
            simulated = expected.resampled(size, rng)
            theta, _ = likelihood.maximise(self.theta, simulated, self.variant, 1e-4)
            _, outer, information = likelihood.derivatives(theta, simulated, simulated.weight)
            statistics.append(
                np.einsum("dij,dij->d", likelihood.inverse(information, self.variant), outer)
            )
        above = np.count_nonzero(np.concatenate(statistics) >= self.ios())
        return min(2 * (min(above, draws - above) + 1) / (draws + 1), 1.0)


def _batches(draws: int) -> list[int]:
    return [min(_DRAWS_AT_ONCE, draws - start) for start in range(0, draws, _DRAWS_AT_ONCE)]


@dataclass(frozen=True, eq=False)
class Search:
    """The best fit with one variance, the fit with three that is next to it, and where every start ended."""

    shared: Optimum
    separate: Optimum
    effects: Floats
    shortfalls: Floats  # in log-likelihood, from the best
    added_sd_z: (
        float  # the signed root of the likelihood ratio for giving added buyers their own variance
    )


def search(sample: Sample) -> Search:
    """Climb from starts on both sides of the always-buyers' mean, on binned data, then polish on the data itself."""
    arm, values, bought = sample.arm[:-2], sample.values[:-2], sample.weight[:-2]
    buyers = np.bincount(arm, bought)
    rate, mean = (
        buyers / (buyers + sample.weight[:-3:-1] + 0.5),
        np.bincount(arm, bought * values) / buyers,
    )
    sd = np.sqrt(bought @ (values - mean[arm]) ** 2 / buyers.sum())
    added = np.clip(1 - rate[0] / rate[1], 0.02, 0.9)  # among treated buyers
    starts = np.tile(
        [(1 - added) * rate[1], added * rate[1], mean[1], mean[0], mean[1], sd, sd, sd], (6, 1)
    )
    starts[:, 2] -= _START_OFFSETS * sd * added
    starts[:, 4] += _START_OFFSETS * sd * (1 - added)
    coarse = sample.binned(sd / 20)
    thetas, heights = likelihood.maximise(starts, coarse, SHARED, 1e-5)
    shared = Optimum.near(thetas[heights.argmax()], sample, SHARED)
    separate = Optimum.near(
        likelihood.maximise(shared.theta, coarse, SEPARATE, 1e-5)[0], sample, SEPARATE
    )
    apart = Optimum.near(thetas[heights.argmax()], coarse, ADDED_APART)
    z = np.sign(apart.theta[7] - apart.theta[5]) * np.sqrt(
        2 * max(apart.log_likelihood - heights.max(), 0.0)
    )
    return Search(shared, separate, likelihood.effect(thetas), heights.max() - heights, float(z))
