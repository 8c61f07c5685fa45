"""An effect per unit in business terms: relative lift, incremental total and return on ad spend.

The columns of `inputs` are described in `liftloop.methods.fusion.inputs`.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from liftloop.methods.intervals import Z95

_NUMBERS = ["estimate", "ci_low", "ci_high"]


class BaselineOutcome(NamedTuple):
    """Each campaign's outcome per unit, had it not run.

    Attributes:
        mean: The estimate.
        variance: Its variance.
        covariance: Its covariance with the estimated effect.
    """

    mean: pd.Series
    variance: pd.Series
    covariance: pd.Series


def baseline_outcome(
    inputs: pd.DataFrame, effects: pd.DataFrame, on_exposed: bool
) -> BaselineOutcome:
    """Estimates the baseline from the logs or from the control arm, whichever is better.

    Args:
        inputs: One row per campaign.
        effects: The fused effects, row for row with `inputs`.
        on_exposed: Whether the effects are averaged over the exposed units, and not over all.
    """
    logs = _baseline_from_logs(inputs, effects, on_exposed)
    test = _baseline_from_test(inputs, effects)
    usable_test = inputs["experiment.status"] == "ok"
    only_test_usable = usable_test & (inputs["observational.status"] != "ok")
    logs_lacking = test.mean.notna() & (logs.mean.isna() | only_test_usable)
    test_more_precise = usable_test & (test.variance < logs.variance)
    use_test = logs_lacking | test_more_precise
    return BaselineOutcome(
        mean=test.mean.where(use_test, logs.mean),
        variance=test.variance.where(use_test, logs.variance),
        covariance=test.covariance.where(use_test, logs.covariance),
    )


def _baseline_from_logs(
    inputs: pd.DataFrame, effects: pd.DataFrame, on_exposed: bool
) -> BaselineOutcome:
    """Moves to the baseline what fusion took off the effect.

    The logs fix the overall mean, which is baseline + exposed share × effect.
    """
    if on_exposed:
        exposed_share = 1.0
    else:
        exposed_share = inputs["observational.exposed_units"] / inputs["observational.units"]
    correction = inputs["observational.estimate"] - effects["estimate"]
    effect_variance = effects["se"] ** 2
    return BaselineOutcome(
        mean=inputs["observational.baseline"] + exposed_share * correction,
        variance=inputs["observational.baseline_variance"] + exposed_share**2 * effect_variance,
        covariance=-exposed_share * effect_variance,
    )


def _baseline_from_test(inputs: pd.DataFrame, effects: pd.DataFrame) -> BaselineOutcome:
    """Takes the control arm as the baseline.

    Its error enters the experiment with a minus sign, and the fused effect by the experiment's
    weight.
    """
    control_variance = inputs["experiment.baseline_variance"]
    test_weight = (effects["se"] ** 2 / inputs["experiment.variance"]).clip(upper=1)
    return BaselineOutcome(
        mean=inputs["experiment.baseline"],
        variance=control_variance,
        covariance=-test_weight * control_variance,
    )


def relative_lift(effects: pd.DataFrame, baseline: BaselineOutcome) -> pd.DataFrame:
    """Gives each effect in percent of its baseline, with Fieller's interval.

    The interval holds the lifts L at which effect − L × baseline is within `Z95` standard errors
    of zero. They solve a·L² − 2b·L + c ≤ 0. Each limit takes the effect's error from the margin on
    its own side, so that a lopsided interval stays so.

    Returns:
        `estimate`, `ci_low`, `ci_high` and `status` of the campaigns that have both an effect and
        a baseline. A baseline that is not clearly above zero gives a status and no numbers.
    """
    effect = effects["estimate"]
    a = baseline.mean**2 - Z95**2 * baseline.variance
    lifts = pd.DataFrame({"estimate": effect / baseline.mean})
    for limit, sign in (("ci_low", -1), ("ci_high", 1)):
        effect_variance = ((effects[limit] - effect) / Z95) ** 2
        largest_covariance = np.sqrt(effect_variance * baseline.variance)
        covariance = baseline.covariance.clip(-largest_covariance, largest_covariance)
        b = effect * baseline.mean - Z95**2 * covariance
        c = effect**2 - Z95**2 * effect_variance
        lifts[limit] = (b + sign * np.sqrt((b**2 - a * c).clip(lower=0))) / a

    clearly_positive = (baseline.mean > 0) & (a > 0)
    status = effects["status"].where(clearly_positive, "baseline_near_zero")
    percent = (100 * lifts).where(clearly_positive).assign(status=status)
    return percent[effect.notna() & a.notna()]


def scaled(effects: pd.DataFrame, factor: pd.Series) -> pd.DataFrame:
    """Multiplies the effect and its interval by a known factor, for the campaigns with both."""
    known = effects["estimate"].notna() & np.isfinite(factor) & (factor >= 0)
    return effects[_NUMBERS].mul(factor, axis=0).assign(status=effects["status"])[known]
