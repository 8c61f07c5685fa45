"""Pool the campaign-level results of `[estimates]` over rounds."""

import numpy as np
import pandas as pd

from liftloop.methods.fusion.effects import effects_frame
from liftloop.methods.fusion.scale import in_percent
from liftloop.methods.fusion.studies import add_studies, read_studies
from liftloop.schemas.columns import covariate_columns
from liftloop.schemas.rounds import week_number
from liftloop.tasks.engine.stage import StageContext, needs, stage

_METHOD_OF_SIDE = {"observational": "observational", "experiment": "difference"}


@stage("estimates", version=1, skip=needs("estimates"))
def estimates(ctx: StageContext) -> None:
    """Adds the round's results to the pool, and publishes those that no unit-level source gives."""
    source = ctx.config.estimates
    assert source is not None
    if source.in_totals:
        return  # `fuse` keeps these one by one
    recency = ctx.recency
    rows = ctx.read("estimate_rows")
    attributes = _latest_attributes(ctx.previous("estimate_attributes"), rows)
    if attributes is None:
        return
    ctx.write("estimate_attributes", attributes)

    week = week_number(ctx.round_id)
    earlier_pool = ctx.previous("estimate_pools")
    pool = add_studies(earlier_pool, rows, week, recency, cumulative=source.cumulative)
    if pool.empty:
        return
    ctx.write("estimate_pools", pool)
    pooled = read_studies(pool, recency)
    ctx.write("estimate_evidence", pooled)

    effects = _unpublished_effects(ctx, pooled)
    ctx.write("effects", in_percent(effects) if source.in_percent else effects)


def _latest_attributes(
    earlier: pd.DataFrame | None, rows: pd.DataFrame | None
) -> pd.DataFrame | None:
    """Each campaign's last known value of each attribute, or None before any result.

    A campaign keeps its attributes, and its place in the project, after its results have left the
    window.
    """
    frames = [frame for frame in (earlier, rows) if frame is not None]
    if not frames:
        return None
    oldest_first = pd.concat(
        [frame.sort_values("date") if "date" in frame else frame for frame in frames]
    )
    columns = ["campaign_id", *covariate_columns(oldest_first.columns)]
    return oldest_first[columns].groupby("campaign_id", as_index=False).last()


def _unpublished_effects(ctx: StageContext, pooled: pd.DataFrame) -> pd.DataFrame:
    """The pooled results as rows of `effects`, less those that earlier stages have published."""
    se = np.sqrt(pooled["variance"])
    effects = effects_frame(pooled["campaign_id"], pooled["estimate"], se, "ok")
    effects["method"] = pooled["side"].map(_METHOD_OF_SIDE)
    key = ["campaign_id", "method"]
    published = ctx.read("effects", key)
    if published is None:
        return effects
    is_published = pd.MultiIndex.from_frame(effects[key]).isin(pd.MultiIndex.from_frame(published))
    return effects[~is_published]
