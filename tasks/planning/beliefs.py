"""The usual test, and the fused effects as planning sees them."""

import pandas as pd

from liftloop.methods.fusion import Fused, fuse
from liftloop.methods.fusion.inputs import as_evidence
from liftloop.methods.platforms.planning import as_fused
from liftloop.methods.power.sizing import FEWEST_UNITS
from liftloop.tasks.engine.stage import StageContext

DEFAULT_TESTS = 5  # where the config gives neither a number of tests nor a budget
_DEFAULT_UNITS = 10_000  # per test, where neither the config nor past experiments say


def usual_test_size(inputs: pd.DataFrame) -> int:
    """The median number of units that past experiments had in a week."""
    usable = inputs["experiment.status"].isin(["ok", "still_growing"])
    weekly_units = (inputs["experiment.units"] / inputs["experiment.rounds"])[usable]
    if weekly_units.isna().all():
        return _DEFAULT_UNITS
    return max(round(weekly_units.median()), FEWEST_UNITS)


def fuse_for_planning(
    ctx: StageContext, inputs: pd.DataFrame, ended: pd.Series, units_per_test: int
) -> Fused:
    """Fuses the evidence with no weight on the `ended` campaigns.

    They still teach the bias model, but no budget moves on their estimates any more.
    """
    weight = pd.Series(inputs.get("weight", 1.0), inputs.index).mask(ended, 0.0)
    covariance = ctx.read("experiment_covariance")
    settings = ctx.config.fusion
    evidence = as_evidence(inputs.assign(weight=weight), covariance, settings.knots, units_per_test)
    if (returns := ctx.read("fused_returns")) is not None:
        return as_fused(evidence, returns, inputs["observational.rounds"], units_per_test)
    return fuse(evidence, observational_feature=settings.observational_feature)
