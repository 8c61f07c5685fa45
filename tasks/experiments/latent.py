"""Fit latent stratification to the experiments whose outcome is mostly zero."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from liftloop.methods.latent.rounds import Evidence, add_histograms, summarise, zero_heavy
from liftloop.methods.pooling import Pool, RoundEstimates
from liftloop.schemas import catalog
from liftloop.schemas.config import Config
from liftloop.schemas.manifest import Artifact
from liftloop.tasks.engine.stage import StageContext, needs, stage
from liftloop.tasks.experiments.balance import flag_unbalanced
from liftloop.tasks.experiments.readout import DESIGN_COLUMNS, mismatched_campaigns, publish
from liftloop.warehouse.store import Store


def _skip(config: Config) -> str | None:
    return needs("experiments")(config) or (
        None if config.readout.latent else "[readout] latent is false"
    )


@stage("latent", version=4, skip=_skip)
def latent(ctx: StageContext) -> None:
    """Adds the round's rows to the histograms, and refits the campaigns whose evidence changed."""
    window, half_life = ctx.config.evidence.window, ctx.config.evidence.half_life
    work = partial(_summarise_part, ctx.store, mismatched_campaigns(ctx))
    summaries = list(ctx.map(work, ctx.parts("experiment_rows")))
    before = Pool.from_frame(ctx.previous("latent_pool"), ctx.recency)
    pool = before.add(ctx.round_id, *(batch for _, batches in summaries for batch in batches))
    if not pool.campaigns:
        return
    new = [histogram for histogram, _ in summaries]
    histograms = add_histograms(
        ctx.previous("latent_histograms"), new, ctx.round_id, window, half_life
    )
    ctx.write("latent_pool", pool.to_frame())
    ctx.write("latent_histograms", histograms)

    unchanged = pool.summary().merge(before.summary(), on=["campaign_id", "looks"])["campaign_id"]
    changed = sorted(set(pool.campaigns) - set(unchanged))
    jobs = [
        (evidence, ctx.rng(evidence.campaign)) for evidence in zero_heavy(histograms, pool, changed)
    ]
    rows = list(ctx.map(partial(_fit, ctx.config.readout.ios_draws), jobs))
    if (previous := ctx.previous("latent_fits")) is not None:
        rows += previous[previous["campaign_id"].isin(unchanged)].to_dict("records")
    fits = pd.DataFrame(rows, columns=list(catalog.tables()["latent_fits"].columns)).sort_values(
        "campaign_id"
    )
    fits = flag_unbalanced(ctx, fits)
    publish(ctx, "latent_fits", fits)
    publish(ctx, "effects", fits.assign(method="latent"))


def _summarise_part(
    store: Store, mismatched: frozenset[str], part: Artifact
) -> tuple[pd.DataFrame, Sequence[RoundEstimates]]:
    table = store.get(part)
    return summarise(
        table.select([name for name in DESIGN_COLUMNS if name in table.column_names]).to_pandas(),
        mismatched,
    )


def _fit(ios_draws: int, job: tuple[Evidence, np.random.Generator]) -> dict[str, Any]:
    evidence, rng = job
    fit = evidence.fit(ios_draws, rng)
    detail = "; ".join(check.detail for check in fit.checks if not check.passed)
    return {
        "campaign_id": evidence.campaign,
        "detail": detail or None,
        **vars(fit),
        **(vars(fit.model) if fit.model else {}),
    }
