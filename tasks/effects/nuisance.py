"""Cross-fit the propensity and outcome models of this round's logs and experiments."""

from dataclasses import fields
from functools import partial
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from scipy import sparse
from threadpoolctl import threadpool_limits

from liftloop.methods.nuisance.crossfit import arm_weights, assign_folds, cross_fit
from liftloop.methods.nuisance.rows import PartitionedLogs, Rows
from liftloop.methods.observational.pooled import mark_overlap
from liftloop.methods.observational.rounds import fit_round
from liftloop.methods.observational.settings import AipwSettings
from liftloop.methods.unit_sketches import hash_units
from liftloop.schemas.checks import Check
from liftloop.schemas.columns import covariate_columns
from liftloop.schemas.config import Config
from liftloop.schemas.config.models import Models
from liftloop.schemas.manifest import Artifact
from liftloop.tasks.effects.estimand import estimand_of
from liftloop.tasks.effects.experiment_parts import campaign_slices
from liftloop.tasks.effects.log_parts import exposure_matrix, withheld_matrix
from liftloop.tasks.engine.stage import StageContext, stage
from liftloop.warehouse.store import Store

TRAINING_UNITS = 100_000  # boosting is fitted to about this many units of each arm, at most


class _LogPart(NamedTuple):
    """A part of the logs, and its rows that tests kept from campaigns if there are any."""

    rows: Artifact
    withheld: Artifact | None


def _reason_to_skip(config: Config) -> str | None:
    if config.observations is None and config.experiments is None:
        return "no [observations] or [experiments]"
    return None


@stage("nuisance", version=6, skip=_reason_to_skip)
def nuisance(ctx: StageContext) -> None:
    """Predicts every experiment row out of fold, and reduces the logs to a row for each campaign.

    That row holds the quality of the fit and the scores. Predictions for the logs would take units
    times campaigns to store, so they are summed as they are made.
    """
    # Threads within a matrix product change its last digits, so work is shared out by part only.
    with threadpool_limits(1, "blas"):
        _predict_experiments(ctx)
        _fit_logs(ctx)


def _predict_experiments(ctx: StageContext) -> None:
    parts = ctx.parts("experiment_rows")
    if parts:
        predict = partial(_predict_part, ctx.store, ctx.config.models, ctx.config.project.seed)
        ctx.write_parts("experiment_predictions", ctx.map(predict, parts))


def _predict_part(store: Store, models: Models, seed: int, part: Artifact) -> Artifact:
    """Stores the fold and the predictions of each experiment row, from its campaign's own models.

    Without covariates the predictions are NaN: there is nothing to adjust for.
    """
    table = store.get(part)
    # A cluster's units share a fold.
    id_columns = [table[name] for name in ("cluster", "unit_id") if name in table.column_names]
    fold = assign_folds(pc.coalesce(*id_columns), models.folds, seed)
    covariates = _covariates(table)
    mu0 = np.full(len(table), np.nan)
    mu1 = np.full(len(table), np.nan)
    if not covariates.empty:
        outcome = table["outcome"].to_numpy()
        treated = table["treated"].to_numpy()
        if "probability" in table.column_names:
            probability = table["probability"].to_numpy()
        else:
            probability = np.full(len(table), np.nan)
        for _, rows in campaign_slices(table):
            predictions = cross_fit(
                covariates.iloc[rows],
                outcome[rows],
                treated[rows],
                folds=fold[rows],
                learner=models.learner,
                weights=arm_weights(treated[rows], probability[rows]),
                seed=seed,
            )
            mu0[rows] = predictions.mu0
            mu1[rows] = predictions.mu1
    return store.put(pa.table({"fold": fold.astype(np.int8), "mu0": mu0, "mu1": mu1}))


def _covariates(table: pa.Table) -> pd.DataFrame:
    columns = covariate_columns(table.column_names)
    if not columns:
        return pd.DataFrame(index=range(len(table)))
    return table.select(columns).to_pandas(split_blocks=True)


def _fit_logs(ctx: StageContext) -> None:
    models = ctx.config.models
    seed = ctx.config.project.seed
    pairs = zip_longest(ctx.parts("observation_rows"), ctx.parts("withheld_rows"))
    parts = [_LogPart(rows, withheld) for rows, withheld in pairs]
    exposure_campaigns = ctx.read("exposure_campaigns")
    if not parts or exposure_campaigns is None or exposure_campaigns.empty:
        return
    campaigns = exposure_campaigns["campaign_id"].tolist()
    load = partial(_load_rows, ctx.store, len(campaigns), models.folds, seed)
    if len(parts) == 1 and models.learner == "linear":
        # There is no work to share out, so every pass can use one copy of the design matrix.
        logs = PartitionedLogs.in_memory([load(parts[0], with_exposures=True)])
    else:
        logs = PartitionedLogs(parts=parts, load=load, map=ctx.map)
    settings = AipwSettings(
        estimand=estimand_of(ctx.config),
        learner=models.learner,
        propensity_learner=models.learner,
        clip=models.clip,
        training_units=TRAINING_UNITS,
        seed=seed,
        both_estimands=True,
    )
    fit = fit_round(logs, campaigns, models.folds, settings, progress=ctx.progress)

    quality = mark_overlap(fit.quality, models.max_unmatched)
    ctx.write("nuisance_fits", quality)
    _write_overlap_checks(ctx, quality)
    if len(fit.scores):
        ctx.write("observation_scores", fit.scores)
        ctx.write("other_observation_scores", fit.other_scores)


def _load_rows(
    store: Store, campaign_count: int, folds: int, seed: int, part: _LogPart, with_exposures: bool
) -> Rows:
    """Reads one part of the logs. Without `with_exposures`, the exposures are left empty."""
    with pq.ParquetFile(store.checked_path(part.rows)) as file:
        columns = file.schema_arrow.names
        if not with_exposures:
            columns = [name for name in columns if name != "exposures"]
        table = file.read(columns)
    if with_exposures:
        exposures = exposure_matrix(table, campaign_count)
    else:
        exposures = sparse.csr_array((len(table), campaign_count), dtype=bool)
    withheld = None
    if part.withheld is not None:
        withheld = withheld_matrix(store.get(part.withheld), exposures.shape)
    return Rows(
        covariates=_covariates(table),
        outcome=table["outcome"].to_numpy(),
        exposures=exposures,
        fold=assign_folds(table["unit_id"], folds, seed),
        hashes=hash_units(table["unit_id"]),
        withheld=withheld,
    )


def _write_overlap_checks(ctx: StageContext, quality: pd.DataFrame) -> None:
    """Writes a check for each campaign that anyone saw. A paused one has no overlap to fail."""
    shown = quality[quality["exposed_units"] > 0]
    if shown.empty:
        # The stage's outputs include `checks` whenever there are logs, even with no rows.
        ctx.write("checks", pd.DataFrame(columns=[field.name for field in fields(Check)]))
        return
    ctx.write_checks(
        Check(fit.campaign_id, "overlap", passed=fit.status == "ok", detail=_describe_overlap(fit))
        for fit in shown.itertuples()
    )


def _describe_overlap(fit: Any) -> str:
    """Puts a row of `nuisance_fits` in words."""
    reach = f"{fit.exposed_units:,} of {fit.units:,} units were exposed"
    if pd.isna(fit.clipped_share):
        return f"{reach}, which cannot be compared ({fit.status})"
    return (
        f"{reach}; {fit.clipped_units:,} propensities ({fit.clipped_share:.1%}) were clipped to "
        f"[{fit.clip_low:.4g}, {fit.clip_high:.6g}]; "
        f"{fit.unmatched_share:.1%} have no counterpart; "
        f"the groups are worth {fit.effective_exposed:,.0f} exposed and "
        f"{fit.effective_unexposed:,.0f} unexposed units"
    )
