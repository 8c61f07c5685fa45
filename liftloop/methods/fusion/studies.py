"""Campaign-level results made elsewhere, pooled over rounds.

They come without sample sizes, so studies are weighted by inverse variance.
"""

import numpy as np
import pandas as pd

SIDES = ("observational", "experiment")

_KEY = ["campaign_id", "side"]
_SUMS = ["weight", "total", "spread", "studies"]  # Σw, Σ w·estimate, Σ w²·variance and a count


def add_studies(
    pool: pd.DataFrame | None,
    rows: pd.DataFrame | None,
    week: int,
    *,
    cumulative: bool = False,
    window: int | None = None,
    half_life: float | None = None,
) -> pd.DataFrame:
    """The pool after one more week's rows: one block per campaign and side, or per week too under a window."""
    blocks = [] if pool is None else [pool]
    for side in SIDES:
        if rows is None or side not in rows:
            continue
        order = [name for name in ("date", f"{side}_se", side) if name in rows]
        given = rows[rows[side].notna()].sort_values(
            order, ascending=[name == "date" for name in order]
        )
        weight = 1 / given[f"{side}_se"] ** 2
        sums = {"weight": weight, "total": weight * given[side], "spread": weight, "studies": 1}
        blocks.append(given[["campaign_id"]].assign(side=side, week=week, **sums))
    if not blocks:
        return pd.DataFrame(columns=[*_KEY, "week", *_SUMS])
    pool = pd.concat(blocks, ignore_index=True)
    if cumulative:
        pool = pool.drop_duplicates(_KEY, keep="last")
    if window is None:
        return _collapsed(pool, half_life)
    return pool[pool["week"] > week - window].groupby([*_KEY, "week"], as_index=False)[_SUMS].sum()


def read_studies(pool: pd.DataFrame, half_life: float | None = None) -> pd.DataFrame:
    """campaign_id, side, week (the latest with a study), studies, estimate and variance."""
    sums = _collapsed(pool, half_life)
    estimate, variance = (
        sums["total"] / sums["weight"],
        sums["spread"] / sums["weight"] / sums["weight"],
    )
    return sums[[*_KEY, "week", "studies"]].assign(estimate=estimate, variance=variance)


def _collapsed(pool: pd.DataFrame, half_life: float | None) -> pd.DataFrame:
    latest = pool.groupby(_KEY)["week"].transform("max")
    decay = 0.5 ** ((latest - pool["week"]) / (half_life or np.inf))
    decayed = {
        "weight": pool["weight"] * decay,
        "total": pool["total"] * decay,
        "spread": pool["spread"] * decay**2,
    }
    return pool.assign(week=latest, **decayed).groupby([*_KEY, "week"], as_index=False)[_SUMS].sum()
