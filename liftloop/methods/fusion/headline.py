"""The effect to publish for each campaign, also where its evidence could not be fused.

The columns of `inputs` are described in `liftloop.methods.fusion.inputs`.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from liftloop.methods.fusion.effects import t_over_z
from liftloop.methods.fusion.fused import Fused, fuse
from liftloop.methods.fusion.inputs import as_evidence
from liftloop.methods.fusion.joint import is_own_test
from liftloop.methods.intervals import Z95

_NUMBERS = ["estimate", "se", "ci_low", "ci_high"]


@dataclass(frozen=True, eq=False)
class Headline:
    """The effects to publish, row for row with the inputs.

    Attributes:
        effects: `campaign_id`, `estimate`, `se`, `ci_low`, `ci_high` and `status`.
        from_test: Which of them rest on the campaign's experiment, for want of usable logs.
    """

    effects: pd.DataFrame
    from_test: pd.Series


def headline_effects(
    inputs: pd.DataFrame, fused: Fused, covariance: pd.DataFrame | None, knots: int
) -> Headline:
    """Completes the fused effects: a campaign whose only evidence has a status shows that evidence.

    Any status of a campaign's evidence replaces the status of its fused effect.

    Args:
        inputs: One row per campaign.
        fused: The fusion of `as_evidence(inputs, covariance, knots)`.
        covariance: The pairs of experiments that share units.
        knots: The number of interior knots in each numeric attribute's spline.
    """
    effects = fused.to_pandas()
    logs_status = inputs["observational.status"]
    test_status = inputs["experiment.status"]
    from_logs = _falls_back_on_logs(inputs)
    from_test = (logs_status != "ok") & inputs["experiment.estimate"].notna() & ~from_logs

    as_read_out = from_test & (is_own_test(fused) | (test_status != "ok"))
    effects.loc[as_read_out, _NUMBERS] = _experiment_numbers(inputs)[as_read_out]
    if from_logs.any():
        # These have no usable test, so they take the others' correction without shaping it.
        admitted = inputs.assign(**{"observational.status": logs_status.mask(from_logs, "ok")})
        evidence = as_evidence(admitted, covariance, knots)
        corrected = fuse(evidence, observational_feature=fused.observational_feature).to_pandas()
        effects.loc[from_logs, _NUMBERS] = corrected.loc[from_logs, _NUMBERS]

    logs_problem = logs_status.mask(logs_status == "ok")
    test_problem = test_status.mask(test_status == "ok")
    problem = test_problem.fillna(logs_problem).mask(from_logs, logs_problem)
    status = problem.fillna(effects["status"])
    return Headline(effects=effects.assign(status=status), from_test=from_test)


def _falls_back_on_logs(inputs: pd.DataFrame) -> pd.Series:
    """Which campaigns have nothing usable, and an interval from their logs but none from a test."""
    unusable = (inputs["observational.status"] != "ok") & (inputs["experiment.status"] != "ok")
    logs_variance = inputs["observational.variance"]
    logs_finite = np.isfinite(inputs["observational.estimate"] + logs_variance)
    test_has_interval = inputs["experiment.estimate"].notna() & (inputs["experiment.variance"] > 0)
    return unusable & logs_finite & (logs_variance > 0) & ~test_has_interval


def _experiment_numbers(inputs: pd.DataFrame) -> np.ndarray:
    """Each experiment with its own interval or else Student's, in the order of `_NUMBERS`."""
    estimate = inputs["experiment.estimate"]
    se = np.sqrt(inputs["experiment.variance"])
    margin = Z95 * se * t_over_z(inputs["experiment.df"])
    low = inputs["experiment.ci_low"].fillna(estimate - margin)
    high = inputs["experiment.ci_high"].fillna(estimate + margin)
    return np.column_stack([estimate, se, low, high])
