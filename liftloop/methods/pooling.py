"""Evidence pooled over rounds, in summaries that do not grow with rows or rounds.

Rounds are weighted by sample size. Each round brings the exact covariance of its own estimates,
and the sums of its units' influence values in hash buckets of the unit id. Buckets are noisy, so
they are consulted only where a sample of the smallest hashes shows that units recur: across
rounds, or across campaigns.

A campaign carries a few *series*, such as its effect and its baseline, and any linear combination
of them can be read out.

`unit_sketches` makes the buckets and samples, `pool_history` holds one campaign's sums,
`pool_correlations` relates campaigns, and `pool_storage` defines the stored form.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from liftloop.methods.arrays import Floats
from liftloop.methods.pool_correlations import correlated_pairs
from liftloop.methods.pool_history import (
    BUILT_IN_TOTALS,
    CampaignHistory,
    Combination,
    PooledEstimate,
    RoundEstimates,
)
from liftloop.methods.pool_storage import pack_histories, total_names, unpack_histories
from liftloop.methods.recency import Recency
from liftloop.methods.unit_sketches import BUCKETS
from liftloop.schemas.rounds import round_of_week, week_number

# A window keeps each of its rounds apart, so one of more weeks than this uses coarser buckets.
_LONGEST_FINE_WINDOW = 4
_COARSE_BUCKETS = BUCKETS // _LONGEST_FINE_WINDOW


@dataclass(frozen=True, eq=False)
class Pool:
    """All evidence so far, for many campaigns.

    Attributes:
        recency: How evidence is weighted and dropped by age.
        totals: The names of the counts that are added up over rounds, besides units and rounds.
    """

    recency: Recency = field(default_factory=Recency)
    totals: tuple[str, ...] = ()
    _histories: Mapping[str, CampaignHistory] = field(default_factory=dict)

    @classmethod
    def from_frame(cls, frame: pd.DataFrame | None, recency: Recency) -> Self:
        """The pool that `to_frame` stored, or an empty one for None."""
        if frame is None or frame.empty:
            return cls(recency)
        return cls(recency, totals=total_names(frame), _histories=unpack_histories(frame))

    def to_frame(self) -> pd.DataFrame:
        """The pool as a frame for storage, one row per campaign."""
        return pack_histories(self._histories, self.totals)

    @property
    def campaigns(self) -> list[str]:
        """The campaigns with evidence, in the order of every result."""
        return sorted(self._histories)

    def only(self, campaign: str) -> "Pool":
        """The pool of one of its campaigns."""
        return replace(self, _histories={campaign: self._histories[campaign]})

    def add(self, round_id: str, *batches: RoundEstimates) -> "Pool":
        """The pool after one more round.

        Call it for a round without batches too: time passes for the window.
        """
        week = week_number(round_id)
        histories = self._inside_window(week)
        names = self.totals
        if batches and not histories:
            names = tuple(batches[0].totals)
        for batch in batches:
            rounds = np.ones(len(batch.units))
            totals = np.column_stack([batch.units, rounds, *(batch.totals[name] for name in names)])
            for row, campaign in enumerate(batch.campaigns):
                earlier = histories.get(campaign)
                latest = CampaignHistory.of_round(
                    batch,
                    row,
                    week=week,
                    totals=totals[row],
                    width=self._bucket_width(earlier),
                    looks=self._looks(campaign) + 1,
                )
                histories[campaign] = self._joined(earlier, latest)
        return replace(self, totals=names, _histories=histories)

    def summary(self, series: int | ArrayLike = 0) -> pd.DataFrame:
        """Reads out a series, or a combination of the k series, for each of the J campaigns.

        Args:
            series: The position of a series, or coefficients of shape (k,) or (J, k). They
                may leave out the last series.

        Returns:
            One row per campaign. The columns are campaign_id, estimate, variance, df, units,
            rounds, the totals, last_round and looks.
        """
        columns = [*PooledEstimate._fields, *BUILT_IN_TOTALS, *self.totals]
        rows = [
            [*combination.read(), *combination.history.blocks.totals[0]]
            for combination in self._combinations(series)
        ]
        numbers = dict(zip(columns, np.reshape(rows, (-1, len(columns))).T, strict=True))
        last_rounds = [round_of_week(history.blocks.week[0]) for history in self._collapsed]
        return pd.DataFrame(
            {
                "campaign_id": pd.array(self.campaigns, dtype="str"),
                **numbers,
                **{name: numbers[name].astype(np.int64) for name in ("units", "rounds")},
                "last_round": pd.array(last_rounds, dtype="str"),
                "looks": np.array([history.looks for history in self._collapsed], np.int64),
            }
        )

    def covariances(
        self,
        series: int | ArrayLike = 0,
        among: ArrayLike | None = None,
        variance: Floats | None = None,
    ) -> pd.DataFrame:
        """Gives the covariance of each pair of campaigns that shares units.

        With the variances of `summary` on the diagonal, the matrix is positive semi-definite.

        Args:
            series: As in `summary`.
            among: A mask over `campaigns` of those to consider. By default, all.
            variance: For each campaign, a variance to use in place of that of `summary`.

        Returns:
            The columns campaign_a, campaign_b and covariance, with each pair once.
        """
        combinations = self._combinations(series)
        if variance is None:
            variance = np.array([combination.read().variance for combination in combinations])
        eligible = variance > 0
        if among is not None:
            eligible = eligible & np.asarray(among, bool)
        positions = np.flatnonzero(eligible)
        pairs = correlated_pairs([combinations[position] for position in positions])
        left = positions[pairs.left]
        right = positions[pairs.right]
        names = pd.array(self.campaigns, dtype="str")
        return pd.DataFrame(
            {
                "campaign_a": names[left],
                "campaign_b": names[right],
                "covariance": pairs.correlation * np.sqrt(variance[left] * variance[right]),
            }
        )

    def _inside_window(self, week: int) -> dict[str, CampaignHistory]:
        """The histories without the rounds that have expired by `week`. Losing one is a look."""
        histories = {}
        for campaign, history in self._histories.items():
            kept = self.recency.keeps(week - history.blocks.week)
            if kept.all():
                histories[campaign] = history
            elif kept.any():
                blocks = history.blocks.where(kept)
                histories[campaign] = replace(history, blocks=blocks, looks=history.looks + 1)
        return histories

    def _looks(self, campaign: str) -> int:
        history = self._histories.get(campaign)
        return 0 if history is None else history.looks

    def _bucket_width(self, earlier: CampaignHistory | None) -> int:
        if earlier is not None:
            return earlier.width
        window = self.recency.window
        return _COARSE_BUCKETS if window and window > _LONGEST_FINE_WINDOW else BUCKETS

    def _joined(self, earlier: CampaignHistory | None, latest: CampaignHistory) -> CampaignHistory:
        if earlier is None:
            return latest
        history = earlier.followed_by(latest)
        return history if self.recency.window else history.collapsed(self.recency)

    @cached_property
    def _collapsed(self) -> list[CampaignHistory]:
        return [self._histories[campaign].collapsed(self.recency) for campaign in self.campaigns]

    def _combinations(self, series: int | ArrayLike) -> list[Combination]:
        histories = self._collapsed
        if not histories:
            return []
        series_count = histories[0].blocks.estimate.shape[1]
        if isinstance(series, int):
            coefficients = np.eye(series_count)[series]
        else:
            coefficients = np.asarray(series, float)
        by_campaign = np.zeros((len(histories), series_count))
        by_campaign[:, : coefficients.shape[-1]] = coefficients
        return [
            Combination(history=history, coefficients=own)
            for history, own in zip(histories, by_campaign, strict=True)
        ]
