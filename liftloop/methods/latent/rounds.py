"""Latent stratification over many rounds, from fine histograms of log spend that stay small however many rows come."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from liftloop.methods.latent.diagnostics import PRICE_WIDTH
from liftloop.methods.latent.fit import (
    LatentFit,
    assess,
    plain_contrasts,
    refunded,
    under_design,
    weighted_sample,
)
from liftloop.methods.latent.likelihood import Floats
from liftloop.methods.pooling import Pool, RoundEstimates
from liftloop.methods.readout.rounds import trials
from liftloop.schemas.rounds import week_number

ZERO_HEAVY = 0.5  # the share of zeros from which the model is worth fitting

_REFUND, _ZERO = 0, 1  # bins; buyers follow
_KEYS = ["campaign_id", "week", "treated", "bin"]
_SUMS = ["units", "weight", "total", "squares"]


def summarise(
    rows: pd.DataFrame, mismatched: Collection[str]
) -> tuple[pd.DataFrame, list[RoundEstimates]]:
    """Each campaign's histogram, weighted so that both arms stand for all of its units, and its plain contrasts."""
    sums: list[Any] = [np.empty((0, 4))]
    names, cells, batches = [], [np.empty(0, np.intp)], []
    for trial in trials(rows, mismatched):
        design = trial.design
        if design.status != "ok":
            continue
        spend = trial["outcome"]
        values, weight = np.log1p(np.maximum(spend, 0)), design.weight * design.units
        cell = 2 * np.where(
            spend > 0, values / PRICE_WIDTH + 2, np.where(spend < 0, _REFUND, _ZERO)
        ).astype(np.intp)
        cell += design.treated
        counted = np.array(
            [np.bincount(cell, column) for column in (None, weight, weight * values, weight**2)]
        ).T
        cells.append(np.flatnonzero(counted[:, 0]))
        sums.append(counted[cells[-1]])
        names += [trial.campaign] * len(cells[-1])
        totals = {"ratio_surprise": trial.ratio_surprise, "left_out": design.left_out}
        batches.append(trial.for_pool(plain_contrasts(design, values), totals))
    cell = np.concatenate(cells)
    histogram = pd.DataFrame(np.concatenate(sums), columns=_SUMS)
    return histogram.assign(
        campaign_id=pd.array(names, "str"), treated=cell % 2 == 1, bin=cell // 2
    ), batches


def add_histograms(
    old: pd.DataFrame | None,
    new: list[pd.DataFrame],
    round_id: str,
    window: int | None,
    half_life: float | None,
) -> pd.DataFrame:
    """The running histograms after one more round: one per campaign, or one per campaign and week under a window."""
    week = week_number(round_id)
    frames = [
        frame
        for frame in (old, *(part.assign(week=week) for part in new))
        if frame is not None and len(frame)
    ]
    if not frames:
        return pd.DataFrame(columns=[*_KEYS, *_SUMS])
    joined = pd.concat(frames, ignore_index=True)[[*_KEYS, *_SUMS]]
    return joined[joined["week"] > week - window] if window else _collapsed(joined, half_life)


def _collapsed(histograms: pd.DataFrame, half_life: float | None) -> pd.DataFrame:
    latest = histograms.groupby("campaign_id")["week"].transform("max")
    decay = 0.5 ** ((latest - histograms["week"]) / (half_life or np.inf))
    powers = {"weight": 1, "total": 1, "squares": 2}
    decayed = histograms.assign(
        week=latest, **{name: histograms[name] * decay**k for name, k in powers.items()}
    )
    return decayed.groupby(_KEYS, as_index=False)[_SUMS].sum()


@dataclass(frozen=True, eq=False)
class Evidence:
    """All that is kept of one campaign."""

    campaign: str
    histogram: pd.DataFrame
    pool: Pool

    def fit(self, ios_draws: int, rng: np.random.Generator) -> LatentFit:
        """The fit to all its rounds."""
        refunds = self.histogram["units"][self.histogram["bin"] == _REFUND].sum()
        if refunds:
            return refunded(int(refunds))
        bins = self.histogram[self.histogram["weight"] > 0]
        weight, total, squares = (bins[name].to_numpy() for name in _SUMS[1:])
        sample = weighted_sample(total / weight, bins["treated"].to_numpy(), weight, squares)

        def variance(weights: Floats) -> float:
            return float(self.pool.summary(weights)["variance"].iloc[0])

        plain = self.pool.summary().iloc[0]
        fit = assess(sample, float(plain["estimate"]), variance, ios_draws, 0, rng)
        return under_design(fit, plain)


def zero_heavy(
    histograms: pd.DataFrame, pool: Pool, campaigns: Sequence[str]
) -> Iterator[Evidence]:
    """Those of the campaigns whose outcome is mostly zero and otherwise an amount: a 0/1 outcome is not."""
    histograms = histograms[histograms["campaign_id"].isin(campaigns)]
    if histograms.empty:
        return
    merged = _collapsed(histograms, pool.recency.half_life)
    kinds = merged[["campaign_id", "units"]].assign(
        zeros=merged["units"] * (merged["bin"] == _ZERO),
        amounts=~merged["bin"].isin([_ZERO, int(np.log(2) / PRICE_WIDTH + 2)]),
    )
    counts = kinds.groupby("campaign_id").sum()
    chosen = counts.index[
        (counts["zeros"] >= ZERO_HEAVY * counts["units"]) & (counts["amounts"] > 0)
    ]
    for campaign, histogram in merged[merged["campaign_id"].isin(chosen)].groupby("campaign_id"):
        yield Evidence(str(campaign), histogram, pool.only(str(campaign)))
