"""Lets the planning of tests on units plan studies, which have none.

A week of a campaign's spend stands in for a notional number of units, its *audience*.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from liftloop.methods.fusion import Evidence, Fused

# Until a study shows otherwise, its variance is this many times that of the claim on its days.
_STUDY_OVER_CLAIM = 8.0


def as_fused(evidence: Evidence, returns: pd.DataFrame, weeks: pd.Series, audience: int) -> Fused:
    """The corrected returns, in the form that planning takes.

    Args:
        evidence: The claims and the campaigns' own studies.
        returns: `campaign_id`, `estimate`, `se`, and loadings on the common error.
        weeks: For each campaign of `evidence`, the weeks of spend behind its claim.
        audience: The notional units in a week.
    """
    returns = returns.set_index("campaign_id").reindex(evidence.campaigns)
    units = _STUDY_OVER_CLAIM * audience * weeks.to_numpy(float)
    return Fused(
        evidence=replace(evidence, observational_units=units),
        estimate=returns["estimate"].to_numpy(),
        se=returns["se"].to_numpy(),
        unexplained_bias=np.nan,
        scales_with_size=True,
        observational_feature=True,
        _model=None,
        _pooled=None,
        _shared=np.zeros((len(returns), 0)),
        _loadings=np.nan_to_num(returns.drop(columns=["estimate", "se"]).to_numpy()),
    )


def as_studies(picks: pd.DataFrame, audience: int) -> pd.DataFrame:
    """A plan's picks without units. A holdout becomes a share of all whom the campaign reaches."""
    return picks.assign(
        holdout=picks["holdout"] * picks["units"] / audience,
        units=pd.array([None] * len(picks), "Int64"),
        reason=picks["reason"].str.replace("campaigns' logs", "campaigns' claims"),
    )
