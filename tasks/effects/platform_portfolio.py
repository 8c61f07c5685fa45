"""The table `portfolio` where there is a `[platform]`.

A study of a channel makes its sum surer than its campaigns, so sums come from the model itself.
"""

import numpy as np
import pandas as pd

from liftloop.methods.fusion.basis import as_labels, is_numeric
from liftloop.methods.fusion.portfolio import status_of_sum
from liftloop.methods.platforms.corrected import Corrected
from liftloop.schemas.columns import covariates_of
from liftloop.tasks.effects.portfolio import MAX_NUMERIC_SEGMENTS
from liftloop.tasks.engine.stage import StageContext


def write_platform_portfolio(
    ctx: StageContext, corrected: Corrected, attributes: pd.DataFrame, totals: pd.DataFrame
) -> None:
    """Publishes the sums over all campaigns, and over those that share an attribute's value.

    Args:
        ctx: The context of `fuse`.
        corrected: The fusion.
        attributes: Those of its campaigns.
        totals: Their incremental totals, with their statuses.
    """
    frames = [_sums(corrected, totals, pd.Series("all", totals.index)).assign(attribute=None)]
    for name, values in covariates_of(attributes).items():
        is_quantity = is_numeric(values) and values.nunique() > MAX_NUMERIC_SEGMENTS
        if values.notna().any() and not is_quantity:
            frames.append(_sums(corrected, totals, as_labels(values)).assign(attribute=name))
    ctx.publish("portfolio", pd.concat(frames))


def _sums(corrected: Corrected, totals: pd.DataFrame, segment: pd.Series) -> pd.DataFrame:
    members = pd.get_dummies(segment)
    spend = corrected.claims["spend"].to_numpy()
    weights = members.to_numpy() * spend[:, None]
    unknown = np.full(len(spend), np.nan)
    described = {
        "segment": members.columns,
        "campaigns": members.sum().to_numpy(),
        "status": [
            status_of_sum(totals[rows], unknown[rows], spend[rows]) for rows in members.to_numpy().T
        ],
    }
    described["campaigns_claimed"] = described["campaigns"]
    sums = corrected.sums(weights)
    sums["estimate_where_claimed"] = sums["estimate"]
    sums["claimed"] = corrected.claims["claimed"].to_numpy() @ weights
    claimed = corrected.expected.mean if len(corrected.studies) else corrected.claims["claimed"]
    divisors = {
        "incremental_total": np.ones(len(sums)),
        "return_on_ad_spend": weights.sum(axis=0),
        "incrementality_factor": np.asarray(claimed) @ weights,
    }
    rows = pd.concat(
        sums.div(divisor, axis=0).assign(measure=measure, **described)[divisor > 0]
        for measure, divisor in divisors.items()
    )
    return rows.assign(
        claimed=rows["claimed"].mask(rows["measure"] == "incrementality_factor", 1.0)
    )
