"""Sums of campaigns' increments, with intervals that allow for the errors that they share."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from liftloop.methods.arrays import Codes, Floats, ratio
from liftloop.methods.fusion.joint import EffectCovariance

# A sum is `ok` while campaigns with a status have less than this share of its exposed units, of
# its spend and of its increments.
MAX_DOUBTFUL_SHARE = 0.05


@dataclass(frozen=True, eq=False)
class Increments:
    """What each campaign added in all. Every field has a row per campaign, in one order.

    Attributes:
        totals: `estimate`, `ci_low`, `ci_high` and `status`. The numbers are NaN where unknown.
        exposed: The exposed units and weeks that a total covers; NaN where unknown.
        spend: The spend over those weeks; NaN where unknown.
        covariance: That of the effects behind the totals. Only its correlations are used.
    """

    totals: pd.DataFrame
    exposed: Floats
    spend: Floats
    covariance: EffectCovariance


def sum_by_segment(increments: Increments, segment: pd.Series) -> pd.DataFrame:
    """Adds up the increments of each segment, and divides them by its spend.

    Args:
        increments: The campaigns.
        segment: Each campaign's segment. One with a missing value is in none.

    Returns:
        A row for each segment and `measure` that has a number: `segment`, `measure`, `estimate`,
        `ci_low`, `ci_high`, the number of `campaigns` in the sum, and `status`.
    """
    sums = []
    returns = []
    for name, rows in segment.groupby(segment).indices.items():
        if total := _sum(increments, rows):
            sums.append({"segment": name, "measure": "incremental_total", **total})
        if paid_back := _return_on_spend(increments, rows):
            returns.append({"segment": name, "measure": "return_on_ad_spend", **paid_back})
    return pd.DataFrame(sums + returns)


def _return_on_spend(increments: Increments, rows: Codes) -> dict[str, float | str] | None:
    """The sum of the campaigns whose spend is known, per unit of that spend."""
    rows = rows[np.isfinite(increments.spend[rows])]
    total = _sum(increments, rows)
    spend = increments.spend[_with_total(increments, rows)].sum()
    if total is None or spend <= 0:
        return None
    numbers = ("estimate", "ci_low", "ci_high")
    return {**total, **{name: float(total[name]) / spend for name in numbers}}


def _sum(increments: Increments, rows: Codes) -> dict[str, float | str] | None:
    """The sum over those of the campaigns at `rows` that have a total, or None if none has.

    The margins below and above are added up apart, so that lopsided intervals stay lopsided.
    """
    summed = _with_total(increments, rows)
    if not len(summed):
        return None
    totals = increments.totals.iloc[summed]
    estimate = totals["estimate"].to_numpy()
    common = common_correlation(increments.covariance, summed)
    return {
        "estimate": estimate.sum(),
        "ci_low": estimate.sum() - joint_margin(estimate - totals["ci_low"].to_numpy(), common),
        "ci_high": estimate.sum() + joint_margin(totals["ci_high"].to_numpy() - estimate, common),
        "campaigns": len(summed),
        "status": status_of_sum(
            increments.totals.iloc[rows], increments.exposed[rows], increments.spend[rows]
        ),
    }


def _with_total(increments: Increments, rows: Codes) -> Codes:
    return rows[np.isfinite(increments.totals["estimate"].to_numpy()[rows])]


def common_correlation(covariance: EffectCovariance, rows: Codes) -> Floats:
    """Loadings R such that RRᵀ holds the correlations between these campaigns' errors."""
    loadings = np.nan_to_num(covariance.loadings[rows])
    variance = covariance.own[rows] + np.square(loadings).sum(axis=1)
    return ratio(loadings, np.sqrt(variance)[:, None], 0.0)


def joint_margin(margins: Floats, common: Floats) -> float:
    """The margin of a sum, from those of its terms and their common correlation."""
    own_share = 1 - np.square(common).sum(axis=1)
    return float(np.sqrt(np.square(margins) @ own_share + np.square(margins @ common).sum()))


def status_of_sum(totals: pd.DataFrame, exposed: Floats, spend: Floats) -> str:
    """`ok` if the campaigns with a status hardly matter, and else the status that matters most."""
    status = totals["status"].where(totals["estimate"].notna() | (totals["status"] != "ok"))
    sizes = pd.DataFrame(
        {
            "exposed": exposed,
            "spend": spend,
            "increment": totals["estimate"].abs().to_numpy(),
        }
    )
    shares = (sizes / sizes.sum()).groupby(status.fillna("no_evidence").to_numpy()).sum()
    doubtful = shares.drop(index="ok", errors="ignore")
    if doubtful.empty or doubtful.sum().max() < MAX_DOUBTFUL_SHARE:
        return "ok"
    return str(doubtful.max(axis=1).idxmax())
