"""Each test's own return on spend, as a study that `liftloop calibration` can hand on.

A test's effect on the exposed is put on the terms of its campaign's return, so its total is what
the whole campaign added in the test's weeks by that test alone.
"""

import numpy as np
import pandas as pd

from liftloop.methods.fusion.effects import t_over_z
from liftloop.schemas.rounds import round_of_week
from liftloop.tasks.engine.stage import StageContext


def write_test_returns(
    ctx: StageContext, on_exposed: pd.DataFrame, exposed_per_spend: pd.Series, status: pd.Series
) -> None:
    """Writes `study_results` and `study_members` for the tested campaigns that have a spend.

    Args:
        ctx: The context of `fuse`.
        on_exposed: The inputs of fusion, with effects on the exposed and the weekly `spend`.
        exposed_per_spend: What turns such an effect into a return on spend.
        status: That of each campaign's return.
    """
    tests = on_exposed.filter(regex=r"^experiment\.")
    tests = tests.rename(columns=lambda name: name.removeprefix("experiment."))
    weeks = np.fmax(tests["week"] - tests["first_week"] + 1, tests["weeks"].round())
    spend = on_exposed["spend"] * weeks
    to_total = exposed_per_spend * spend
    is_known = np.isfinite(to_total * tests["estimate"]) & (to_total > 0)
    if not is_known.any():
        return
    first_day = ctx.config.project.first_day
    start = pd.to_datetime(
        tests["first_week"][is_known].map(lambda week: first_day(round_of_week(week)))
    )
    ids = on_exposed["campaign_id"]
    studies = pd.DataFrame(
        {
            "study": ids,
            "subject": ids,
            "start": start,
            "end": start + pd.to_timedelta(7 * weeks - 1, "D"),
            "total": tests["estimate"] * to_total,
            "se": np.sqrt(tests["variance"]) * t_over_z(tests["df"]) * to_total,
            "spend": spend,
            "stated_spend": np.nan,
            "status": status.where(tests["status"] == "ok", tests["status"]),
            "is_of_units": True,
        }
    )[is_known]
    ctx.write("study_results", studies)
    ctx.write("study_members", studies[["study"]].assign(campaign_id=studies["study"]))
