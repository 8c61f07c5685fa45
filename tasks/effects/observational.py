"""Pool the doubly robust estimates from the logs over all rounds so far."""

import pandas as pd

from liftloop.methods.observational.pooled import read_pool
from liftloop.methods.observational.rounds import round_estimates
from liftloop.methods.pooling import Pool
from liftloop.tasks.engine.stage import StageContext, needs, stage

# What later stages read from `observational_evidence`.
_EVIDENCE_COLUMNS = [
    "campaign_id",
    "estimate",
    "variance",
    "df",
    "units",
    "last_round",
    "baseline",
    "baseline_variance",
    "exposed_units",
    "rounds",
    "status",
]


@stage("observational", version=1, skip=needs("observations"))
def observational(ctx: StageContext) -> None:
    """Adds the round's scores to the pool, and publishes the pooled effects.

    A campaign with no usable logs this round keeps its earlier estimate.
    """
    scores = ctx.read("observation_scores")
    pool = Pool.from_frame(ctx.previous("observational_pool"), ctx.recency)
    if scores is None:
        pool = pool.add(ctx.round_id)  # the earlier rounds still age
    else:
        pool = pool.add(ctx.round_id, round_estimates(scores))
    if pool.campaigns:
        ctx.write("observational_pool", pool.to_frame())

    table = read_pool(pool, _latest_statuses(ctx), ctx.config.models.max_unmatched)
    if table.empty:
        return
    ctx.publish("effects", table.assign(method="observational"))
    ctx.publish("confounding", table)
    ctx.write("observational_evidence", table[_EVIDENCE_COLUMNS])


def _latest_statuses(ctx: StageContext) -> pd.DataFrame:
    """The latest status of each campaign that is in this round's logs or has no estimate yet."""
    columns = ["campaign_id", "status"]
    statuses = []
    earlier = ctx.previous("observational_evidence", [*columns, "rounds"])
    if earlier is not None:
        statuses.append(earlier.loc[earlier["rounds"] == 0, columns])
    this_round = ctx.read("nuisance_fits", columns)
    if this_round is not None:
        statuses.append(this_round[columns])
    if not statuses:
        return pd.DataFrame(columns=columns)
    return pd.concat(statuses).drop_duplicates("campaign_id", keep="last")
