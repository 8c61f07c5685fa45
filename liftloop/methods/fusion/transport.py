"""Carries a test's result from its own weeks and people to those that the logs are pooled over.

The *like* logs are those of the test's weeks, averaged over the units that it measures. The test
shows their gap to the truth, and the carried result is the one that has the same gap to the
*target* logs, once that gap is scaled:

    carried = target − scale × (like − test)

A gap may be a fixed amount, a share of the baseline or a share of the logs' effect, so the scale
may be 1, the ratio of the baselines or the ratio of the logs' effects. Differences between the two
logs count only as far as they are beyond chance, so steady data leave a test as it is.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

LOG_NUMBERS = ["estimate", "variance", "baseline", "baseline_variance"]

_CLEAR_Z = 4.0  # a number is divided by only if it is this many standard errors from zero
_CHANCE_Z = 3.0
_MIN_NOISE = 0.05  # of the target's variance: the least that a difference of two logs has
_MAX_SQUARED_Z = 16.0  # so that one campaign cannot speak for all
_BETTER_FIT = 4.0  # in squared standard errors
_MAX_EFFECT_RATIO = 3.0  # beyond what the baselines explain
# Where only the logs' effects differ, the gap takes this share of their change. It would be all of
# it if logs overstate by a factor, and none if by an amount.
_FACTOR_SHARE = 2 / 3


class Carried(NamedTuple):
    """Tests on the target's terms.

    Attributes:
        estimate: The effect.
        scale: What the test's own error has been multiplied by.
        added_variance: The variance that carrying adds to that error's.
    """

    estimate: pd.Series
    scale: pd.Series
    added_variance: pd.Series


def carry(test: pd.Series, like: pd.DataFrame, target: pd.DataFrame) -> Carried:
    """Carries each campaign's test. One that lacks either of the logs stays as it is.

    Args:
        test: The tests' estimates.
        like: The `LOG_NUMBERS` of the like logs, row for row.
        target: Those of the target logs.
    """
    like = like.where(test.notna(), axis=0)
    size = _baseline_ratio(like, target)
    change, noise = _change(like, target, size)
    unscaled_change, unscaled_noise = _change(like, target, 1.0)
    if (change**2 / noise).sum() > (unscaled_change**2 / unscaled_noise).sum() + _BETTER_FIT:
        # These logs' effects do not move with the baseline.
        size, change, noise = pd.Series(1.0, test.index), unscaled_change, unscaled_noise

    squared_z = change**2 / noise
    real_change = change * np.maximum(_real_alone(squared_z), _real_in_common(squared_z))
    like_effect = (target["estimate"] - real_change) / size

    ratio = target["estimate"] / like_effect
    is_clear = (like_effect**2 > _CLEAR_Z**2 * like["variance"]) & (ratio > 0)
    low, high = np.minimum(size, 1), np.maximum(size, 1)
    ratio = ratio.where(is_clear, size).clip(low / _MAX_EFFECT_RATIO, high * _MAX_EFFECT_RATIO)
    unexplained = ratio - ratio.clip(low, high)
    scale = ratio - (1 - _FACTOR_SHARE) * unexplained

    gap = like_effect - test
    moves = real_change.notna() & (real_change != 0)
    estimate = (target["estimate"] - scale * gap).where(moves, size * test)
    from_noise = (estimate - size * test) ** 2 / squared_z
    from_doubt = ((1 - _FACTOR_SHARE) * unexplained * gap) ** 2
    return Carried(
        estimate=estimate,
        scale=scale.where(moves, size),
        added_variance=(from_noise + from_doubt).where(moves, 0.0),
    )


def _baseline_ratio(like: pd.DataFrame, target: pd.DataFrame) -> pd.Series:
    """The target's baseline over the like logs', or 1 unless both are clearly positive."""

    def positive(logs: pd.DataFrame) -> pd.Series:
        baseline = logs["baseline"]
        return baseline.where(baseline > _CLEAR_Z * np.sqrt(logs["baseline_variance"]))

    above, below = positive(target), positive(like)
    log_ratio = np.log(above / below)
    noise = _noise(like["baseline_variance"] / below**2, target["baseline_variance"] / above**2)
    return np.exp(log_ratio * _real_alone(log_ratio**2 / noise)).fillna(1.0)


def _change(
    like: pd.DataFrame, target: pd.DataFrame, size: pd.Series | float
) -> tuple[pd.Series, pd.Series]:
    """How far the target's effect is from `size` times the like logs', and the variance of that."""
    change = target["estimate"] - size * like["estimate"]
    return change, _noise(size**2 * like["variance"], target["variance"])


def _noise(like_variance: pd.Series, target_variance: pd.Series) -> pd.Series:
    """The variance of a difference of two estimates, of which one holds the other's data."""
    return (like_variance - target_variance).abs() + _MIN_NOISE * target_variance


def _real_alone(squared_z: pd.Series) -> pd.Series:
    """The share of a difference that counts: none within chance, and soon all of it."""
    return 1 - (_CHANCE_Z**2 / squared_z.clip(lower=_CHANCE_Z**2)) ** 2


def _real_in_common(squared_z: pd.Series) -> float:
    """The share of all campaigns' squared differences that chance cannot explain."""
    count = squared_z.count()
    total = squared_z.clip(upper=_MAX_SQUARED_Z).sum()
    if total <= count + _CHANCE_Z * np.sqrt(2 * count) + _CHANCE_Z:
        return 0.0
    return float(1 - count / total)
