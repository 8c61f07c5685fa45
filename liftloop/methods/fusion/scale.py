"""The scale on which effects are fused.

Absolute effects are fused as they are. Relative lifts are given and published in percent, and
fused as log(1 + lift).
"""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
import pandas as pd

from liftloop.methods.arrays import Floats

# Larger logarithms are lowered to this, so that their lifts stay finite.
_MAX_LOG_LIFT = 300


@dataclass(frozen=True)
class ReportedEffects:
    """Effects as a study reports them, one a row. What it leaves out is NaN.

    Attributes:
        estimate: The effects.
        se: Their standard errors.
        ci_low: The lower limits of their intervals.
        ci_high: The upper limits.
        level: The level of the intervals.
    """

    estimate: Floats
    se: Floats
    ci_low: Floats
    ci_high: Floats
    level: Floats | float = 0.95


@dataclass(frozen=True)
class ScaledEffects:
    """Effects and their standard errors on the scale on which they are fused. NaN if unknown."""

    estimate: Floats
    se: Floats


def to_fusing_scale(reported: ReportedEffects, *, percent: bool) -> ScaledEffects:
    """Puts reported effects on the scale on which they are fused.

    A missing standard error is worked out from the interval. Impossible values, such as a lift
    below -100%, raise no error: the caller must screen them out.

    Args:
        reported: The effects, each with a standard error or an interval.
        percent: Whether they are relative lifts in percent, and so become log(1 + lift).
    """
    errors_wide = np.vectorize(_interval_width, otypes=[float])(reported.level)
    with np.errstate(all="ignore"):
        width = reported.ci_high - reported.ci_low
        se = np.where(np.isnan(reported.se), width / errors_wide, reported.se)
        if not percent:
            return ScaledEffects(estimate=reported.estimate, se=se)

        log_width = np.log((100 + reported.ci_high) / (100 + reported.ci_low))
        delta_method_se = se / (100 + reported.estimate)
        # The delta method stands in where there is no interval, and where the lower limit is
        # -100% or less and so has no logarithm.
        has_log_interval = reported.ci_low > -100
        return ScaledEffects(
            estimate=np.log1p(reported.estimate / 100),
            se=np.where(has_log_interval, log_width / errors_wide, delta_method_se),
        )


def _interval_width(level: float) -> float:
    """In standard errors. `normal_quantile` differs in the last digit, and would restate rounds."""
    return 2 * NormalDist().inv_cdf((1 + level) / 2) if 0 < level < 1 else np.nan


def in_percent(effects: pd.DataFrame) -> pd.DataFrame:
    """Turns effects in log(1 + lift) into lifts in percent.

    Args:
        effects: Rows with `estimate`, `se`, `ci_low` and `ci_high`. Other columns are kept.

    Returns:
        The same rows in percent. The interval is exact, and `se` is by the delta method.
    """
    logs = effects[["estimate", "ci_low", "ci_high"]].astype(float).clip(upper=_MAX_LOG_LIFT)
    lifts = 100 * np.expm1(logs)
    return effects.assign(
        estimate=lifts["estimate"],
        se=100 * np.exp(logs["estimate"]) * effects["se"],
        ci_low=lifts["ci_low"],
        ci_high=lifts["ci_high"],
    )
