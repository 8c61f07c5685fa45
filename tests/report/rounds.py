"""Small tables of a round, made by hand."""

import numpy as np
import pandas as pd

from liftloop.report.tables import Subject

SPEND = 1000.0


def priced(returns, *, sign=1, margins=0.5, spend=SPEND):
    """Effects, returns and decisions, from each campaign's interval of return on spend.

    The intervals are given in the good direction, and stored with the outcome's own sign.
    """
    low, high = np.array(list(returns.values()), float).T
    gain = (low + high) / 2
    rows = pd.DataFrame({"campaign_id": list(returns), "status": "ok"})
    ends = np.sort([sign * low, sign * high], axis=0)
    own = rows.assign(estimate=sign * gain, ci_low=ends[0], ci_high=ends[1])
    earned = np.multiply(margins, gain)
    decisions = rows.assign(
        action=np.select([earned < 1, earned > 1 / 0.7], ["cut", "scale"], "keep"),
        chance_profitable=np.clip((high - 1 / np.asarray(margins)) / (high - low), 0, 1),
        expected_profit=spend * (earned - 1),
        ci_low=spend * (np.multiply(margins, low) - 1),
        ci_high=spend * (np.multiply(margins, high) - 1),
        spend=spend,
        suggested_spend=spend,
        reason="No test is worth its cost.",
    )
    return {
        "effects": own.assign(method="fused"),
        "returns": own.assign(measure="return_on_ad_spend"),
        "decisions": decisions,
        "margins": rows.assign(margin=margins),
    }


def portfolio(estimate, margin, **columns):
    """The total of three campaigns."""
    row = {
        "attribute": None,
        "segment": "all",
        "measure": "incremental_total",
        "estimate": estimate,
        "ci_low": estimate - margin,
        "ci_high": estimate + margin,
        "campaigns": 3,
        "status": "ok",
        "claimed": np.nan,
        "estimate_where_claimed": estimate,
        "campaigns_claimed": 3,
    }
    return pd.DataFrame([row | columns])


def market(campaigns, sign=1):
    """The frames and subject of a round with long names, skewed returns and one wild one."""
    rng = np.random.default_rng(0)
    centres = rng.gamma(2, 1.3, campaigns) - 0.5
    centres[100:101] = 900
    widths = rng.uniform(0.3, 2, campaigns)
    returns = {
        f"brand_search_autumn_sale_returning_customers_{number}": (centre - width, centre + width)
        for number, (centre, width) in enumerate(zip(centres, widths, strict=True))
    }
    spend = rng.lognormal(8, 1.3, campaigns)
    frames = priced(returns, sign=sign, spend=spend)
    total = sign * float(centres @ spend)
    frames["portfolio"] = portfolio(
        total, abs(total) / 4, claimed=2.4 * total, campaigns=campaigns, campaigns_claimed=campaigns
    )
    outcome = "revenue" if sign > 0 else "refunds"
    return frames, Subject("2026-W01", outcome, sign=sign, decides=True, margin=0.5)
