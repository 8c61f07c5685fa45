"""Keeps a bounded random sample of each campaign's rows, and refits only the campaigns whose sample changed."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, zip_longest
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from liftloop.methods.seeds import derive_seed, hash_ids
from liftloop.schemas import catalog
from liftloop.schemas.config.evidence import EvidenceSettings
from liftloop.schemas.manifest import Artifact, digest
from liftloop.schemas.rounds import weeks_between
from liftloop.tasks.engine.stage import StageContext
from liftloop.warehouse.store import Store

MISMATCH = "sample_ratio_mismatch"
ROW_COLUMNS = (
    "unit_id",
    "cluster",
    "treated",
    "outcome",
    "response",
    "purchase",
    "cost",
    "mu0",
    "mu1",
)

Tables = dict[str, pd.DataFrame]
Fit = Callable[[pd.DataFrame, int], Tables]


@dataclass(frozen=True)
class Refit:
    """What a stage fits to each campaign.

    Attributes:
        fit: Gives a sample's rows of the `tables`, from the sample and a seed.
        failure: Gives the rows that say, by a status, that there is no fit.
        settings: Whatever shapes `fit`. When it changes, every campaign is refitted.
    """

    name: str
    tables: Sequence[str]
    fit: Fit
    failure: Callable[[str], Tables]
    settings: Any
    max_rows: int
    campaigns: Sequence[str] | None = None


class _Kept(NamedTuple):
    campaign_id: str
    first_round: str
    last_round: str
    fitted_with: str


class _Refitted(NamedTuple):
    kept: _Kept
    sample: Artifact
    tables: Tables


@dataclass(frozen=True)
class _Work:
    refit: Refit
    store: Store
    round_id: str
    seed: int
    evidence: EvidenceSettings
    mismatched: frozenset[str]
    earlier: dict[str, tuple[_Kept, Artifact]]

    def fitted_with(self, campaign: str) -> str:
        return digest(
            [
                self.refit.settings,
                self.seed,
                self.evidence.model_dump(),
                campaign in self.mismatched,
            ]
        )

    def expired(self, round_id: str) -> bool:
        return (
            self.evidence.window is not None
            and weeks_between(round_id, self.round_id) >= self.evidence.window
        )

    def wanted(self, campaign: str) -> bool:
        return self.refit.campaigns is None or campaign in self.refit.campaigns


def refit_campaigns(ctx: StageContext, refit: Refit) -> None:
    """Writes `refit.tables` for every campaign with evidence: fitted anew if it has new rows, else as they were."""
    index_name, samples_name = f"{refit.name}_sample_index", f"{refit.name}_samples"
    index, readouts = (
        ctx.previous(index_name),
        ctx.read("experiment_evidence", ["campaign_id", "status"]),
    )
    entries = [] if index is None else [_Kept(*row) for row in index.itertuples(index=False)]
    earlier = {
        k.campaign_id: (k, part)
        for k, part in zip(entries, ctx.previous_parts(samples_name), strict=True)
    }
    mismatched = frozenset(
        () if readouts is None else readouts["campaign_id"][readouts["status"] == MISMATCH]
    )
    work = _Work(
        refit,
        ctx.store,
        ctx.round_id,
        ctx.config.project.seed,
        ctx.config.evidence,
        mismatched,
        earlier,
    )
    earlier = {
        name: old
        for name, old in earlier.items()
        if work.wanted(name) and not work.expired(old[0].last_round)
    }
    work = replace(work, earlier=earlier)

    parts = zip_longest(ctx.parts("experiment_rows"), ctx.parts("experiment_predictions"))
    fresh = {
        new.kept.campaign_id: new
        for new in chain.from_iterable(ctx.map(partial(_refit_part, work), parts))
    }
    stale = [
        name
        for name, (kept, _) in earlier.items()
        if name not in fresh
        and (work.expired(kept.first_round) or kept.fitted_with != work.fitted_with(name))
    ]
    fresh |= dict(zip(stale, ctx.map(partial(_refit_campaign, work, None), stale), strict=True))

    samples = sorted(
        {**earlier, **{name: (new.kept, new.sample) for name, new in fresh.items()}}.items()
    )
    if not samples:
        return
    ctx.write(index_name, pd.DataFrame([kept for _, (kept, _) in samples]))
    ctx.write_parts(samples_name, [part for _, (_, part) in samples])
    for table in (*refit.tables, "checks"):
        frames = [new.tables[table] for new in fresh.values() if table in new.tables]
        if table != "checks" and (old := ctx.previous(table)) is not None:
            frames.append(old[old["campaign_id"].isin(earlier.keys() - fresh.keys())])
        if frames := [
            frame.reindex(columns=list(catalog.tables()[table].columns))
            for frame in frames
            if len(frame)
        ]:
            ctx.write(table, pd.concat(frames).sort_values("campaign_id", kind="stable"))


def trial_arguments(sample: pd.DataFrame) -> dict[str, Any]:
    """A sample as the arguments that the library's estimators share. Covariates get the user's names back."""
    return {
        "covariates": covariates_of(sample),
        "outcome": sample["outcome"],
        "treated": sample["treated"],
        "probability": sample["probability"],
        "unit_ids": sample["cluster"].fillna(sample["unit_id"])
        if "cluster" in sample
        else sample["unit_id"],
    }


def covariates_of(rows: pd.DataFrame) -> pd.DataFrame:
    """The covariate columns, under the user's names."""
    return rows[[name for name in rows if name.startswith("x.")]].rename(
        columns=lambda name: name[2:]
    )


def predictions_of(sample: pd.DataFrame) -> tuple[pd.Series, pd.Series] | None:
    """The nuisance stage's out-of-fold outcomes, if every row has them."""
    known = "mu0" in sample and sample[["mu0", "mu1"]].notna().all(axis=None)
    return (sample["mu0"], sample["mu1"]) if known else None


def _refit_part(work: _Work, part: tuple[Artifact, Artifact | None]) -> list[_Refitted]:
    rows = work.store.get(part[0]).to_pandas()
    if part[1] is not None:
        rows[["mu0", "mu1"]] = work.store.get(part[1], ["mu0", "mu1"]).to_pandas()
    campaigns: Iterable[tuple[Any, pd.DataFrame]] = rows.groupby("campaign_id", sort=True)
    return [
        _refit_campaign(work, _sample_rows(work, own), name)
        for name, own in campaigns
        if work.wanted(name)
    ]


def _sample_rows(work: _Work, rows: pd.DataFrame) -> pd.DataFrame:
    """A round's rows with their chance of treatment and a lot, less those with no other arm to compare with.

    Where the chance is not given it is the stratum's treated share in this round: shares may differ between both.
    """
    treated = rows["treated"].astype(np.float64)
    strata = rows["stratum"] if "stratum" in rows else np.zeros(len(rows))
    chance = treated.groupby(strata, dropna=False).transform("mean")
    if "probability" in rows and rows["probability"].notna().all():
        chance = rows["probability"]
    kept = rows[[name for name in rows if name in ROW_COLUMNS or name.startswith("x.")]]
    lot = hash_ids(rows["unit_id"], derive_seed(work.seed, "sample", work.round_id)) / 2.0**64
    comparable = (chance > 0) & (chance < 1) & (0 < treated.mean() < 1)
    return kept.assign(probability=chance, round=work.round_id, lot=lot)[comparable]


def _refit_campaign(work: _Work, rows: pd.DataFrame | None, campaign: str) -> _Refitted:
    refit, earlier = work.refit, work.earlier.get(campaign)
    sample = _joined(work.store.get(earlier[1]).to_pandas() if earlier else None, rows)
    last_round = earlier[0].last_round if earlier and rows is None else work.round_id
    rounds = [name for name in sample["round"].unique() if not work.expired(name)]
    # Lots grow with age, so under a half-life an old row stays with the chance that would be its weight.
    halvings = {
        name: weeks_between(name, max(rounds)) / (work.evidence.half_life or np.inf)
        for name in rounds
    }
    lots = sample["lot"] * 2 ** sample["round"].map(halvings).astype(np.float64).clip(upper=64)
    in_date = lots[lots <= 1]
    sample = sample.loc[
        in_date.sort_values(kind="stable").index[: refit.max_rows].sort_values()
    ].reset_index(drop=True)

    try:
        tables = refit.fit(sample, derive_seed(work.seed, refit.name, campaign))
    except np.linalg.LinAlgError:
        tables = refit.failure("fit_failed")
    if len(in_date) > len(sample):
        detail = f"{refit.name} keeps a sample of {len(sample):,} rows: see [{refit.name}] max_rows"
        tables["checks"] = pd.DataFrame(
            [{"name": "all_rows_fitted", "passed": False, "detail": detail}]
        )
    for name, frame in tables.items():
        if campaign in work.mismatched and "status" in frame:
            frame = frame.assign(status=frame["status"].replace("ok", MISMATCH))
        tables[name] = frame.assign(
            campaign_id=campaign, units=sample["unit_id"].nunique(), last_round=last_round
        )
    kept = _Kept(campaign, min(rounds, default=last_round), last_round, work.fitted_with(campaign))
    return _Refitted(kept, work.store.put(sample), tables)


def _joined(old: pd.DataFrame | None, new: pd.DataFrame | None) -> pd.DataFrame:
    """Both sets of rows. A covariate that is numbers in one and text in the other becomes text."""
    frames = [frame for frame in (old, new) if frame is not None]
    for name in {name for frame in frames for name in frame if name.startswith("x.")}:
        if any(
            name in frame and not pd.api.types.is_numeric_dtype(frame[name]) for frame in frames
        ):
            frames = [
                frame.assign(**{name: as_text(frame[name])}) if name in frame else frame
                for frame in frames
            ]
    return pd.concat(frames, ignore_index=True)


def as_text(column: pd.Series) -> pd.Series:
    """A covariate as text, with whole numbers written as they are in a file."""
    text = column.astype("str")
    return text.str.removesuffix(".0") if pd.api.types.is_numeric_dtype(column) else text
