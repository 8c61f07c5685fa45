"""What platforms claim for each campaign, added up over rounds.

A *pool* holds sums by campaign and week over the periods of the reports. With s for a period's
spend, a for what is attributed to it, k for its conversions and w for its weight by age:

- `spend`, `attributed` and `periods`: Σs, Σa and their count;
- `spend_squares`, `products` and `attributed_squares`: Σs², Σsa and Σa²;
- `conversions`, `counted_value`, `value_squares` and `counted_periods`: Σk, Σa, Σa²/k and the
  count, over the periods with conversions;
- `recent_spend`, `recent_attributed` and `recent_spread`: Σws, Σwa and Σw²s;
- `running_days`: the reported days of the weeks in which the campaign spent.
"""

import numpy as np
import pandas as pd

from liftloop.methods.recency import Recency

_PRIOR_PERIODS = 10.0  # the weight of what all campaigns show, against one campaign's periods
_PRIOR_CONVERSIONS = 2.0  # likewise, for the value of a conversion
_USUAL_VALUE_VARIANCE = 1.0  # of an order's value over its mean, until the reports show theirs
_USUAL_CONVERSIONS = 20.0  # of the median campaign, where nothing shows the noise
_MOST_CONVERSIONS = 1e8  # keeps a claim that never varies from being exact


def add_reports(
    pool: pd.DataFrame | None, reports: pd.DataFrame | None, week: int, recency: Recency
) -> pd.DataFrame | None:
    """Adds one week's reports to the pool.

    Args:
        pool: That of the week before, if there is one.
        reports: A row per campaign and period: `campaign_id`, `spend`, `attributed` and
            `conversions`, which is NaN where it is unknown. It may have its part of `running_days`.
        week: The number of the week.
        recency: How much older reports count.

    Returns:
        A row per campaign, and under a window per week too. None if nothing is left.
    """
    blocks = [] if pool is None else [pool]
    if reports is not None:
        blocks.append(_sums(reports).assign(week=week))
    if not blocks:
        return None
    pool = pd.concat(blocks, ignore_index=True)
    if recency.window is None:
        pool = _merge_weeks(pool, recency)
    pool = pool[recency.keeps(week - pool["week"])]
    return pool if len(pool) else None


def read_claims(pool: pd.DataFrame, recency: Recency) -> pd.DataFrame:
    """Gives the claim of each campaign that has spent anything.

    Returns:
        By campaign id, its `spend` and `attributed` in all; its `claimed` return; the `value` of a
        conversion, or NaN if none are counted; its `dispersion`, the variance of an attributed
        total over its mean; and its `exposure`, the spend in units at which the claim is as noisy
        as a count with a mean of `claimed` × `exposure`. `noise_is_guessed` if neither
        conversions nor periods show the dispersion; and its `running_days`.
    """
    sums = _merge_weeks(pool, recency).set_index("campaign_id")
    sums = sums[sums["recent_spend"] > 0]
    value = _conversion_value(sums)
    dispersion = (value * (1 + _value_variance(sums))).fillna(_dispersion_over_periods(sums))
    dispersion = np.maximum(dispersion, sums["attributed"].abs() / _MOST_CONVERSIONS)
    return sums[["spend", "attributed", "running_days"]].assign(
        noise_is_guessed=value.isna() & (sums["periods"] <= 1),
        claimed=sums["recent_attributed"] / sums["recent_spend"],
        value=value,
        dispersion=dispersion,
        exposure=sums["recent_spend"] ** 2 / sums["recent_spread"] / dispersion,
    )


def claim_variance(claims: pd.DataFrame) -> pd.Series:
    """The counting noise of each claimed return. A claim of nothing has that of one conversion."""
    return (claims["claimed"] * claims["exposure"]).clip(lower=1) / claims["exposure"] ** 2


def _sums(reports: pd.DataFrame) -> pd.DataFrame:
    spend = reports["spend"]
    attributed = reports["attributed"]
    conversions = reports["conversions"].where(reports["conversions"] > 0)
    terms = reports[["campaign_id", "spend", "attributed"]].assign(
        periods=(spend > 0).astype(float),
        spend_squares=spend**2,
        products=spend * attributed,
        attributed_squares=attributed**2,
        conversions=conversions,
        counted_value=attributed.where(conversions.notna()),
        value_squares=attributed**2 / conversions,
        counted_periods=conversions.notna().astype(float),
        recent_spend=spend,
        recent_attributed=attributed,
        recent_spread=spend,
        running_days=reports.get("running_days", 0.0),
    )
    return terms.groupby("campaign_id", as_index=False).sum()


def _merge_weeks(pool: pd.DataFrame, recency: Recency) -> pd.DataFrame:
    """Sums each campaign into its latest week, with older weeks weighted down."""
    latest = pool.groupby("campaign_id")["week"].transform("max")
    decay = recency.weight(latest - pool["week"])
    decayed = pool.assign(
        week=latest,
        recent_spend=pool["recent_spend"] * decay,
        recent_attributed=pool["recent_attributed"] * decay,
        recent_spread=pool["recent_spread"] * decay**2,
    )
    return decayed.groupby(["campaign_id", "week"], as_index=False).sum()


def _conversion_value(sums: pd.DataFrame) -> pd.Series:
    """What is attributed per conversion. A campaign with few takes after the others."""
    if not sums["counted_value"].sum() > 0:
        return pd.Series(np.nan, sums.index)
    usual = sums["counted_value"].sum() / sums["conversions"].sum()
    value = (sums["counted_value"].clip(lower=0) + _PRIOR_CONVERSIONS * usual) / (
        sums["conversions"] + _PRIOR_CONVERSIONS
    )
    is_uncounted = (sums["conversions"] == 0) & (sums["attributed"] > 0)
    return value.mask(is_uncounted)


def _value_variance(sums: pd.DataFrame) -> float:
    """The variance of a conversion's value over its campaign's mean value."""
    counted = sums[sums["counted_value"] > 0]
    if np.allclose(counted["counted_value"], counted["conversions"]):
        return 0.0
    mean = counted["counted_value"] / counted["conversions"]
    squares = (counted["value_squares"] / mean**2 - counted["conversions"]).clip(lower=0).sum()
    df = (counted["counted_periods"] - 1).sum()
    return float((squares + _PRIOR_PERIODS * _USUAL_VALUE_VARIANCE) / (df + _PRIOR_PERIODS))


def _dispersion_over_periods(sums: pd.DataFrame) -> pd.Series:
    """The dispersion that shows in how far periods stray from their campaign's return."""
    attributed = sums["attributed"]
    rate = attributed / sums["spend"]
    squares = (
        sums["attributed_squares"] - 2 * rate * sums["products"] + rate**2 * sums["spend_squares"]
    )
    expected = rate * (sums["spend"] - sums["spend_squares"] / sums["spend"])
    own = (squares.clip(lower=0) / expected).where((sums["periods"] > 1) & (expected > 0))
    if own.isna().all():
        median = attributed[attributed > 0].median()
        return pd.Series(median / _USUAL_CONVERSIONS if median > 0 else 1.0, sums.index)
    usual = max(own.median(), attributed.max() / _MOST_CONVERSIONS)
    df = np.minimum(sums["periods"] - 1, attributed / usual).where(own.notna(), 0.0)
    return (df * own.fillna(0.0) + _PRIOR_PERIODS * usual) / (df + _PRIOR_PERIODS)
