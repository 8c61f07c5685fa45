"""The `latent` stage: latent stratification of the experiments whose outcome is mostly zero."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from liftloop.methods.latent.rounds import (
    SpendHistory,
    SpendSummary,
    add_histograms,
    summarise,
    zero_heavy,
)
from liftloop.methods.pooling import Pool
from liftloop.methods.span_rows import is_live
from liftloop.schemas import catalog
from liftloop.schemas.config import Config
from liftloop.schemas.manifest import Artifact
from liftloop.tasks.engine.stage import StageContext, stage
from liftloop.tasks.experiments.readout_inputs import (
    DESIGN_COLUMNS,
    flag_unbalanced,
    mismatched_campaigns,
)
from liftloop.tasks.shared.inherited import inherited_statuses
from liftloop.tasks.shared.unit_rows import needs_units
from liftloop.warehouse.store import Store


class _FitJob(NamedTuple):
    history: SpendHistory
    rng: np.random.Generator


def _reason_to_skip(config: Config) -> str | None:
    if no_units := needs_units()(config):
        return no_units
    return None if config.readout.latent else "[readout] latent is false"


@stage("latent", version=5, skip=_reason_to_skip)
def latent(ctx: StageContext) -> None:
    """Adds the round's rows to the histograms, and refits the campaigns whose evidence changed."""
    summarise_part = partial(_summarise_part, ctx.store, mismatched_campaigns(ctx))
    summaries = list(ctx.map(summarise_part, ctx.parts("experiment_rows")))
    earlier_pool = Pool.from_frame(ctx.previous("latent_pool"), ctx.recency)
    batches = [batch for summary in summaries for batch in summary.batches]
    pool = earlier_pool.add(ctx.round_id, *batches)
    if not pool.campaigns:
        return
    histograms = add_histograms(
        earlier=ctx.previous("latent_histograms"),
        new=[summary.histograms for summary in summaries],
        round_id=ctx.round_id,
        recency=ctx.recency,
    )
    ctx.write("latent_pool", pool.to_frame())
    ctx.write("latent_histograms", histograms)

    fits = _current_fits(ctx, histograms, pool, _unchanged_campaigns(earlier_pool, pool))
    fits = flag_unbalanced(ctx, fits)
    inherited = fits["campaign_id"].map(inherited_statuses(ctx))
    fits["status"] = fits["status"].mask(inherited.notna() & (fits["status"] == "ok"), inherited)
    ctx.publish("latent_fits", fits)
    ctx.publish("effects", fits.assign(method="latent"))


def _summarise_part(store: Store, mismatched: frozenset[str], part: Artifact) -> SpendSummary:
    table = store.get(part)
    columns = [name for name in (*DESIGN_COLUMNS, "weeks") if name in table.column_names]
    rows = table.select(columns).to_pandas()
    return summarise(rows[is_live(rows)], mismatched)


def _unchanged_campaigns(earlier_pool: Pool, pool: Pool) -> pd.Series:
    """The campaigns that neither gained nor lost a round, either of which counts as a look."""
    same_looks = pool.summary().merge(earlier_pool.summary(), on=["campaign_id", "looks"])
    return same_looks["campaign_id"]


def _current_fits(
    ctx: StageContext, histograms: pd.DataFrame, pool: Pool, unchanged: pd.Series
) -> pd.DataFrame:
    """The rows of `latent_fits`: the last round's for `unchanged` campaigns, and else new ones."""
    changed = sorted(set(pool.campaigns) - set(unchanged))
    jobs = [
        _FitJob(history=history, rng=ctx.rng(history.campaign))
        for history in zero_heavy(histograms, pool, changed)
    ]
    rows = list(ctx.map(partial(_fit_row, ctx.config.readout.ios_draws), jobs))
    earlier_fits = ctx.previous("latent_fits")
    if earlier_fits is not None:
        rows += earlier_fits[earlier_fits["campaign_id"].isin(unchanged)].to_dict("records")
    columns = list(catalog.tables()["latent_fits"].columns)
    return pd.DataFrame(rows, columns=columns).sort_values("campaign_id")


def _fit_row(ios_draws: int, job: _FitJob) -> dict[str, Any]:
    """Fits one campaign. The table's columns are named as the fields of the fit and its model."""
    fit = job.history.fit(ios_draws, job.rng)
    failures = "; ".join(check.detail for check in fit.checks if not check.passed)
    row = {"campaign_id": job.history.campaign, "detail": failures or None, **vars(fit)}
    if fit.model is not None:
        row.update(vars(fit.model))
    return row
