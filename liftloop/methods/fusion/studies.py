"""Campaign-level results made elsewhere, pooled over rounds.

They come without sample sizes, so studies are weighted by inverse variance, w. A *pool* holds sums
by campaign, side and week: `weight` is Σw, `total` is Σ w·estimate, `spread` is Σ w²·variance and
`studies` is a count.
"""

import pandas as pd

from liftloop.methods.fusion.evidence import SIDES
from liftloop.methods.recency import Recency

_KEY = ["campaign_id", "side"]
_SUMS = ["weight", "total", "spread", "studies"]


def add_studies(
    pool: pd.DataFrame | None,
    rows: pd.DataFrame | None,
    week: int,
    recency: Recency,
    *,
    cumulative: bool = False,
) -> pd.DataFrame:
    """Adds one week's studies to the pool.

    Args:
        pool: The pool of the week before, if there is one.
        rows: The new studies, if there are any: `campaign_id`, `<side>` and `<side>_se` for either
            or both sides, and optionally `date`.
        week: The number of the week.
        recency: How much older studies count.
        cumulative: Whether a campaign's latest study includes, and so replaces, its earlier ones.

    Returns:
        The new pool: a row per campaign and side, and under a window per week too.
    """
    blocks = [] if pool is None else [pool]
    if rows is not None:
        blocks += [_study_sums(rows, side, week) for side in SIDES if side in rows]
    if not blocks:
        return pd.DataFrame(columns=[*_KEY, "week", *_SUMS])
    pool = pd.concat(blocks, ignore_index=True)
    if cumulative:
        pool = pool.drop_duplicates(_KEY, keep="last")
    if recency.window is None:
        return _merge_weeks(pool, recency)
    return _sum_by_week(pool[recency.keeps(week - pool["week"])])


def read_studies(pool: pd.DataFrame, recency: Recency) -> pd.DataFrame:
    """Gives the pooled estimate of each campaign and side.

    Returns:
        `campaign_id`, `side`, `week` (the latest with a study), `studies`, `estimate` and
        `variance`.
    """
    sums = _merge_weeks(pool, recency)
    return sums[[*_KEY, "week", "studies"]].assign(
        estimate=sums["total"] / sums["weight"],
        variance=sums["spread"] / sums["weight"] / sums["weight"],
    )


def _study_sums(rows: pd.DataFrame, side: str, week: int) -> pd.DataFrame:
    """A row of the pool for each study. The latest comes last; within a date, the most precise."""
    sort_columns = [name for name in ("date", f"{side}_se", side) if name in rows]
    ascending = [name == "date" for name in sort_columns]
    studies = rows[rows[side].notna()].sort_values(sort_columns, ascending=ascending)
    weight = 1 / studies[f"{side}_se"] ** 2
    return studies[["campaign_id"]].assign(
        side=side,
        week=week,
        weight=weight,
        total=weight * studies[side],
        spread=weight,  # w²·variance, as the variance is 1 / w
        studies=1,
    )


def _merge_weeks(pool: pd.DataFrame, recency: Recency) -> pd.DataFrame:
    """Sums each campaign and side into its latest week, with older weeks weighted down."""
    latest_week = pool.groupby(_KEY)["week"].transform("max")
    decay = recency.weight(latest_week - pool["week"])
    decayed = pool.assign(
        week=latest_week,
        weight=pool["weight"] * decay,
        total=pool["total"] * decay,
        spread=pool["spread"] * decay**2,
    )
    return _sum_by_week(decayed)


def _sum_by_week(pool: pd.DataFrame) -> pd.DataFrame:
    return pool.groupby([*_KEY, "week"], as_index=False)[_SUMS].sum()
