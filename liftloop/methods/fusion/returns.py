"""An effect per unit in business terms: relative lift, incremental total and return on ad spend."""

import numpy as np
import pandas as pd

from liftloop.methods.fusion.evidence import Z95

_VALUES = ["estimate", "ci_low", "ci_high"]


def relative_lift(
    effects: pd.DataFrame, baseline: pd.Series, baseline_variance: pd.Series, covariance: pd.Series
) -> pd.DataFrame:
    """The effect in percent of the outcome without the campaign, with Fieller's interval."""
    effect = effects["estimate"]
    variance = ((effects["ci_high"] - effects["ci_low"]) / (2 * Z95)) ** 2
    bound = np.sqrt(variance * baseline_variance)
    # The lifts L at which effect − L × baseline is within Z95 standard errors of zero: a·L² − 2b·L + c ≤ 0.
    a = baseline**2 - Z95**2 * baseline_variance
    b = effect * baseline - Z95**2 * covariance.clip(-bound, bound)
    c = effect**2 - Z95**2 * variance
    root = np.sqrt((b**2 - a * c).clip(lower=0))
    lifts = pd.DataFrame(
        {"estimate": effect / baseline, "ci_low": (b - root) / a, "ci_high": (b + root) / a}
    )
    positive = (baseline > 0) & (a > 0)
    lifts = (
        (100 * lifts)
        .where(positive)
        .assign(status=effects["status"].where(positive, "baseline_near_zero"))
    )
    return lifts[effect.notna() & a.notna()]


def scaled(effects: pd.DataFrame, factor: pd.Series) -> pd.DataFrame:
    """The effect and its interval times a known factor, for the campaigns that have both."""
    known = effects["estimate"].notna() & np.isfinite(factor) & (factor >= 0)
    return effects[_VALUES].mul(factor, axis=0).assign(status=effects["status"])[known]
