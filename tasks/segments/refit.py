"""Refits the campaigns whose sample or settings changed, and carries the others' results forward.

Beside its tables, a stage that refits writes two outputs for the next round: `<stage>_samples`,
with a part for each campaign, and `<stage>_sample_index`, with a row for each of those parts.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from liftloop.methods.recency import Recency
from liftloop.methods.seeds import derive_seed
from liftloop.methods.span_rows import weekly_rows
from liftloop.schemas import catalog
from liftloop.schemas.checks import Check
from liftloop.schemas.manifest import Artifact, digest
from liftloop.schemas.rounds import weeks_between
from liftloop.schemas.statuses import Status
from liftloop.tasks.engine.fanout import Mapper, map_in_threads
from liftloop.tasks.engine.stage import StageContext
from liftloop.tasks.segments.samples import PREDICTION_COLUMNS, candidate_rows, draw_sample
from liftloop.tasks.shared.inherited import inherited_statuses
from liftloop.warehouse.store import Store

Tables = dict[str, pd.DataFrame]
"""One campaign's rows of some published tables, by the tables' names."""


@dataclass(frozen=True)
class Refit:
    """What a stage fits to each campaign.

    Attributes:
        name: The stage's name. It names outputs and keys seeds.
        tables: The published tables that the stage writes.
        fit: Gives a sample's rows of the `tables`, from the sample and a seed.
        failure: Gives the rows that say, by a status, that there is no fit.
        settings: Whatever shapes `fit`. When it changes, every campaign is refitted.
        max_rows: The size of a campaign's sample.
        campaigns: The campaigns to fit, or None for all.
    """

    name: str
    tables: Sequence[str]
    fit: Callable[[pd.DataFrame, int], Tables]
    failure: Callable[[Status], Tables]
    settings: Any
    max_rows: int
    campaigns: Sequence[str] | None = None

    @property
    def samples_output(self) -> str:
        """The name of the output that holds the samples."""
        return f"{self.name}_samples"

    @property
    def index_output(self) -> str:
        """The name of the output that describes them."""
        return f"{self.name}_sample_index"

    def covers(self, campaign: str) -> bool:
        """Whether a campaign is among those to fit."""
        return self.campaigns is None or campaign in self.campaigns


class _IndexRow(NamedTuple):
    """A row of the index of samples. The fields' names are its stored columns."""

    campaign_id: str
    first_round: str
    last_round: str
    fitted_with: str  # a digest of the settings


class _StoredSample(NamedTuple):
    entry: _IndexRow
    part: Artifact


class _NewRows(NamedTuple):
    """A part of this round's test rows, and the nuisance stage's predictions for it."""

    rows: Artifact
    predictions: Artifact | None


class _CampaignFit(NamedTuple):
    sample: _StoredSample
    tables: Tables
    checks: list[Check]


@dataclass(frozen=True)
class _RefitJob:
    """All that a worker needs to refit a campaign."""

    refit: Refit
    store: Store
    round_id: str
    project_seed: int
    recency: Recency
    evidence_settings: dict[str, Any]
    inherited_statuses: dict[str, Status]
    earlier_samples: dict[str, _StoredSample]

    def settings_digest(self, campaign: str) -> str:
        """A digest of all that shapes a campaign's fit, other than its rows."""
        status = self.inherited_statuses.get(campaign)
        return digest([self.refit.settings, self.project_seed, self.evidence_settings, status])

    def is_in_window(self, round_id: str) -> bool:
        return bool(self.recency.keeps(weeks_between(round_id, self.round_id)))

    def is_stale(self, entry: _IndexRow) -> bool:
        """Whether a campaign needs a new fit even without new rows."""
        settings_changed = entry.fitted_with != self.settings_digest(entry.campaign_id)
        return settings_changed or not self.is_in_window(entry.first_round)


def refit_campaigns(ctx: StageContext, refit: Refit) -> None:
    """Writes `refit.tables` for every campaign with evidence.

    A campaign is fitted anew if it has new rows, has lost some to the window, or has new settings.
    Otherwise its rows of the round before are written again.
    """
    job = _prepare_job(ctx, refit)
    fits = _fit_changed_campaigns(ctx, job)
    samples = job.earlier_samples | {campaign: fit.sample for campaign, fit in fits.items()}
    if not samples:
        return

    campaigns = sorted(samples)
    ctx.write(refit.index_output, pd.DataFrame([samples[name].entry for name in campaigns]))
    ctx.write_parts(refit.samples_output, [samples[name].part for name in campaigns])
    unchanged = job.earlier_samples.keys() - fits.keys()
    for table in refit.tables:
        frames = [fit.tables[table] for fit in fits.values() if table in fit.tables]
        previous = ctx.previous(table)
        if previous is not None:
            frames.append(previous[previous["campaign_id"].isin(unchanged)])
        _write_table(ctx, table, frames)
    ctx.write_checks(check for campaign in sorted(fits) for check in fits[campaign].checks)


def _prepare_job(ctx: StageContext, refit: Refit) -> _RefitJob:
    index = ctx.previous(refit.index_output)
    parts = ctx.previous_parts(refit.samples_output)
    job = _RefitJob(
        refit=refit,
        store=ctx.store,
        round_id=ctx.round_id,
        project_seed=ctx.config.project.seed,
        recency=ctx.recency,
        evidence_settings=ctx.config.evidence.model_dump(),
        inherited_statuses=inherited_statuses(ctx),
        earlier_samples={},
    )
    entries = [] if index is None else [_IndexRow(**row) for row in index.to_dict("records")]
    earlier_samples = {
        entry.campaign_id: _StoredSample(entry=entry, part=part)
        for entry, part in zip(entries, parts, strict=True)
        if refit.covers(entry.campaign_id) and job.is_in_window(entry.last_round)
    }
    return replace(job, earlier_samples=earlier_samples)


def _fit_changed_campaigns(ctx: StageContext, job: _RefitJob) -> dict[str, _CampaignFit]:
    """Fits the campaigns with new rows, and then the stale ones among the rest."""
    parts = zip_longest(ctx.parts("experiment_rows"), ctx.parts("experiment_predictions"))
    new_rows = [_NewRows(rows=rows, predictions=predictions) for rows, predictions in parts]
    fits: dict[str, _CampaignFit] = {}
    # A lone part would leave the other cores idle, so its campaigns share them.
    over_campaigns: Mapper = map_in_threads if len(new_rows) == 1 else map
    for fits_of_part in ctx.map(partial(_refit_part, job, over_campaigns), new_rows):
        fits.update(fits_of_part)

    stale = [
        campaign
        for campaign, sample in job.earlier_samples.items()
        if campaign not in fits and job.is_stale(sample.entry)
    ]
    fits.update(zip(stale, ctx.map(partial(_refit_campaign, job, None), stale), strict=True))
    return fits


def _refit_part(job: _RefitJob, mapper: Mapper, part: _NewRows) -> dict[str, _CampaignFit]:
    rows = job.store.get(part.rows).to_pandas()
    if part.predictions is not None:
        rows[PREDICTION_COLUMNS] = job.store.get(part.predictions, PREDICTION_COLUMNS).to_pandas()

    def refit(group: tuple[str, pd.DataFrame]) -> tuple[str, _CampaignFit]:
        campaign, campaign_rows = group
        candidates = candidate_rows(campaign_rows, job.round_id, job.project_seed)
        return campaign, _refit_campaign(job, candidates, campaign)

    groups = weekly_rows(rows).groupby("campaign_id", sort=True)
    return dict(mapper(refit, (group for group in groups if job.refit.covers(group[0]))))


def _refit_campaign(job: _RefitJob, new_rows: pd.DataFrame | None, campaign: str) -> _CampaignFit:
    """Updates and stores one campaign's sample, and fits it."""
    refit = job.refit
    frames = []
    last_round = job.round_id
    earlier = job.earlier_samples.get(campaign)
    if earlier is not None:
        frames.append(job.store.get(earlier.part).to_pandas())
        last_round = earlier.entry.last_round
    if new_rows is not None:
        frames.append(new_rows)
        last_round = job.round_id
    sample = draw_sample(frames, job.round_id, job.recency, refit.max_rows)
    frames.clear()  # frees the earlier sample before the fit

    try:
        tables = refit.fit(sample.rows, derive_seed(job.project_seed, refit.name, campaign))
    except np.linalg.LinAlgError:
        tables = refit.failure("fit_failed")
    units = sample.rows["unit_id"].nunique()
    for name, frame in tables.items():
        if campaign in job.inherited_statuses and "status" in frame:
            status = frame["status"].replace("ok", job.inherited_statuses[campaign])
            frame = frame.assign(status=status)
        tables[name] = frame.assign(campaign_id=campaign, units=units, last_round=last_round)

    checks = []
    if sample.is_capped:
        detail = (
            f"{refit.name} keeps a sample of {len(sample.rows):,} rows: see [{refit.name}] max_rows"
        )
        checks.append(Check(campaign, "all_rows_fitted", passed=False, detail=detail))

    entry = _IndexRow(
        campaign_id=campaign,
        first_round=min(sample.rounds, default=last_round),
        last_round=last_round,
        fitted_with=job.settings_digest(campaign),
    )
    stored = _StoredSample(entry=entry, part=job.store.put(sample.rows))
    return _CampaignFit(sample=stored, tables=tables, checks=checks)


def _write_table(ctx: StageContext, table: str, frames: list[pd.DataFrame]) -> None:
    """Writes the frames as one part, in order of campaign. Columns that one lacks are null."""
    columns = list(catalog.tables()[table].columns)
    filled = [frame.reindex(columns=columns) for frame in frames if len(frame)]
    if filled:
        ctx.write(table, pd.concat(filled).sort_values("campaign_id", kind="stable"))
