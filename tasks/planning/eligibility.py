"""Which campaigns the stage `select` may test, and why not the others."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from liftloop.tasks.engine.stage import StageContext
from liftloop.tasks.shared.campaign_days import first_day, local_times

_DORMANT_WEEKS = 4  # out of the logs, after which a campaign with no end date counts as ended


@dataclass(frozen=True, eq=False)
class Eligibility:
    """Where each campaign stands, row for row with `fusion_inputs`.

    Attributes:
        ended: Whether it is over by next week.
        why_barred: Why it cannot be tested, or null if it can.
    """

    ended: pd.Series
    why_barred: pd.Series


def campaign_eligibility(ctx: StageContext, inputs: pd.DataFrame) -> Eligibility:
    """Judges each campaign of `fusion_inputs` by `[plan]`, its description and its logs."""
    settings = ctx.config.plan
    ids = inputs["campaign_id"]
    start = local_times(ctx, inputs, "start")
    end = local_times(ctx, inputs, "end")
    unlisted = _is_false(inputs, "listed")

    last_logged = inputs["observational.week"].where(inputs["observational.elsewhere"] == 0)
    left_logs = last_logged <= last_logged.max() - _DORMANT_WEEKS
    dormant = left_logs & end.isna() & ~ids.isin(settings.must_test)

    # A campaign is given the first reason that applies to it.
    reasons = {
        "it is in never_test": ids.isin(settings.never_test),
        "it is no longer in [campaigns]": unlisted,
        "it is not eligible": _is_false(inputs, "eligible"),
        "it ends before the test would": end < first_day(ctx, weeks_ahead=settings.test_weeks),
        "it has not started by next week": start >= first_day(ctx, weeks_ahead=2),
        "it has left the logs": dormant,
    }
    why_barred = pd.Series(np.select(list(reasons.values()), list(reasons), ""), inputs.index)
    return Eligibility(
        ended=unlisted | dormant | (end < first_day(ctx, weeks_ahead=1)),
        why_barred=why_barred.mask(why_barred == ""),
    )


def _is_false(inputs: pd.DataFrame, column: str) -> pd.Series:
    """Where an optional column of flags says no. An empty cell does not."""
    flags = pd.Series(inputs.get(column), inputs.index).astype("boolean")
    return flags.eq(False).fillna(False).astype(bool)
