"""The work of the stage `fuse` where there are studies with a spend, and no `[platform]`."""

import numpy as np
import pandas as pd

from liftloop.methods import fusion
from liftloop.methods.fusion.inputs import as_evidence
from liftloop.methods.fusion.joint import effect_covariance
from liftloop.methods.fusion.portfolio import Increments
from liftloop.methods.fusion.returns import scaled
from liftloop.methods.platforms.comparison import set_repeats_aside, staleness_at
from liftloop.schemas.columns import covariate_columns
from liftloop.schemas.config.platform import kind_by_name
from liftloop.tasks.effects.fusion_inputs import update_campaign_list
from liftloop.tasks.effects.portfolio import write_portfolio
from liftloop.tasks.effects.study_list import update_studies
from liftloop.tasks.effects.study_results import (
    own_studies,
    publish_returns,
    publish_studies,
    write_inputs,
)
from liftloop.tasks.engine.stage import StageContext


def fuse_studies_alone(ctx: StageContext) -> None:
    """Takes each subject for a campaign, and its studies' total over their spend for its return."""
    listed = update_campaign_list(ctx)
    studies = update_studies(ctx)
    if studies.empty:
        return
    assert ctx.config.estimates is not None
    latest = studies.groupby("subject")["week"].transform("max")
    studies = studies.assign(
        campaign_id=studies["subject"],
        campaigns=1,
        spend=studies["stated_spend"],
        claim=np.nan,
        counts_conversions=kind_by_name(ctx.config.estimates.experiment or "") == "count",
        staleness=staleness_at(latest - studies["week"], ctx.recency),
        status="ok",
        detail="it is taken as it stands",
    )
    studies = set_repeats_aside(studies, studies.reset_index())
    publish_studies(ctx, studies, studies.reset_index())

    used = studies[studies["status"] == "ok"]
    described = listed.combine_first(_describe(used)).sort_index()
    tested = own_studies(used)
    inputs = write_inputs(ctx, described, tested[:0], tested)
    fused = fusion.fuse(as_evidence(inputs, None, ctx.config.fusion.knots))
    effects = fused.to_pandas()
    ctx.publish("effects", effects.assign(method="fused"))

    spend = inputs["campaign_id"].map(used.groupby("subject")["spend"].sum())
    totals = scaled(effects, spend)
    measures = {"incremental_total": totals, "return_on_ad_spend": effects.loc[totals.index]}
    ids = inputs["campaign_id"][totals.index]
    publish_returns(ctx, {name: rows.set_axis(ids) for name, rows in measures.items()})
    increments = Increments(
        totals=totals.reindex(inputs.index).assign(status=effects["status"]),
        exposed=np.full(len(inputs), np.nan),
        spend=spend.to_numpy(),
        covariance=effect_covariance(fused),
    )
    write_portfolio(ctx, inputs, increments, claims=pd.Series(np.nan, inputs.index))


def _describe(studies: pd.DataFrame) -> pd.DataFrame:
    """By subject, the attributes and weekly `spend` of its latest study, and that of them all."""
    weeks = ((studies["end"] - studies["start"]).dt.days + 1) / 7
    rows = studies[covariate_columns(studies.columns)].assign(spend=studies["spend"] / weeks)
    subjects = studies["subject"]
    usual = studies["spend"].groupby(subjects).sum() / weeks.groupby(subjects).sum()
    return rows.groupby(subjects).last().assign(usual_spend=usual)
