"""Tells which campaigns a study is of, where its subject could mean several groups."""

import pandas as pd

from liftloop.methods.platforms.comparison import MOST_SPEND

_NEGLIGIBLE_SPEND = 0.02  # of a reading's, that the campaigns of a wider one may add
_SAME_SPEND = 0.1
_CLEARLY_NEARER = 0.01


def choose_reading(members: pd.DataFrame, stated_spend: float) -> str | None:
    """The reading that the spends leave, or None.

    Args:
        members: `reading`, `campaign_id`, and the campaign's `spend` on the study's days.
        stated_spend: The study's own, or NaN.
    """
    running = members[members["spend"] > 0]
    if running.empty:
        return str(members["reading"].iloc[0])
    spends = _distinct_spends(running)
    if len(spends) == 1:
        return str(spends.index[0])
    gaps = (stated_spend / spends - 1).abs().sort_values()
    if gaps.iloc[0] < min(_SAME_SPEND, gaps.iloc[1] - _CLEARLY_NEARER):
        return str(gaps.index[0])
    large_enough = spends[stated_spend <= MOST_SPEND * spends]
    return str(large_enough.index[0]) if len(large_enough) == 1 else None


def _distinct_spends(members: pd.DataFrame) -> pd.Series:
    """Each reading's spend, less the readings that add next to nothing to another."""
    spends = members.groupby("reading")["spend"].sum().sort_values(kind="stable")
    campaigns = {name: set(rows["campaign_id"]) for name, rows in members.groupby("reading")}
    kept: list[str] = []
    for name in spends.index:
        if not any(
            campaigns[other] <= campaigns[name]
            and spends[name] <= (1 + _NEGLIGIBLE_SPEND) * spends[other]
            for other in kept
        ):
            kept.append(name)
    return spends[kept]
