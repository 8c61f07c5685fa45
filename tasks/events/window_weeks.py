"""Finds windows that count as one week of their campaign, which its dates or logs contradict."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from liftloop.methods.observational.arms_in_logs import REFLECTED_Z, follows_arms
from liftloop.schemas.config.experiments import Experiments
from liftloop.tasks.engine.stage import StageContext
from liftloop.tasks.events.campaign_dates import when_running
from liftloop.tasks.events.delivery import arms_in_logs, logged_campaigns
from liftloop.tasks.events.due import spans_of
from liftloop.tasks.events.spans import DAY, first_instant
from liftloop.tasks.shared.faults import Fault

_MOST_DAYS = 9  # that still pass for one week
_LEAST_SHARE_REACHED = 0.5  # of the windows, which their campaign must run in at all


def window_faults(ctx: StageContext, section: Experiments, rows: pa.Table) -> list[Fault]:
    """Looks at the open windows of whole campaigns, unless the config gives their weeks."""
    if not section.window_days or "weeks" in section.model_fields_set:
        return []
    details = _by_logs(ctx, rows) | _by_dates(ctx, rows)
    return [
        Fault(campaign, "weeks_in_doubt", "weeks_fit_campaign", detail)
        for campaign, detail in details.items()
    ]


def _by_dates(ctx: StageContext, rows: pa.Table) -> dict[str, str]:
    if "assigned_on" not in rows.column_names:  # an issued test runs as its plan says
        return {}
    spans = spans_of(ctx, rows)
    running = when_running(ctx, rows["campaign_id"])
    start, end = running.within(spans.start, spans.end)
    days = replace(spans, start=start, end=end).days
    units = pd.DataFrame({"days": np.where(np.isnat(running.end), np.nan, days), "runs": days > 0})
    tests = units.groupby(rows["campaign_id"].to_pandas()).mean()
    in_doubt = (tests["days"] > _MOST_DAYS) | (tests["runs"] < _LEAST_SHARE_REACHED)
    return {
        test.Index: (
            f"by [campaigns], it ran in {test.runs:.0%} of the windows"
            + ("" if np.isnan(test.days) else f", for {test.days:.0f} days on average")
        )
        for test in tests[in_doubt].itertuples()
    }


def _by_logs(ctx: StageContext, rows: pa.Table) -> dict[str, str]:
    """The campaigns whose treated go on seeing them, and holdouts not, after their own weeks."""
    project = ctx.config.project
    week_start = first_instant(project.first_day(ctx.round_id), project.timezone)
    days_since_start = (week_start - rows["live_from"].to_numpy()) / DAY
    # An hour is allowed for a change of clocks.
    followed_up = rows.filter(days_since_start + 1 / 24 >= 7 * rows["weeks"].to_numpy())
    campaigns = followed_up["campaign_id"].to_pandas()
    details = {}
    for campaign in sorted(set(logged_campaigns(ctx)).intersection(campaigns.unique())):
        units = followed_up.filter((campaigns == campaign).to_numpy())
        if follows_arms(arms_in_logs(ctx, campaign, units), REFLECTED_Z):
            details[campaign] = "the logs show it still running in these arms after their weeks"
    return details
