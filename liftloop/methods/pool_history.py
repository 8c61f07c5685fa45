"""What a pool keeps of one campaign, how a round is added to that, and how it is read."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from liftloop.methods.arrays import Flags, Floats, Hashes
from liftloop.methods.recency import Recency
from liftloop.methods.unit_sketches import BUCKETS, merge_samples, samples_overlap

# Every history's totals open with these. The counts that the pool's user asked for follow.
BUILT_IN_TOTALS = ("units", "rounds")
_ROUNDS = BUILT_IN_TOTALS.index("rounds")


@dataclass(frozen=True, eq=False)
class RoundEstimates:
    """One round's estimates of k series for J campaigns. All values must be finite.

    Attributes:
        campaigns: The J campaigns.
        units: Shape (J,). The sample size, which is the weight of the round.
        estimate: Shape (J, k).
        covariance: Shape (J, k, k).
        df: Shape (J, k). The degrees of freedom of the variances.
        buckets: Shape (J, k, BUCKETS). Sums of centred influence values, scaled so that their
            total is the estimate's error.
        sample: Shape (J, 2, SAMPLE). What `sample_units` gives.
        totals: Counts to add up over rounds, by name, each of shape (J,).
    """

    campaigns: Sequence[str]
    units: NDArray[Any]
    estimate: Floats
    covariance: Floats
    df: Floats
    buckets: Floats
    sample: Hashes
    totals: Mapping[str, ArrayLike] = field(default_factory=dict)


class Blocks(NamedTuple):
    """Sums over blocks of rounds. The first axis of every array is the block, oldest first.

    A round has the weight w: its units, decayed to the last week of its block.

    Attributes:
        week: The number of the block's last week.
        weight: Σ w.
        estimate: Σ w estimate.
        covariance: Σ w² covariance.
        bucket_covariance: The same as the buckets see it, so that their noise cancels in a ratio.
        variance_noise: Σ (w² variance)² / df, for Satterthwaite's degrees of freedom.
        largest_df: The most degrees of freedom that any one round had.
        buckets: Σ w buckets.
        totals: Plain sums, without weights.
    """

    week: Floats
    weight: Floats
    estimate: Floats
    covariance: Floats
    bucket_covariance: Floats
    variance_noise: Floats
    largest_df: Floats
    buckets: NDArray[np.float32]
    totals: Floats

    def where(self, keep: Flags) -> "Blocks":
        """The blocks for which `keep` is true."""
        return Blocks._make(values[keep] for values in self)

    def followed_by(self, later: "Blocks") -> "Blocks":
        """These blocks, and then the `later` ones."""
        pairs: Iterable[Any] = zip(self, later, strict=True)
        return Blocks._make(np.concatenate(pair) for pair in pairs)

    def collapsed(self, recency: Recency) -> "Blocks":
        """A single block for all of these, with their weights decayed to the last week."""
        last_week = self.week[-1]
        decay = recency.weight(last_week - self.week)
        return Blocks(
            week=np.array([last_week]),
            weight=_sum_blocks(decay, self.weight),
            estimate=_sum_blocks(decay, self.estimate),
            covariance=_sum_blocks(decay**2, self.covariance),
            bucket_covariance=_sum_blocks(decay**2, self.bucket_covariance),
            variance_noise=_sum_blocks(decay**4, self.variance_noise),
            largest_df=self.largest_df.max(axis=0, keepdims=True),
            buckets=_sum_blocks(decay, self.buckets).astype(np.float32),
            totals=_sum_blocks(np.ones_like(decay), self.totals),
        )


def _sum_blocks(factors: Floats, values: NDArray[Any]) -> Floats:
    """The sum over blocks of factor times value, as one block."""
    return np.einsum("r,r...", factors, values)[None]


@dataclass(frozen=True, eq=False)
class CampaignHistory:
    """All the rounds of one campaign.

    Attributes:
        blocks: A single block, or under a window one for each round, so that each can expire.
        sample: The sample of the units of all rounds.
        repeats: Whether a unit was seen in more than one round.
        looks: The number of weeks in which the pooled estimate changed.
    """

    blocks: Blocks
    sample: Hashes
    repeats: bool
    looks: int

    @classmethod
    def of_round(
        cls, batch: RoundEstimates, row: int, *, week: int, totals: Floats, width: int, looks: int
    ) -> "CampaignHistory":
        """The history that holds a single round.

        Args:
            batch: The round's estimates.
            row: The campaign's position in the batch.
            week: The number of the round's week.
            totals: The campaign's counts, opening with `BUILT_IN_TOTALS`.
            width: The number of buckets to keep, which must divide `BUCKETS`.
            looks: The campaign's looks so far, this one included.
        """
        weight = float(batch.units[row])
        buckets = weight * batch.buckets[row].reshape(-1, BUCKETS // width, width).sum(axis=1)
        covariance = weight**2 * batch.covariance[row]
        df = batch.df[row]
        blocks = Blocks(
            week=np.array([week], float),
            weight=np.array([weight], float),
            estimate=np.array([weight * batch.estimate[row]], float),
            covariance=np.array([covariance], float),
            bucket_covariance=np.array([buckets @ buckets.T], float),
            variance_noise=np.array([covariance.diagonal() ** 2 / df], float),
            largest_df=np.array([df], float),
            buckets=buckets[None].astype(np.float32),
            totals=totals[None],
        )
        return cls(blocks=blocks, sample=batch.sample[row], repeats=False, looks=looks)

    @property
    def width(self) -> int:
        """The number of buckets."""
        return int(self.blocks.buckets.shape[-1])

    def followed_by(self, latest: "CampaignHistory") -> "CampaignHistory":
        """The history with the `latest` round as one more block, and with that round's `looks`."""
        return CampaignHistory(
            blocks=self.blocks.followed_by(latest.blocks),
            sample=merge_samples(self.sample, latest.sample),
            repeats=self.repeats or samples_overlap(self.sample, latest.sample),
            looks=latest.looks,
        )

    def collapsed(self, recency: Recency) -> "CampaignHistory":
        """The history as a single block."""
        if len(self.blocks.week) == 1:
            return self
        return replace(self, blocks=self.blocks.collapsed(recency))


class PooledEstimate(NamedTuple):
    """An estimate over all rounds, with its variance and that variance's degrees of freedom."""

    estimate: float
    variance: float
    df: float


class Combination(NamedTuple):
    """A linear combination of one campaign's series.

    Attributes:
        history: The campaign's history, collapsed to a single block.
        coefficients: One for each series.
    """

    history: CampaignHistory
    coefficients: Floats

    def bucket_sums(self) -> Floats:
        """The combination's weighted influence values, summed in each bucket."""
        return self.coefficients @ self.history.blocks.buckets[0]

    def read(self) -> PooledEstimate:
        """Estimates the combination. Where units recur, the buckets rescale its variance."""
        blocks = self.history.blocks
        coefficients = self.coefficients
        covariance = blocks.covariance[0]
        variance_noise = blocks.variance_noise[0]

        variance = max(coefficients @ covariance @ coefficients, 0.0)
        used = (coefficients != 0) & (variance_noise > 0)
        df = (covariance.diagonal()[used] ** 2 / variance_noise[used]).min(initial=np.inf)
        if self.history.repeats and blocks.totals[0, _ROUNDS] > 1:
            if_independent = coefficients @ blocks.bucket_covariance[0] @ coefficients
            if if_independent > 0:
                variance *= np.square(self.bucket_sums()).sum() / if_independent
            # Rounds of the same units add no degrees of freedom, and the buckets limit them too.
            df = min(df, blocks.largest_df[0][used].min(initial=self.history.width - 1))

        weight = blocks.weight[0]
        return PooledEstimate(
            estimate=coefficients @ blocks.estimate[0] / weight,
            variance=variance / weight**2,
            df=df,
        )
