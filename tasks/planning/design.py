"""Learn a stratification tree for each planned test."""

import math
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Literal, NamedTuple

import pandas as pd

from liftloop.errors import ConfigError, ParameterError, did_you_mean
from liftloop.methods.power.sizing import errors_needed
from liftloop.methods.trees import Tree, fit_tree
from liftloop.methods.trees.fit import MIN_TEST_UNITS, share_bounds, tree_without_pilot
from liftloop.schemas.columns import covariates_of
from liftloop.schemas.config.design import DesignSettings
from liftloop.schemas.config.root import Config, effects_in_percent, effects_per_spend
from liftloop.tasks.engine.stage import StageContext, stage

# Whose past experiments a tree is learnt from.
PilotSource = Literal["own", "others", "none"]

_MIN_ROWS_PER_ARM = 25  # with fewer, other campaigns' experiments are the better guide
_MAX_POOLED_ROWS = 50_000
_POWER = 0.8  # of the detectable effect
_ALPHA = 0.05
_MAX_LOG_LIFT = 100  # keeps the detectable lift in percent from overflowing


class _JobKey(NamedTuple):
    """Which tree a test gets. Like tests without a pilot of their own share a tree."""

    own_campaign: str | None
    units: int
    holdout: float | None


@dataclass(frozen=True)
class _Job:
    """One tree to learn, for a test of `units` units. A `holdout` is the most to hold out."""

    source: PilotSource
    pilot: pd.DataFrame | None
    units: int
    seed: int
    holdout: float | None = None


class _DesignRow(NamedTuple):
    """A row of the table `designs`."""

    campaign_id: str
    units: int
    detectable_effect: float
    holdout_share: float
    pilot: PilotSource
    pilot_rows: int
    depth: int
    strata: int
    variance_saved: float


class _TreeRow(NamedTuple):
    """A row of the output `trees`."""

    campaign_id: str
    json: str
    stratum_sql: str
    treated_share_sql: str


def _skip(config: Config) -> str | None:
    return "studies have no units" if effects_per_spend(config) else None


@stage("design", version=2, skip=_skip, frozen=True)
def design(ctx: StageContext) -> None:
    """Learns a tree for each planned test, and writes `designs`, `strata` and `trees`.

    A tree comes from its campaign's past experiments, else from all campaigns', else from none.
    Tests that are randomised by cluster get their row of `designs` and no tree.
    """
    settings = ctx.config.design
    experiments = ctx.config.experiments
    _require_known_subgroups(settings, experiments.covariates if experiments else [])
    plans = ctx.read("plans")
    if plans is None or plans.empty:
        return
    job_keys, jobs = _plan_jobs(ctx, plans.sort_values("rank"))
    trees = dict(zip(jobs, ctx.map(partial(_learn, settings), jobs.values()), strict=True))

    planned_variances = _planned_variances(ctx)
    in_percent = effects_in_percent(ctx.config)
    design_rows = []
    strata_tables = []
    tree_rows = []
    for campaign, key in job_keys.items():
        tree = trees[key]
        job = jobs[key]
        strata = _strata_table(campaign, tree, job)
        strata_tables.append(strata)
        design_rows.append(
            _design_row(campaign, tree, strata, job, planned_variances.get(campaign), in_percent)
        )
        tree_rows.append(
            _TreeRow(
                campaign_id=campaign,
                json=tree.to_json(),
                stratum_sql=tree.to_sql("stratum"),
                treated_share_sql=tree.to_sql("treated_share"),
            )
        )
    ctx.write("designs", pd.DataFrame(design_rows))
    if experiments is None or experiments.cluster is None:
        ctx.write("strata", pd.concat(strata_tables))
        ctx.write("trees", pd.DataFrame(tree_rows))


def _require_known_subgroups(settings: DesignSettings, covariates: list[str]) -> None:
    for name in settings.subgroups:
        if name not in covariates:
            raise ConfigError(
                f"[design] subgroups names {name!r}, which is not among the covariates of "
                f"[experiments].{did_you_mean(name, covariates)}"
            )


def _plan_jobs(
    ctx: StageContext, plans: pd.DataFrame
) -> tuple[dict[str, _JobKey], dict[_JobKey, _Job]]:
    """Chooses each test's pilot. Returns the key of each campaign's job, and the distinct jobs."""
    sample = ctx.read("pilot_rows")
    pooled_pilot = cache(partial(_pooled_pilot, sample))  # drawn once, and only if needed
    job_keys = {}
    jobs = {}
    for plan in plans.to_dict("records"):
        campaign, units = plan["campaign_id"], int(plan["units"])
        holdout = plan["holdout"] if pd.notna(plan.get("holdout")) else None
        own_pilot = None if sample is None else sample[sample["campaign_id"] == campaign]
        if _is_large_enough(own_pilot):
            job = _Job(source="own", pilot=own_pilot, units=units, seed=ctx.seed(campaign))
        elif _is_large_enough(pooled_pilot()):
            job = _Job(source="others", pilot=pooled_pilot(), units=units, seed=ctx.seed())
        else:
            job = _Job(source="none", pilot=None, units=units, seed=0)
        own_campaign = campaign if job.source == "own" else None
        key = _JobKey(own_campaign=own_campaign, units=units, holdout=holdout)
        job_keys[campaign] = key
        jobs[key] = replace(job, holdout=holdout)
    return job_keys, jobs


def _pooled_pilot(sample: pd.DataFrame | None) -> pd.DataFrame | None:
    """A bounded sample of all campaigns' rows: those with the lowest random keys."""
    return None if sample is None else sample.nsmallest(_MAX_POOLED_ROWS, "key")


def _is_large_enough(pilot: pd.DataFrame | None) -> bool:
    if pilot is None:
        return False
    treated = pilot["treated"]
    return bool(min(treated.sum(), (~treated).sum()) >= _MIN_ROWS_PER_ARM)


def _learn(settings: DesignSettings, job: _Job) -> Tree:
    max_holdout = job.holdout or settings.max_holdout
    try:
        if job.pilot is None:
            bounds = share_bounds(settings.min_share, max_holdout)
            return tree_without_pilot(settings.subgroups, bounds.most_even)
        return fit_tree(
            covariates_of(job.pilot),
            job.pilot["outcome"],
            job.pilot["treated"],
            probability=job.pilot["probability"],
            tests=job.pilot["campaign_id"] if job.source == "others" else None,
            units=max(job.units, MIN_TEST_UNITS),
            depth=settings.depth,
            strata=settings.strata,
            subgroups=settings.subgroups,
            min_share=settings.min_share,
            max_holdout=max_holdout,
            seed=job.seed,
        )
    except ParameterError as error:
        raise ConfigError(f"[design] cannot be used: {error}") from None


def _planned_variances(ctx: StageContext) -> dict[str, float]:
    """By campaign, the variance times the units that the plan assumed for an even split."""
    planned = ctx.read("planned_variance")
    if planned is None:
        return {}
    return dict(zip(planned["campaign_id"], planned["unit_variance"], strict=True))


def _strata_table(campaign: str, tree: Tree, job: _Job) -> pd.DataFrame:
    """A campaign's rows of the table `strata`."""
    strata = tree.to_pandas().assign(campaign_id=campaign).astype({"stratum": "str"})
    return strata.assign(pilot_share=math.nan) if job.pilot is None else strata


def _design_row(
    campaign: str,
    tree: Tree,
    strata: pd.DataFrame,
    job: _Job,
    planned_variance: float | None,
    in_percent: bool,
) -> _DesignRow:
    """Summarises a design. Without a pilot, its precision is the one that the plan assumed."""
    if job.pilot is None:
        treated_share = float(strata["treated_share"].iloc[0])
        efficiency_against_even_split = 4 * treated_share * (1 - treated_share)
        variance = (planned_variance or math.nan) / efficiency_against_even_split
    else:
        treated_share = float(strata["treated_share"] @ strata["pilot_share"])
        variance = tree.variance or math.nan
    detectable_effect = errors_needed(_POWER, _ALPHA) * math.sqrt(variance / max(job.units, 1))
    if in_percent and job.pilot is None:  # the plan's variance is then that of log(1 + lift)
        detectable_effect = 100 * math.expm1(min(detectable_effect, _MAX_LOG_LIFT))
    return _DesignRow(
        campaign_id=campaign,
        units=job.units,
        detectable_effect=detectable_effect,
        holdout_share=round(1 - treated_share, 4),
        pilot=job.source,
        pilot_rows=0 if job.pilot is None else len(job.pilot),
        depth=tree.depth,
        strata=len(strata),
        variance_saved=round(1 - variance / (tree.unstratified_variance or math.nan), 4),
    )
