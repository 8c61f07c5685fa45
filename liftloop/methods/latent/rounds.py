"""Latent stratification over many rounds, from fine histograms of log spend.

The histograms stay small however many rows come. Each of their rows is one bin of one arm, with
these sums over its units: `units` (their number), `weight`, `total` (of weight x log spend) and
`squares` (of the weights). The weights make each arm stand for all of the campaign's units.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from liftloop.methods.arrays import Codes, Floats
from liftloop.methods.latent.assessment import (
    assess,
    negative_spend_result,
    plain_contrasts,
    with_design_status,
)
from liftloop.methods.latent.diagnostics import PRICE_WIDTH
from liftloop.methods.latent.result import LatentFit
from liftloop.methods.latent.sample import weighted_sample
from liftloop.methods.pool_history import RoundEstimates
from liftloop.methods.pooling import Pool
from liftloop.methods.readout.campaign_rows import split_by_campaign
from liftloop.methods.readout.design import ReadoutDesign
from liftloop.methods.recency import Recency
from liftloop.schemas.rounds import week_number

ZERO_HEAVY = 0.5  # the share of zeros from which the model is worth fitting

# The bins' numbers and the columns' names are part of the storage format.
_REFUND_BIN = 0
_ZERO_BIN = 1
_FIRST_BUYER_BIN = 2  # from here on, each bin is `PRICE_WIDTH` of log spend wide
_KEYS = ["campaign_id", "week", "treated", "bin"]
_SUMS = ["units", "weight", "total", "squares"]

_BIN_OF_ONE = int(np.log(2) / PRICE_WIDTH + _FIRST_BUYER_BIN)  # where an outcome of 1 falls


class SpendSummary(NamedTuple):
    """What some campaigns' rows of one round add: their histograms, and their plain contrasts."""

    histograms: pd.DataFrame
    batches: list[RoundEstimates]


def summarise(rows: pd.DataFrame, mismatched: Collection[str]) -> SpendSummary:
    """Summarises each campaign whose arms can be compared.

    Args:
        rows: Stored rows of whole campaigns, sorted by campaign_id.
        mismatched: The campaigns that are known to have lost units from one arm.
    """
    campaign_ids = []
    slots = [np.empty(0, np.intp)]
    sums = [np.empty((0, len(_SUMS)))]
    batches = []
    for campaign_rows in split_by_campaign(rows, mismatched):
        design = campaign_rows.design
        if design.status != "ok":
            continue
        spend = campaign_rows.column("outcome")
        log_spend = np.log1p(np.maximum(spend, 0))
        own_slots, own_sums = _histogram(design, spend, log_spend)
        campaign_ids += [campaign_rows.campaign] * len(own_slots)
        slots.append(own_slots)
        sums.append(own_sums)
        totals = {"ratio_surprise": campaign_rows.ratio_surprise, "left_out": design.left_out}
        batches.append(campaign_rows.for_pool(plain_contrasts(design, log_spend), totals))

    bins, arms = np.divmod(np.concatenate(slots), 2)
    histograms = pd.DataFrame(np.concatenate(sums), columns=_SUMS).assign(
        campaign_id=pd.array(campaign_ids, "str"), treated=arms == 1, bin=bins
    )
    return SpendSummary(histograms=histograms, batches=batches)


def _histogram(design: ReadoutDesign, spend: Floats, log_spend: Floats) -> tuple[Codes, Floats]:
    """The occupied slots, numbered 2 * bin + treated, and a row of `_SUMS` for each."""
    bin_if_buyer = log_spend / PRICE_WIDTH + _FIRST_BUYER_BIN
    bin_otherwise = np.where(spend < 0, _REFUND_BIN, _ZERO_BIN)
    slot = 2 * np.where(spend > 0, bin_if_buyer, bin_otherwise).astype(np.intp)
    slot += design.treated
    weight = design.weights.unit * design.units
    units = np.bincount(slot)
    sums: Floats = np.column_stack(
        [
            units.astype(float),
            np.bincount(slot, weight),
            np.bincount(slot, weight * log_spend),
            np.bincount(slot, weight**2),
        ]
    )
    occupied = np.flatnonzero(units)
    return occupied, sums[occupied]


def add_histograms(
    earlier: pd.DataFrame | None, new: Sequence[pd.DataFrame], round_id: str, recency: Recency
) -> pd.DataFrame:
    """Adds a round's histograms to the running ones.

    Args:
        earlier: What this function gave in the round before, if anything.
        new: The histograms of this round's summaries.
        round_id: This round.
        recency: How older rounds count.

    Returns:
        One histogram per campaign, or under a window one per campaign and week.
    """
    week = week_number(round_id)
    dated = [earlier, *(part.assign(week=week) for part in new)]
    frames = [frame for frame in dated if frame is not None and len(frame)]
    if not frames:
        return pd.DataFrame(columns=[*_KEYS, *_SUMS])
    histograms = pd.concat(frames, ignore_index=True)[[*_KEYS, *_SUMS]]
    if recency.window:
        return histograms[recency.keeps(week - histograms["week"])]
    return _collapsed(histograms, recency)


def _collapsed(histograms: pd.DataFrame, recency: Recency) -> pd.DataFrame:
    """One histogram per campaign, with weights decayed to the campaign's latest week."""
    latest_week = histograms.groupby("campaign_id")["week"].transform("max")
    decay = recency.weight(latest_week - histograms["week"])
    decayed = histograms.assign(
        week=latest_week,
        weight=histograms["weight"] * decay,
        total=histograms["total"] * decay,
        squares=histograms["squares"] * decay**2,
    )
    return decayed.groupby(_KEYS, as_index=False)[_SUMS].sum()


@dataclass(frozen=True, eq=False)
class SpendHistory:
    """All that is kept of one campaign's spend.

    Attributes:
        campaign: The campaign's id.
        histogram: Its histogram over all rounds.
        pool: Its plain contrasts over all rounds, with no other campaign.
    """

    campaign: str
    histogram: pd.DataFrame
    pool: Pool

    def fit(self, ios_draws: int, rng: np.random.Generator) -> LatentFit:
        """Fits and checks the model on all rounds. The arguments are those of `assess`."""
        refunds = self.histogram["units"][self.histogram["bin"] == _REFUND_BIN].sum()
        if refunds:
            return negative_spend_result(int(refunds))
        bins = self.histogram[self.histogram["weight"] > 0]
        weight = bins["weight"].to_numpy()
        sample = weighted_sample(
            values=bins["total"].to_numpy() / weight,
            treated=bins["treated"].to_numpy(),
            weight=weight,
            squares=bins["squares"].to_numpy(),
        )
        plain = self.pool.summary().iloc[0]
        fit = assess(
            sample,
            difference=float(plain["estimate"]),
            design_variance=self._design_variance,
            ios_draws=ios_draws,
            bootstrap_draws=0,
            rng=rng,
        )
        return with_design_status(fit, plain)

    def _design_variance(self, coefficients: Floats) -> float:
        return float(self.pool.summary(coefficients)["variance"].iloc[0])


def zero_heavy(
    histograms: pd.DataFrame, pool: Pool, campaigns: Sequence[str]
) -> Iterator[SpendHistory]:
    """Yields those of the campaigns whose outcome is mostly zero, and otherwise an amount.

    An outcome that is only ever 0 or 1 is not an amount.
    """
    histograms = histograms[histograms["campaign_id"].isin(campaigns)]
    if histograms.empty:
        return
    merged = _collapsed(histograms, pool.recency)
    kinds = merged[["campaign_id", "units"]].assign(
        zeros=merged["units"].where(merged["bin"] == _ZERO_BIN, 0.0),
        amount_bins=~merged["bin"].isin([_ZERO_BIN, _BIN_OF_ONE]),
    )
    counts = kinds.groupby("campaign_id").sum()
    mostly_zero = counts["zeros"] >= ZERO_HEAVY * counts["units"]
    chosen = counts.index[mostly_zero & (counts["amount_bins"] > 0)]
    for campaign, histogram in merged[merged["campaign_id"].isin(chosen)].groupby("campaign_id"):
        name = str(campaign)
        yield SpendHistory(campaign=name, histogram=histogram, pool=pool.only(name))
