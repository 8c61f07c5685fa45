"""Finds tests whose share of treated units changed from day to day.

People differ by the day on which they come, so such arms compare only within days.
"""

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import chdtrc

from liftloop.methods.arrays import Flags, Floats

SIGNIFICANCE = 0.001
_RAMP_AMONG_OTHERS = 0.01  # the p-value below which non-buyers show a ramp
_FEWEST_IN_ARM = 2  # that give a variance
# A day this large that lacks an arm was not randomised, and merging it would hide that.
_MOST_IN_MERGED_DAY = 100


def day_groups(
    days: NDArray[np.datetime64],
    treated: Flags,
    stratum: pd.Series | None = None,
    *,
    count: Floats | None = None,
    significance: float = SIGNIFICANCE,
) -> NDArray[np.datetime64] | None:
    """Groups one test's units by their day of assignment, if the share treated depends on it.

    Args:
        days: Each unit's day.
        treated: Its arm.
        stratum: Its stratum, within which the shares of days are compared.
        count: How many units each row stands for, if not one.
        significance: The p-value below which shares differ by more than chance.

    Returns:
        The first day of each unit's group: its own, unless that has too few units to compare.
        None if the shares differ by no more than chance.
    """
    distinct_days, day = np.unique(days, return_inverse=True)
    if len(distinct_days) < 2:
        return None
    strata = np.zeros(len(day), np.intp) if stratum is None else pd.factorize(stratum)[0]
    if count is None:
        count = np.ones(len(day))
    if _p_value(day, treated, strata, count) >= significance:
        return None
    return distinct_days[_first_days_of_groups(day, treated, count)][day]


def is_dated_by_purchase(counts: pd.DataFrame) -> bool:
    """Whether buying, and not entering, decides the period that one test's rows are in.

    The gap in purchases is then far from the same within periods as over all of them. A ramp does
    that too, but it also changes the share treated among those who did not buy.

    Args:
        counts: The number of `units` for each `period`, arm (`treated`) and whether they `bought`.
    """
    counts = counts.assign(buyers=counts["units"] * counts["bought"])
    arms = counts.groupby(["period", "treated"])[["units", "buyers"]].sum().unstack().dropna()
    if len(arms) < 2 or arms.shape[1] < 4:
        return False
    units = arms["units"].to_numpy(float)
    rates = arms["buyers"].to_numpy() / units
    overall = (units * rates).sum(axis=0) / units.sum(axis=0)
    within = np.average(rates, axis=0, weights=units.sum(axis=1))
    variance = (overall * (1 - overall) / units.sum(axis=0)).sum()
    if not np.diff(overall - within).item() ** 2 > variance:
        return False
    others = counts[~counts["bought"]]
    period = pd.factorize(others["period"], sort=True)[0]
    treated = others["treated"].to_numpy()
    p_value = _p_value(period, treated, np.zeros_like(period), others["units"].to_numpy(float))
    return p_value >= _RAMP_AMONG_OTHERS


def cluster_day_groups(
    days: NDArray[np.datetime64], treated: Flags, stratum: pd.Series | None, cluster: pd.Series
) -> NDArray[np.datetime64] | None:
    """`day_groups` where whole clusters were assigned, each on the first day of its units."""
    codes, _ = pd.factorize(cluster)
    order = np.lexsort((days, codes))
    first = order[np.diff(codes[order], prepend=-1) > 0]
    within = None if stratum is None else stratum.iloc[first]
    groups = day_groups(days[first], treated[first], within)
    return None if groups is None else groups[codes]


def _p_value(
    day: NDArray[np.intp], treated: Flags, strata: NDArray[np.intp], count: Floats
) -> float:
    """The lesser p-value of two tests, doubled: for any differences, and for one step in time.

    A step is the usual change, and the first test is weak against it when days are many.
    """
    share = (np.bincount(strata, count * treated) / np.bincount(strata, count))[strata]
    units = pd.DataFrame(
        {"day": day, "excess": count * (treated - share), "variance": count * share * (1 - share)}
    )
    by_day = units[units["variance"] > 0].groupby("day")[["excess", "variance"]].sum()
    steps = len(by_day) - 1
    if steps < 1:
        return 1.0
    any_difference = chdtrc(steps, (by_day["excess"] ** 2 / by_day["variance"]).sum())
    before = by_day.cumsum().iloc[:-1]
    step_variance = before["variance"] * (1 - before["variance"] / by_day["variance"].sum())
    one_step = steps * chdtrc(1, (before["excess"] ** 2 / step_variance).max())
    return float(2 * min(any_difference, one_step))


def _first_days_of_groups(day: NDArray[np.intp], treated: Flags, count: Floats) -> NDArray[np.intp]:
    """For each day, the first of its group. A group takes in days until both arms can be used."""
    treated_by_day = np.bincount(day, count * treated)
    controls_by_day = np.bincount(day, count * ~treated)
    first_days = np.zeros(len(treated_by_day), np.intp)
    first = 0
    for last in range(len(first_days)):
        first_days[last] = first
        arms = treated_by_day[first : last + 1].sum(), controls_by_day[first : last + 1].sum()
        if min(arms) >= _FEWEST_IN_ARM or sum(arms) > _MOST_IN_MERGED_DAY:
            first = last + 1
    if 0 < first < len(first_days):  # the last days are too few for a group of their own
        first_days[first:] = first_days[first - 1]
    return first_days
