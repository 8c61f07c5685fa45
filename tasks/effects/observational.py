"""Pool the doubly robust estimates from the logs over all rounds so far."""

import numpy as np
import pandas as pd

from liftloop.methods.observational.pooled import read_pool
from liftloop.methods.observational.rounds import round_estimates
from liftloop.methods.pooling import Pool
from liftloop.schemas.rounds import week_number
from liftloop.tasks.effects.built_log_flags import flag_built_logs
from liftloop.tasks.effects.observational_weeks import follow_tests
from liftloop.tasks.engine.stage import StageContext, needs, stage
from liftloop.tasks.shared.faults import flag_faults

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


@stage("observational", version=3, skip=needs("observations"))
def observational(ctx: StageContext) -> None:
    """Adds the round's scores to the pools, and publishes the pooled effects.

    A campaign with no usable logs this round keeps its earlier estimate. The outputs whose names
    start with `other_` are of the estimand that `effects` does not have.
    """
    statuses = _latest_statuses(ctx)
    table = _pool_scores(ctx, "", statuses)
    other = _pool_scores(ctx, "other_", statuses)
    follow_tests(ctx)
    if table.empty:
        return
    ctx.publish("effects", table.assign(method="observational"))
    ctx.publish("confounding", table)
    evidence = table[_EVIDENCE_COLUMNS].assign(first_week=_first_weeks(ctx, table))
    ctx.write("observational_evidence", evidence)
    ctx.write("other_observational_evidence", other[_EVIDENCE_COLUMNS])


def _pool_scores(ctx: StageContext, prefix: str, statuses: pd.DataFrame) -> pd.DataFrame:
    """Adds one estimand's scores to its pool, and reads that."""
    scores = ctx.read(f"{prefix}observation_scores")
    pool = Pool.from_frame(ctx.previous(f"{prefix}observational_pool"), ctx.recency)
    if scores is None:
        pool = pool.add(ctx.round_id)  # the earlier rounds still age
    else:
        pool = pool.add(ctx.round_id, round_estimates(scores))
    if pool.campaigns:
        ctx.write(f"{prefix}observational_pool", pool.to_frame())
    table = read_pool(pool, statuses, ctx.config.models.max_unmatched)
    table = flag_built_logs(ctx, table, "order_unknown")
    table = flag_built_logs(ctx, table, "withheld_from_buyers")
    return flag_faults(ctx, table, "observations")


def _first_weeks(ctx: StageContext, table: pd.DataFrame) -> pd.Series:
    """The week of each campaign's first logs, or the window's first week if that is later."""
    week = week_number(ctx.round_id)
    first = pd.Series(float(week), table.index)
    earlier = ctx.previous("observational_evidence")
    if earlier is not None and "first_week" in earlier:
        first = table["campaign_id"].map(earlier.set_index("campaign_id")["first_week"])
    window_start = week - (ctx.recency.window or np.inf) + 1
    return first.fillna(week).clip(lower=window_start).where(table["rounds"] > 0)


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
