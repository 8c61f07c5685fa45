"""What the dates of one campaign's rows show: a change of shares, or totals taken for more."""

from typing import Literal

import numpy as np
import pandas as pd

from liftloop.methods.ramps import SIGNIFICANCE, day_groups
from liftloop.schemas.config.experiments import Experiments
from liftloop.tasks.shared.order_names import is_named_as_orders

_FEWEST_NON_BUYERS = 10  # who do not share a day by chance
_CONFIRMING_P = 0.05
# Totals rise for this many days by chance under once in 100 weeks. Fewer days must also double.
_SURE_RISING_DAYS = 5
_FEWEST_RISING_DAYS = 3

Ramp = Literal["none", "by_assignment", "unknown"]


def find_ramp(section: Experiments, rows: pd.DataFrame) -> Ramp:
    """Tells whether the share treated changed from day to day, and by what rows are dated.

    A campaign can move purchases between days. Rows that are dated by purchases then show a change
    of shares that is part of the effect, and comparing within days would remove it. The dates of
    non-buyers show no such change.
    """
    if isinstance(section.probability, str):
        return "none"
    if section.count or section.cluster:
        return "by_assignment"  # `with_day_strata` tests the shares
    if not _share_changes(rows):
        return "none"
    non_buyers = rows[rows["outcome"] == 0]
    if non_buyers.empty and (section.missing_outcome == "zero" or _may_lack_non_buyers(section)):
        return "none"
    if len(non_buyers) >= _FEWEST_NON_BUYERS and non_buyers["date"].nunique() == 1:
        return "none"
    if 2 * len(non_buyers) >= len(rows) and not _share_changes(
        non_buyers, significance=_CONFIRMING_P
    ):
        return "none"
    return "unknown" if section.repeated_rows else "by_assignment"


def are_daily_totals(section: Experiments, rows: pd.DataFrame) -> bool:
    """Whether rows that name no unit are exactly one for each arm, on each of several days."""
    if section.unit or section.count or rows.duplicated(["date", "treated"]).any():
        return False
    days_with_both_arms = rows["date"].duplicated().sum()
    return bool(days_with_both_arms >= 2)


def seem_cumulative(totals: pd.DataFrame) -> bool:
    """Whether neither the units nor the outcome of any arm ever fall, for long or by much."""
    for _, arm in totals.groupby("treated"):
        days = arm.groupby("date")[["count", "outcome"]].sum()
        first, last = days["outcome"].iloc[[0, -1]]
        has_doubled = len(days) >= _FEWEST_RISING_DAYS and last >= 2 * first
        keeps_rising = last > first and (np.diff(days, axis=0) >= 0).all()
        if not (keeps_rising and (has_doubled or len(days) >= _SURE_RISING_DAYS)):
            return False
    return True


def holds_subtotals(totals: pd.DataFrame) -> bool:
    """Whether the largest row of each arm and day is the sum of its others, as "All devices" is.

    With several breakdowns, such as by device and by country, the others add up to a multiple.
    """
    for _, cell in totals.groupby([name for name in ("treated", "date") if name in totals]):
        whole, *parts = cell.sort_values("count", ascending=False)[["count", "outcome"]].to_numpy()
        if len(parts) < 2 or parts[0][0] == whole[0]:
            return False
        count, outcome = np.sum(parts, axis=0)
        if count % whole[0] or not np.isclose(outcome, whole[1] * count / whole[0], rtol=1e-3):
            return False
    return True


def _may_lack_non_buyers(section: Experiments) -> bool:
    return section.missing_outcome is None and is_named_as_orders(section)


def _share_changes(rows: pd.DataFrame, significance: float = SIGNIFICANCE) -> bool:
    days = rows["date"].to_numpy()
    treated = rows["treated"].to_numpy()
    return day_groups(days, treated, rows.get("stratum"), significance=significance) is not None
