"""Pool the campaign-level results of `[estimates]` over rounds."""

import numpy as np
import pandas as pd

from liftloop.methods.fusion.evidence import effects_frame
from liftloop.methods.fusion.scale import in_percent
from liftloop.methods.fusion.studies import add_studies, read_studies
from liftloop.schemas.rounds import week_number
from liftloop.tasks.engine.stage import StageContext, needs, stage

_METHODS = {"observational": "observational", "experiment": "difference"}


@stage("estimates", version=1, skip=needs("estimates"))
def estimates(ctx: StageContext) -> None:
    """Adds the round's results to the pool, and publishes those that no unit-level source also gives."""
    source, evidence = ctx.config.estimates, ctx.config.evidence
    assert source is not None
    rows = ctx.read("estimate_rows")
    described = [
        frame for frame in (ctx.previous("estimate_attributes"), rows) if frame is not None
    ]
    if not described:
        return
    # A campaign keeps its attributes, and its place in the project, after its results have left the window.
    latest = pd.concat(
        [frame.sort_values("date") if "date" in frame else frame for frame in described]
    )
    columns = ["campaign_id", *(name for name in latest if name.startswith("x."))]
    ctx.write("estimate_attributes", latest[columns].groupby("campaign_id", as_index=False).last())

    pool = add_studies(
        ctx.previous("estimate_pools"),
        rows,
        week_number(ctx.round_id),
        cumulative=source.cumulative,
        window=evidence.window,
        half_life=evidence.half_life,
    )
    if pool.empty:
        return
    ctx.write("estimate_pools", pool)
    pooled = read_studies(pool, evidence.half_life)
    ctx.write("estimate_evidence", pooled)

    effects = effects_frame(
        pooled["campaign_id"], pooled["estimate"], np.sqrt(pooled["variance"]), "ok"
    )
    effects["method"] = pooled["side"].map(_METHODS)
    if (published := ctx.read("effects", ["campaign_id", "method"])) is not None:
        effects = effects[
            ~pd.MultiIndex.from_frame(effects[published.columns]).isin(
                pd.MultiIndex.from_frame(published)
            )
        ]
    ctx.write("effects", in_percent(effects) if source.scale == "lift_percent" else effects)
