"""The value of a test: how much it would lower the expected error of the fused effects."""

import numpy as np

from liftloop.methods.arrays import Floats
from liftloop.methods.fusion.fused import Fused
from liftloop.methods.fusion.joint import effect_covariance

# After n calm tests, the chance that an untested campaign's logs are wildly wrong is taken to be
# `_WILD_SEEN` / (n + `_PRIOR_TESTS`), as if some had been met even though none was.
_WILD_SEEN = 0.25
_PRIOR_TESTS = 2

_UNKNOWN_NOISE_MULTIPLE = 10  # with no evidence, an effect is this much less sure than its test
_MIN_OWN_SHARE = 0.01  # of an effect's variance


class ValueScorer:
    """Scores a test by how much it lowers the weighted mean squared error of the fused effects.

    Testing k lowers it by (KDK)_kk / (K_kk + noise_k), where K is the covariance of the effects and
    D holds the weights. K is kept as diag(own) + FCFᵀ, with loadings F on a common error of
    covariance C. That form survives each update, so a pick costs O(campaigns × features).

    The formula is for normal errors. It misses that a first test exposes logs that are wildly
    wrong, and would stop trying new campaigns after a calm start. So a first test also earns the
    chance of that times what it would cost.
    """

    def __init__(self, fused: Fused, noise: Floats) -> None:
        """Starts from the `fused` effects. `noise` is the variance of each campaign's next test."""
        self._noise = noise
        self._weight = fused.evidence.weight / fused.evidence.weight.sum()
        loadings = effect_covariance(fused).loadings
        self._loadings = loadings
        self._covariance = np.eye(loadings.shape[1])

        variance = _effect_variance(fused, noise)
        self._common_variance = np.square(loadings).sum(axis=1)
        self._own_variance = np.maximum(variance - self._common_variance, _MIN_OWN_SHARE * variance)
        loss = loadings.T @ (self._weight[:, None] * loadings)
        # The diagonal of (FCFᵀ) D (FCFᵀ).
        self._common_gain = np.sum(loadings @ loss * loadings, axis=1)
        self._wild_gain = _wild_gain(fused, self._weight, noise)

    def scores(self) -> Floats:
        """The expected fall in the weighted mean squared error from a test of each campaign."""
        own = self._own_variance
        common = self._common_variance
        own_gain = self._weight * own * (own + 2 * common)
        normal_gain = np.maximum(self._common_gain + own_gain, 0) / (own + common + self._noise)
        return np.asarray(normal_gain + self._wild_gain)

    def own_share(self, row: int) -> float:
        """The share of a test's gain that falls on the tested campaign itself."""
        weight = self._weight[row]
        variance = self._own_variance[row] + self._common_variance[row]
        own = weight * variance**2 + self._wild_gain[row] * (variance + self._noise[row])
        others = max(self._common_gain[row] - weight * self._common_variance[row] ** 2, 0.0)
        return float(own / (own + others)) if own + others > 0 else 1.0

    def take(self, row: int) -> None:
        """Counts on a test of the campaign at this position, and updates K for what it shows."""
        loadings = self._loadings
        weight = self._weight
        independent_variance = self._own_variance[row] + self._noise[row]
        total_variance = self._common_variance[row] + independent_variance

        # The test shrinks C by a rank-one update, which shifts every campaign's common error.
        update = self._covariance @ loadings[row] / np.sqrt(total_variance)
        shift = loadings @ update
        cross_term = loadings @ (self._covariance @ ((weight * shift) @ loadings))
        self._common_gain += shift**2 * (weight @ shift**2) - 2 * shift * cross_term
        self._common_variance -= shift**2
        self._covariance -= np.outer(update, update)

        # The tested campaign leans on its own test, and on the common error by the share `kept`.
        kept = self._noise[row] / independent_variance
        self._common_gain += (
            (kept**2 - 1) * weight[row] * shift**2 * independent_variance**2 / total_variance
        )
        self._common_gain[row] *= kept**2
        self._common_variance[row] *= kept**2
        self._own_variance[row] *= kept
        loadings[row] *= kept
        self._wild_gain[row] = 0.0


def _effect_variance(fused: Fused, noise: Floats) -> Floats:
    """The variance of each effect. One with no evidence could be any that the others have."""
    known = ~np.isnan(fused.estimate)
    mean_square = np.mean(fused.estimate[known] ** 2 + fused.se[known] ** 2) if known.any() else 0.0
    return np.where(known, fused.se**2, mean_square + _UNKNOWN_NOISE_MULTIPLE * noise)


def _wild_gain(fused: Fused, weight: Floats, noise: Floats) -> Floats:
    """What a first test is expected to gain by exposing logs that are off by their own size."""
    if fused._model is None:
        return np.zeros(len(noise))
    evidence = fused.evidence
    only_logs = evidence.observed & ~evidence.tested
    chance = np.where(only_logs, _WILD_SEEN / (evidence.paired.sum() + _PRIOR_TESTS), 0.0)
    size = fused._model.size
    return np.asarray(weight * chance * size**4 / (size**2 + noise))
