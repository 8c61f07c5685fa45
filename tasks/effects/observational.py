"""Pool the doubly robust estimates from the logs over all rounds so far."""

import pandas as pd

from liftloop.methods.observational.pooled import CONFOUNDING, read_pool
from liftloop.methods.observational.rounds import round_estimates
from liftloop.methods.pooling import Pool
from liftloop.tasks.engine.stage import StageContext, needs, stage

EVIDENCE = [
    "estimate",
    "variance",
    "df",
    "units",
    "last_round",
    "baseline",
    "baseline_variance",
    "exposed_units",
    "rounds",
]


@stage("observational", version=1, skip=needs("observations"))
def observational(ctx: StageContext) -> None:
    """Adds the round's scores to the pool. A campaign with no usable logs this round keeps its earlier estimate."""
    scores = ctx.read("observation_scores")
    pool = Pool.from_frame(ctx.previous("observational_pool"), ctx.recency)
    pool = pool.add(ctx.round_id, *([] if scores is None else [round_estimates(scores)]))
    if pool.campaigns:
        ctx.write("observational_pool", pool.to_frame())

    table = read_pool(pool, _reasons(ctx), ctx.config.models.max_unmatched)
    if table.empty:
        return
    effects = table[["campaign_id", "estimate", "se", "ci_low", "ci_high", "status"]]
    ctx.write("effects", effects.assign(method="observational"))
    ctx.write("confounding", table[["campaign_id", *CONFOUNDING, "status"]])
    ctx.write("observational_evidence", table[["campaign_id", *EVIDENCE, "status"]])


def _reasons(ctx: StageContext) -> pd.DataFrame:
    """The latest status of each campaign that is in this round's logs, or that has never had an estimate."""
    columns = ["campaign_id", "status"]
    earlier = ctx.previous("observational_evidence", [*columns, "rounds"])
    found = [
        None if earlier is None else earlier[earlier["rounds"] == 0],
        ctx.read("nuisance_fits", columns),
    ]
    frames = [frame[columns] for frame in found if frame is not None] or [
        pd.DataFrame(columns=columns)
    ]
    return pd.concat(frames).drop_duplicates("campaign_id", keep="last")
