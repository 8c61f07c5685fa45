"""Writes what fusion takes from the experiments, and says what it measured.

`experiment_evidence` and `experiment_covariance` are per week of campaign. The logs compare exposed
with unexposed units, so they are also per exposed unit wherever `exposed` or `reach` allows.
"""

import numpy as np
import pandas as pd

from liftloop.methods.readout.pools import ReadoutPools
from liftloop.methods.readout.rounds import Key
from liftloop.schemas.config.experiments import Experiments
from liftloop.tasks.engine.stage import StageContext

# Fusion needs `df` to give an uncertain variance a t interval.
_KEPT = ["df", "units", "status", "last_round", "baseline", "rounds"]
_EXPOSURE_SERIES = 1  # of the estimand `exposed`


def write_evidence(
    ctx: StageContext,
    experiments: Experiments,
    pools: ReadoutPools,
    readouts: pd.DataFrame,
    first_rounds: pd.Series,
) -> None:
    """Stores the adjusted readouts of the main outcome, and their covariances.

    Args:
        ctx: The stage's context.
        experiments: The config of the source.
        pools: The pools of effects per row.
        readouts: The main outcome's, as `span_scale.per_week` gave them.
        first_rounds: By campaign, the first round whose rows count.
    """
    key = Key(experiments.outcome, "exposed" if experiments.exposed else "mean", "adjusted")
    adjusted = readouts[readouts["method"] == key.method].set_index("campaign_id")
    own = adjusted[adjusted["estimand"] == key.estimand]
    assigned = adjusted[adjusted["estimand"] == "mean"].reindex(own.index)

    stated_reach = own["reach"].where(own["reach"] > 0)
    per_exposed = own[["estimate", "se", "ci_low", "ci_high"]].div(stated_reach, axis=0)
    se = per_exposed.pop("se")
    is_per_exposed = bool(experiments.exposed or experiments.reach)
    evidence = own[_KEPT].assign(
        **per_exposed,
        status=own["status"].mask((own["status"] == "ok") & (own["reach"] == 0), "nobody_exposed"),
        variance=se**2,
        baseline_variance=own["baseline_se"] ** 2,
        exposed_units=own["unit_weeks"],
        per="exposed" if is_per_exposed else "assigned",
        reach=_reach(experiments, pools, key, own, assigned),
        weeks=assigned["weeks"],
        days=assigned["days"],
        first_round=first_rounds.reindex(own.index).astype("str"),
        control_mean=assigned["baseline"],
        control_mean_variance=assigned["baseline_se"] ** 2,
    )
    ctx.write("experiment_evidence", evidence.reset_index())

    pairs = pools.covariances(key, se.index[se.notna()].tolist())
    scale = se / own["row_se"]
    for side in ("campaign_a", "campaign_b"):
        pairs["covariance"] *= scale[pairs[side]].to_numpy()
    ctx.write("experiment_covariance", pairs)


def _reach(
    experiments: Experiments,
    pools: ReadoutPools,
    key: Key,
    own: pd.DataFrame,
    assigned: pd.DataFrame,
) -> pd.Series | float:
    """By campaign, the share of the treated's weeks in which they saw it; NaN if unknown."""
    if not experiments.exposed:
        return own["reach"] if experiments.reach else np.nan
    if experiments.has_spans:
        return own["dosed_weeks"] / assigned["dosed_weeks"]
    return pools.pools[key].summary(_EXPOSURE_SERIES).set_index("campaign_id")["estimate"]
