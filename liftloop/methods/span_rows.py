"""Stored rows of tests that say what they cover: `weeks` of the campaign, counted for `days`.

A row of 0 weeks is *follow-up*: its purchases add to earlier weeks' effect. Others are *live*.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from liftloop.methods.arrays import Flags
from liftloop.schemas.columns import covariate_column, secondary_column

_PREDICTIONS = ("mu0", "mu1")


def is_live(rows: pd.DataFrame) -> Flags:
    """Marks the rows that are not follow-up. Without the column `weeks`, that is all."""
    if "weeks" not in rows:
        return np.ones(len(rows), bool)
    return np.asarray(rows["weeks"] > 0)


def with_days_predicted(rows: pd.DataFrame) -> pd.DataFrame:
    """Lets `adjusted` take out the noise that comes from rows of unequal length.

    The main outcome's predicted baseline is stretched to each row's days. Its predicted effect is
    not, as the effect is later divided by the weeks of the treated alone. For other outcomes the
    days become a covariate.
    """
    by_campaign = rows.groupby("campaign_id", sort=False)
    if (by_campaign["days"].min() == by_campaign["days"].max()).all():
        return rows
    mean_days = by_campaign["days"].transform("mean")
    controls = rows[["outcome", "days"]].mask(rows["treated"], axis=0)
    totals = controls.groupby(rows["campaign_id"]).transform("sum")
    average = mean_days * totals["outcome"] / totals["days"]
    mu0, mu1 = (rows[name].fillna(average) if name in rows else average for name in _PREDICTIONS)
    shift = mu0 * (rows["days"] / mean_days - 1)
    return rows.assign(
        mu0=mu0 + shift, mu1=mu1 + shift, **{covariate_column("(days)"): rows["days"]}
    )


def discounted(rows: pd.DataFrame, weights: Mapping[str, float]) -> pd.DataFrame:
    """Weighs down the outcomes of campaigns that have only follow-up, each by its weight.

    Under a half-life, they then count as much as the week that caused them, and no more.
    """
    if not weights:
        return rows
    has_live_rows = rows["weeks"].groupby(rows["campaign_id"]).transform("max") > 0
    weight = rows["campaign_id"].map(weights).astype(float).mask(has_live_rows).fillna(1.0)
    outcomes = [
        name
        for name in rows
        if name in ("outcome", *_PREDICTIONS) or name.startswith(secondary_column(""))
    ]
    return rows.assign(**{name: rows[name] * weight for name in outcomes})
