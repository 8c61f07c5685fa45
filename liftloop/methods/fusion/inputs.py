"""Turns the *inputs*, every source's evidence in one row per campaign, into `Evidence`.

The inputs are stored as the output `fusion_inputs`. Beside `campaign_id`, the campaign's
attributes and settings, and its experiment's `staleness`, they have these columns for each side,
`observational` and `experiment`:

- `<side>.status`: null where there is no such evidence, and `ok` only where it can be fused.
- `<side>.estimate`, `.variance` and `.df`: the effect, its variance and the degrees of freedom.
- `<side>.units`, `.exposed_units` and `.rounds`: how much data is behind it.
- `<side>.first_week` and `.week`: the numbers of the first and the latest week with data.
- `<side>.baseline` and `.baseline_variance`: the outcome without the campaign.
- `<side>.elsewhere`: 1 for a result from `[estimates]`, and 0 for one from unit-level data.

A test is on the terms of its campaign's logs: see `transport`. One of units also has:

- `experiment.ci_low` and `.ci_high`: its own interval, which may be lopsided.
- `experiment.scale`: what the readout's error was multiplied by to get there.
- `experiment.reach`, `.reach_in_logs`, `.weeks`, `.days`, `.control_mean` and
  `.control_mean_variance`: what it measured.
"""

import numpy as np
import pandas as pd

from liftloop.methods.fusion.effects import t_over_z
from liftloop.methods.fusion.evidence import Evidence
from liftloop.methods.recency import Recency
from liftloop.schemas.columns import covariate_columns

_PAIR = ("campaign_a", "campaign_b")
MAX_HALVINGS = 30  # leaves an old test next to no weight, but a finite variance


def experiment_staleness(inputs: pd.DataFrame, week: int, recency: Recency) -> pd.Series:
    """The factor by which each experiment's variance grows for being old.

    Under a half-life, a test says less about today's effect the further it lags the campaign's
    logs. Without usable logs, the lag is counted from the present `week`.
    """
    usable_logs = inputs["observational.status"] == "ok"
    usable_test = inputs["experiment.status"] == "ok"
    latest_week = inputs["observational.week"].where(usable_logs).fillna(week)
    lag = (latest_week - inputs["experiment.week"]).clip(lower=0).fillna(0).where(usable_test, 0)
    return 2 ** recency.halvings(lag).clip(upper=MAX_HALVINGS)


def as_evidence(
    inputs: pd.DataFrame,
    covariance: pd.DataFrame | None,
    knots: int,
    units_per_study: float = np.nan,
) -> Evidence:
    """Reads those estimates of the inputs whose status is `ok`.

    Args:
        inputs: One row per campaign.
        covariance: The pairs of unit-level experiments that share units.
        knots: The number of interior knots in each numeric attribute's spline.
        units_per_study: The size that an experiment of unknown size is taken to have had.
    """
    test_units = inputs["experiment.units"].fillna(inputs["experiment.rounds"] * units_per_study)
    frame = inputs.assign(
        **_side_columns(inputs, "observational", inputs["observational.units"], staleness=1.0),
        **_side_columns(inputs, "experiment", test_units, staleness=inputs["staleness"]),
    )
    if covariance is not None:
        unit_level = inputs["campaign_id"][inputs["experiment.elsewhere"] == 0]
        covariance = covariance[
            covariance["campaign_a"].isin(unit_level) & covariance["campaign_b"].isin(unit_level)
        ]
        if "experiment.scale" in inputs:  # release 0.1.0 stored none
            scale = inputs.set_index("campaign_id")["experiment.scale"]
            left, right = (scale[covariance[name]].to_numpy() for name in _PAIR)
            covariance = covariance.assign(covariance=covariance["covariance"] * left * right)
    has_weights = "weight" in inputs and (inputs["weight"] != 0).any()
    return Evidence.from_frame(
        frame,
        attributes=covariate_columns(inputs.columns),
        weight="weight" if has_weights else None,
        covariance=covariance,
        knots=knots,
    )


def _side_columns(
    inputs: pd.DataFrame, side: str, units: pd.Series, staleness: pd.Series | float
) -> dict[str, pd.Series]:
    """One side's columns for `Evidence.from_frame`. Age and few degrees of freedom widen `se`."""
    usable = inputs[f"{side}.status"] == "ok"
    se = np.sqrt(inputs[f"{side}.variance"] * staleness) * t_over_z(inputs[f"{side}.df"])
    return {
        side: inputs[f"{side}.estimate"].where(usable),
        f"{side}_se": se,
        f"{side}_units": units / staleness,
    }
