"""Intervals and p-values for an estimate whose error may be skewed.

An interval holds the effects that either of two tests accepts. One is Welch's. The other allows
for the error's skewness, and for the variance that each supposed effect would bring with it, as
Wilson's interval for a share does. A p-value is the larger of the two tests', so it agrees with
the interval at every level.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

MAX_SKEWNESS = 1.0  # beyond this, a third moment mostly reflects a single unit

# In standard errors. Together with `MAX_SKEWNESS` it keeps the accepted effects in one piece.
_MAX_OFFSET = 2.0


class Uncertainty(NamedTuple):
    """What is known of an estimate's error. Each field is a number, or an array over campaigns.

    Attributes:
        se: The standard error.
        df: The degrees of freedom.
        welch_se: The standard error from each arm's own variance.
        skewness: That of the error, within ±`MAX_SKEWNESS`.
        offset: The estimate less the effect at which `se` applies, in standard errors. Arms that
            share a variance give the one at no effect, and their own that at the estimate.
    """

    se: Any
    df: Any
    welch_se: Any
    skewness: Any = 0.0
    offset: Any = 0.0

    def interval(self, estimate: Any, miss_chance: Any) -> tuple[Any, Any]:
        """The lower and the upper limit, each of which misses with half of `miss_chance`."""
        reach = -special.stdtrit(self.df, miss_chance / 2)
        margin = reach * self.welch_se
        return (
            estimate - np.maximum(self._error_at(reach) * self.se, margin),
            estimate - np.minimum(self._error_at(-reach) * self.se, -margin),
        )

    def p_value(self, estimate: Any) -> Any:
        """That of the two-sided test of no effect."""
        error = estimate / self.se
        score = _unskewed(error / np.sqrt(1 + self._growth(error)), self.skewness)
        weaker = np.minimum(np.sign(estimate) * score, np.abs(estimate) / self.welch_se)
        return np.minimum(2 * special.stdtr(self.df, -weaker), 1.0)

    def _growth(self, error: Any) -> Any:
        """The share by which the variance is larger if the estimate is off by `error` times `se`.

        A skewed outcome varies more where its mean is higher. The variance is never taken to fall.
        """
        return np.maximum(self._growth_at_estimate() - self.skewness * error, 0.0)

    def _growth_at_estimate(self) -> Any:
        return self.skewness * np.clip(self.offset, -_MAX_OFFSET, _MAX_OFFSET)

    def _error_at(self, score: Any) -> Any:
        """The error, in standard errors, that is as rare as this value of Student's t."""
        quantile = _skewed(score, self.skewness)
        # The root of error = quantile * sqrt(1 + growth), where growth is linear in the error.
        half_slope = quantile * self.skewness / 2
        radicand = np.maximum(half_slope**2 + 1 + self._growth_at_estimate(), 0.0)
        grown = quantile * (np.sqrt(radicand) - half_slope)
        return np.where(self._growth(quantile) > 0, grown, quantile)


def _skewed(score: Any, skewness: Any) -> Any:
    """The standardised gamma quantile that matches a symmetric one (Wilson and Hilferty)."""
    centred = score - skewness / 6
    step = skewness * centred / 6
    return centred * (1 + step + step**2 / 3)


def _unskewed(quantile: Any, skewness: Any) -> Any:
    """The inverse of `_skewed`."""
    root = np.cbrt(1 + skewness * quantile / 2)
    return 3 * quantile / (root**2 + root + 1) + skewness / 6
