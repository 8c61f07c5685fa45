"""What each campaign of one platform spends in a week at present."""

import numpy as np
import pandas as pd

from liftloop.methods.platforms.reported import ReportedDays, day_numbers

_IDLE_DAYS = 3  # without spend, after which a campaign may have stopped. A weekend is not enough


def present_spend(reports: pd.DataFrame, today: int) -> pd.Series:
    """By campaign id, its spend in the platform's last reported week, or 0 if it has stopped.

    Args:
        reports: The platform's last few weeks: `campaign_id`, `first_day`, `last_day` and `spend`.
        today: The number of the last day that counts.
    """
    calendar = ReportedDays.of(reports)
    first, last = day_numbers(reports["first_day"]), day_numbers(reports["last_day"])
    days = calendar.days[calendar.days <= max(today, last.max())]
    per_week = calendar.works.sum()
    working = days[calendar.works[days % 7]][-per_week:]
    start = working[0] if len(working) else days[0]
    inside = (last - np.maximum(first, start) + 1).clip(0) / (last - first + 1)
    spend = (inside * reports["spend"]).groupby(reports["campaign_id"]).sum()
    weekly = spend * per_week / max(len(working), 1)

    # Pauses are counted in reported days, so that a hole in the reports is none.
    spells = pd.DataFrame(
        {
            "campaign_id": reports["campaign_id"].to_numpy(),
            "first": np.searchsorted(days, first),
            "last": np.searchsorted(days, last),
        }
    )[(reports["spend"] > 0).to_numpy()].sort_values("first")
    spells["pause"] = spells["first"] - spells.groupby("campaign_id")["last"].shift() - 1
    latest = spells.groupby("campaign_id").max().reindex(weekly.index)
    idle = len(days) - 1 - latest["last"]
    return weekly.mask((idle >= _IDLE_DAYS) & (idle > latest["pause"].fillna(0)), 0.0)
