"""Cross-fit the propensity and outcome models of this round's logs and experiments."""

from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from scipy import sparse
from threadpoolctl import threadpool_limits

from liftloop.methods.nuisance import assign_folds, cross_fit
from liftloop.methods.nuisance.rows import Rows, Source
from liftloop.methods.observational.pooled import mark_overlap
from liftloop.methods.observational.rounds import fit_round
from liftloop.methods.observational.scoring import Settings
from liftloop.methods.pooling import hash_units
from liftloop.schemas.config import Config
from liftloop.schemas.config.models import Models
from liftloop.schemas.manifest import Artifact
from liftloop.tasks.effects.estimand import estimand_of
from liftloop.tasks.engine.stage import StageContext, stage
from liftloop.warehouse.store import Store

TRAINING_UNITS = 100_000


def _skip(config: Config) -> str | None:
    return (
        "no [observations] or [experiments]"
        if config.observations is None and config.experiments is None
        else None
    )


@stage("nuisance", version=3, skip=_skip)
def nuisance(ctx: StageContext) -> None:
    """Predicts every experiment row out of fold, and reduces the logs to fit quality and scores for each campaign.

    Predictions for the logs would take units times campaigns to store, so they are summed as they are made.
    """
    # Threads within a matrix product change its last digits, so work is shared out by part only.
    with threadpool_limits(1, "blas"):
        if parts := ctx.parts("experiment_rows"):
            predict = partial(_predict_part, ctx.store, ctx.config.models, ctx.config.project.seed)
            ctx.write_parts("experiment_predictions", ctx.map(predict, parts))
        _fit_logs(ctx)


def _fit_logs(ctx: StageContext) -> None:
    models, seed = ctx.config.models, ctx.config.project.seed
    parts, listed = ctx.parts("observation_rows"), ctx.read("exposure_campaigns")
    if not parts or listed is None or listed.empty:
        return
    campaigns = listed["campaign_id"].tolist()
    load = partial(_load_rows, ctx.store, len(campaigns), models.folds, seed)
    small = len(parts) == 1 and models.learner == "linear"
    source = Source.in_memory([load(parts[0], True)]) if small else Source(parts, load, ctx.map)
    settings = Settings(
        estimand_of(ctx.config), models.learner, models.learner, models.clip, TRAINING_UNITS, seed
    )
    fit = fit_round(source, campaigns, models.folds, settings, progress=ctx.progress)

    quality = mark_overlap(fit.quality, models.max_unmatched)
    ctx.write("nuisance_fits", quality)
    ctx.write("checks", _overlap_checks(quality))
    if len(fit.scores):
        ctx.write("observation_scores", fit.scores)


def _covariates(table: pa.Table) -> pd.DataFrame:
    names = [name for name in table.column_names if name.startswith("x.")]
    return (
        table.select(names).to_pandas(split_blocks=True)
        if names
        else pd.DataFrame(index=range(len(table)))
    )


def _load_rows(
    store: Store, campaigns: int, folds: int, seed: int, part: Artifact, with_exposures: bool
) -> Rows:
    with pq.ParquetFile(store.checked_path(part)) as file:
        table = file.read(
            [name for name in file.schema_arrow.names if with_exposures or name != "exposures"]
        )
    exposures = sparse.csr_array((len(table), campaigns), dtype=bool)
    if with_exposures:
        lists = table["exposures"].combine_chunks()
        bounds = np.r_[0, pc.list_value_length(lists).fill_null(0).to_numpy().cumsum()].astype(
            np.int32
        )
        exposures = sparse.csr_array(
            (np.ones(bounds[-1], bool), lists.flatten().to_numpy(), bounds), exposures.shape
        )
    ids, outcome = table["unit_id"], table["outcome"].to_numpy()
    return Rows(
        _covariates(table), outcome, exposures, assign_folds(ids, folds, seed), hash_units(ids)
    )


def _predict_part(store: Store, models: Models, seed: int, part: Artifact) -> Artifact:
    """Each campaign's own models. Without covariates the predictions are NaN: there is nothing to adjust for."""
    table = store.get(part)
    ids = pc.coalesce(
        *(table[name] for name in ("cluster", "unit_id") if name in table.column_names)
    )
    fold, covariates = assign_folds(ids, models.folds, seed), _covariates(table)
    mu0, mu1 = np.full((2, len(table)), np.nan)
    if covariates.shape[1] and len(table):
        outcome, treated = table["outcome"].to_numpy(), table["treated"].to_numpy()
        given = (
            table["probability"].to_numpy()
            if "probability" in table.column_names
            else np.full(len(table), np.nan)
        )
        # Where chances differ, an arm's rows are weighted to stand for all of the experiment's units.
        weights = 1 / np.where(treated, given, 1 - given)
        ends = pc.run_end_encode(table["campaign_id"].combine_chunks()).run_ends.to_pylist()
        for rows in map(slice, [0, *ends], ends):
            own = (
                weights[rows]
                if np.isfinite(weights[rows]).all() and np.ptp(given[rows]) > 0
                else None
            )
            fit = cross_fit(
                covariates.iloc[rows],
                outcome[rows],
                treated[rows],
                folds=fold[rows],
                learner=models.learner,
                weights=own,
                seed=seed,
            )
            mu0[rows], mu1[rows] = fit.mu0, fit.mu1
    return store.put(pa.table({"fold": fold.astype(np.int8), "mu0": mu0, "mu1": mu1}))


def _overlap_checks(quality: pd.DataFrame) -> pd.DataFrame:
    """A check for each campaign that anyone saw: one that is paused has no overlap to fail."""
    shown = quality[quality["exposed_units"] > 0]
    details = [
        f"{fit.exposed_units:,} of {fit.units:,} units were exposed"
        + (
            f", which cannot be compared ({fit.status})"
            if pd.isna(fit.clipped_share)
            else f"; {fit.clipped_units:,} propensities ({fit.clipped_share:.1%}) were clipped to "
            f"[{fit.clip_low:.4g}, {fit.clip_high:.6g}]; {fit.unmatched_share:.1%} have no counterpart; "
            f"the groups are worth {fit.effective_exposed:,.0f} exposed and "
            f"{fit.effective_unexposed:,.0f} unexposed units"
        )
        for fit in shown.itertuples()
    ]
    return shown[["campaign_id"]].assign(
        name="overlap", passed=shown["status"] == "ok", detail=details
    )
