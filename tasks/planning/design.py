"""Learn a stratification tree for each planned test."""

import math
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import pandas as pd

from liftloop.errors import ConfigError, ParameterError, did_you_mean
from liftloop.methods.power.sizing import errors_needed
from liftloop.methods.trees import Tree, fit_tree
from liftloop.methods.trees.fit import share_bounds, tree_without_pilot
from liftloop.schemas.config.design import DesignSettings
from liftloop.tasks.engine.stage import StageContext, stage

_PILOT_PER_ARM = 25  # with fewer, other campaigns' experiments are the better guide
_POOLED_ROWS = 50_000


@dataclass(frozen=True)
class _Job:
    """One tree to learn. Tests of one size that borrow from other campaigns share it."""

    pilot: str
    rows: pd.DataFrame | None
    units: int
    seed: int


@stage("design", version=1, frozen=True)
def design(ctx: StageContext) -> None:
    """Each test's tree comes from its campaign's past experiments, else from all campaigns', else from none."""
    settings, experiments = ctx.config.design, ctx.config.experiments
    known = experiments.covariates if experiments else []
    for name in settings.subgroups:
        if name not in known:
            raise ConfigError(
                f"[design] subgroups names {name!r}, which is not among the covariates of [experiments]."
                f"{did_you_mean(name, known)}"
            )
    plans = ctx.read("plans")
    if plans is None or plans.empty:
        return
    plans = plans.sort_values("rank")
    sample = ctx.read("pilot_rows")
    pooled = cache(lambda: None if sample is None else sample.nsmallest(_POOLED_ROWS, "key"))
    jobs: dict[tuple[str | None, int], _Job] = {}
    chosen = {}
    for campaign, units in zip(plans["campaign_id"], map(int, plans["units"]), strict=True):
        own = None if sample is None else sample[sample["campaign_id"] == campaign]
        chosen[campaign] = key = campaign if _usable(own) else None, units
        if key[0] is not None:
            jobs[key] = _Job("own", own, units, ctx.seed(campaign))
        elif _usable(pooled()):
            jobs[key] = _Job("others", pooled(), units, ctx.seed())
        else:
            jobs[key] = _Job("none", None, units, 0)
    trees = dict(zip(jobs, ctx.map(partial(_learn, settings), jobs.values()), strict=True))

    planned = ctx.read("planned_variance")
    variances = (
        {}
        if planned is None
        else dict(zip(planned["campaign_id"], planned["unit_variance"], strict=True))
    )
    in_percent = ctx.config.estimates is not None and ctx.config.estimates.scale == "lift_percent"
    designs, strata, exports = [], [], []
    for campaign, key in chosen.items():
        tree, job = trees[key], jobs[key]
        table = tree.to_pandas().assign(campaign_id=campaign).astype({"stratum": "str"})
        designs.append(
            {
                "campaign_id": campaign,
                **_summary(tree, table, job, variances.get(campaign), in_percent),
            }
        )
        strata.append(table.assign(pilot_share=math.nan) if job.rows is None else table)
        exports.append((campaign, tree.to_json(), tree.to_sql(), tree.to_sql("treated_share")))
    ctx.write("designs", pd.DataFrame(designs))
    ctx.write("strata", pd.concat(strata))
    ctx.write(
        "trees",
        pd.DataFrame(exports, columns=["campaign_id", "json", "stratum_sql", "treated_share_sql"]),
    )


def _usable(rows: pd.DataFrame | None) -> bool:
    return (
        rows is not None and min(rows["treated"].sum(), (~rows["treated"]).sum()) >= _PILOT_PER_ARM
    )


def _learn(settings: DesignSettings, job: _Job) -> Tree:
    try:
        if job.rows is None:
            low_share, _ = share_bounds(settings.min_share, settings.max_holdout)
            return tree_without_pilot(settings.subgroups, max(low_share, 0.5))
        return fit_tree(
            job.rows.filter(regex=r"^x\.").rename(columns=lambda name: name[2:]),
            job.rows["outcome"],
            job.rows["treated"],
            probability=job.rows["probability"],
            tests=job.rows["campaign_id"] if job.pilot == "others" else None,
            units=max(job.units, 4),
            depth=settings.depth,
            strata=settings.strata,
            subgroups=settings.subgroups,
            min_share=settings.min_share,
            max_holdout=settings.max_holdout,
            seed=job.seed,
        )
    except ParameterError as error:
        raise ConfigError(f"[design] cannot be used: {error}") from None


def _summary(
    tree: Tree, strata: pd.DataFrame, job: _Job, planned: float | None, in_percent: bool
) -> dict[str, Any]:
    if job.rows is None:
        share = float(strata["treated_share"].iloc[0])
        variance = (planned or math.nan) / (4 * share * (1 - share))  # planned for an even split
    else:
        share, variance = (
            float(strata["treated_share"] @ strata["pilot_share"]),
            tree.variance or math.nan,
        )
    detectable = errors_needed(0.8, 0.05) * math.sqrt(variance / max(job.units, 1))
    return {
        "units": job.units,
        "detectable_effect": 100 * math.expm1(min(detectable, 100))
        if in_percent and job.rows is None
        else detectable,
        "holdout_share": round(1 - share, 4),
        "pilot": job.pilot,
        "pilot_rows": 0 if job.rows is None else len(job.rows),
        "depth": tree.depth,
        "strata": len(strata),
        "variance_saved": round(1 - variance / (tree.unstratified_variance or math.nan), 4),
    }
