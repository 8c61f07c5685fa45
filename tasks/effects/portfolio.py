"""The table `portfolio`, which the stage `fuse` publishes."""

import pandas as pd

from liftloop.methods.fusion.basis import is_numeric
from liftloop.methods.fusion.portfolio import Increments, sum_by_segment
from liftloop.schemas.columns import covariates_of
from liftloop.tasks.engine.stage import StageContext

MAX_NUMERIC_SEGMENTS = 10  # a number with more distinct values is a quantity, and not a label


def write_portfolio(
    ctx: StageContext, inputs: pd.DataFrame, increments: Increments, claims: pd.Series
) -> None:
    """Publishes the sums over all campaigns, and over those that share an attribute's value.

    Args:
        ctx: The context of `fuse`.
        inputs: The output `fusion_inputs`.
        increments: What each campaign added, row for row with `inputs`.
        claims: What its logs alone say that it added, in the same weeks; NaN where they do not.
    """
    everything = pd.Series("all", inputs.index)
    frames = [sums_with_claims(increments, claims, everything).assign(attribute=None)]
    for name, values in covariates_of(inputs).items():
        if is_numeric(values):
            if values.nunique() > MAX_NUMERIC_SEGMENTS:
                continue
            values = values.map("{:.12g}".format, na_action="ignore")
        frames.append(sums_with_claims(increments, claims, values).assign(attribute=name))
    ctx.publish("portfolio", pd.concat(frames))


def sums_with_claims(increments: Increments, claims: pd.Series, segment: pd.Series) -> pd.DataFrame:
    """Each segment's sums, with what the logs claim beside what the same campaigns added."""
    sums = sum_by_segment(increments, segment)
    if sums.empty:
        return sums
    campaigns = pd.DataFrame(
        {
            "claimed": claims,
            "estimate_where_claimed": increments.totals["estimate"],
            "campaigns_claimed": 1,
            "spend": increments.spend,
        }
    ).dropna(subset=["claimed", "estimate_where_claimed"])
    totals = campaigns.groupby(segment).sum()
    returns = campaigns.dropna(subset="spend").groupby(segment).sum().query("spend > 0")
    for name in ("claimed", "estimate_where_claimed"):
        returns[name] = returns[name] / returns["spend"]
    compared = pd.concat({"incremental_total": totals, "return_on_ad_spend": returns})
    sums = sums.join(compared.drop(columns="spend"), on=["measure", "segment"])
    return sums.assign(campaigns_claimed=sums["campaigns_claimed"].fillna(0).astype(int))
