"""The table `evidence`, which the stage `fuse` publishes."""

import numpy as np
import pandas as pd

from liftloop.schemas.rounds import round_of_week
from liftloop.tasks.effects.estimand import estimand_of
from liftloop.tasks.engine.stage import StageContext

_DIGITS = 6  # spans are ratios of pooled sums, which miss whole numbers by a rounding error


def write_evidence(ctx: StageContext, measured: pd.DataFrame) -> None:
    """Says what each campaign's logs and tests measured, from `Aligned.measured`."""
    logs = _common(measured, "observational").assign(
        weeks=1.0,
        days=7.0,
        per=estimand_of(ctx.config),
        reach=measured["observational.exposed_units"] / measured["observational.units"],
        reach_from="logs",
        control_mean=measured["observational.baseline"],
    )
    experiments = ctx.config.experiments
    stated_in = "exposed" if experiments is not None and experiments.exposed else "reach"
    reach = measured["experiment.reach"]
    source = pd.Series(np.where(measured["experiment.reach_in_logs"], "logs", stated_in))
    tests = _common(measured, "experiment").assign(
        weeks=measured["experiment.weeks"].round(_DIGITS),
        days=measured["experiment.days"].round(_DIGITS),
        per=pd.Series(np.where(reach.notna(), "exposed", "assigned")),
        reach=reach,
        reach_from=source.where(reach.notna()),
        control_mean=measured["experiment.control_mean"],
    )
    rows = pd.concat([logs, tests]).dropna(subset="status")
    ctx.publish("evidence", rows.sort_values(["campaign_id", "side"]).astype({"units": "Int64"}))


def _common(measured: pd.DataFrame, side: str) -> pd.DataFrame:
    """The columns that both sides fill alike. Only evidence from units gets a status."""
    rounds = {
        name: measured[f"{side}.{column}"].map(_round_of, na_action="ignore").astype("str")
        for name, column in (("first_round", "first_week"), ("last_round", "week"))
    }
    return measured[["campaign_id"]].assign(
        side=side,
        **rounds,
        units=measured[f"{side}.units"].round(),
        status=measured[f"{side}.status"].where(measured[f"{side}.elsewhere"] == 0),
    )


def _round_of(week: float) -> str:
    return round_of_week(int(week))
