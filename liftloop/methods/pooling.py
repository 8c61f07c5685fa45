"""Evidence pooled over rounds, in summaries that do not grow with rows or rounds.

Rounds are weighted by sample size. Each round brings the exact covariance of its own estimates, and the sums of its
units' influence values in hash buckets of the unit id. Buckets are noisy, so they are consulted only where a sample
of the smallest hashes shows that units recur: across rounds, or across campaigns.

A campaign carries a few *series*, such as its effect and its baseline, and any linear combination can be read out.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from liftloop.methods.recency import Recency
from liftloop.methods.seeds import hash_ids
from liftloop.schemas.rounds import round_of_week, week_number

Floats = NDArray[np.float64]
Hashes = NDArray[np.uint64]

# These three are part of the storage format.
BUCKETS = 1024
SAMPLE = 128
NO_UNIT = np.iinfo(np.uint64).max

_WINDOW_BUCKETS = 256  # a window keeps each of its rounds apart, so long ones use coarser buckets


def hash_units(ids: Any) -> Hashes:
    """The hash of each unit (or cluster) id that buckets and samples are based on."""
    return hash_ids(ids, seed=0x706F6F6C)


def bucket_of(hashes: Hashes) -> NDArray[np.int64]:
    """Each hash's bucket."""
    return (hashes & np.uint64(BUCKETS - 1)).view(np.int64)


def sample_units(*arms: Hashes) -> Hashes:
    """The smallest distinct hashes of two arms, shape (2, SAMPLE). With one array, the second row is empty.

    Arms are sampled apart because a small holdout can hold most of the variance.
    """
    sample = np.full((2, SAMPLE), NO_UNIT)
    for row, hashes in enumerate(arms):
        smallest = np.unique(
            np.partition(hashes, 2 * SAMPLE)[: 2 * SAMPLE] if len(hashes) > 2 * SAMPLE else hashes
        )
        if len(smallest) < SAMPLE < len(hashes):
            smallest = np.unique(hashes)
        sample[row, : min(len(smallest), SAMPLE)] = smallest[:SAMPLE]
    return sample


def _merge_samples(left: Hashes, right: Hashes) -> Hashes:
    both = np.sort(np.concatenate([left, right], axis=-1), axis=-1)
    both[..., 1:][both[..., 1:] == both[..., :-1]] = NO_UNIT
    return np.sort(both, axis=-1)[..., :SAMPLE]


@dataclass(frozen=True, eq=False)
class RoundEstimates:
    """One round's estimates of k series for J campaigns. All values must be finite."""

    campaigns: Sequence[str]
    units: NDArray[Any]  # (J,): the weight of the round
    estimate: Floats  # (J, k)
    covariance: Floats  # (J, k, k)
    df: Floats  # (J, k): degrees of freedom of the variances
    buckets: Floats  # (J, k, BUCKETS): sums of centred influence values, scaled so that their total is the error
    sample: Hashes  # (J, 2, SAMPLE)
    totals: Mapping[str, ArrayLike] = field(
        default_factory=dict
    )  # (J,) each: counts to add up over rounds


@dataclass(frozen=True, eq=False)
class ScoreSums:
    """Sums of per-unit scores whose mean is the estimate. Add the partitions of one round with `+`."""

    counts: Floats  # (BUCKETS,)
    sums: Floats  # (J, k, BUCKETS)
    products: Floats  # (J, k, k)
    sample: Hashes  # (2, SAMPLE)

    @classmethod
    def of(cls, hashes: Hashes, *series: Floats) -> Self:
        """Sum k arrays of scores, each (units, J), with one row per distinct unit."""
        rows = len(hashes)
        bucket = bucket_of(hashes)
        member = sparse.csc_array(
            (np.ones(rows), bucket, np.arange(rows + 1)), shape=(BUCKETS, rows)
        )
        scores = [np.asarray(values, float) for values in series]
        products = np.empty((scores[0].shape[1], len(scores), len(scores)))
        for a, b in zip(*np.triu_indices(len(scores)), strict=True):
            products[:, a, b] = products[:, b, a] = np.einsum("ij,ij->j", scores[a], scores[b])
        sums = np.stack([(member @ values).T for values in scores], axis=1)
        return cls(
            np.bincount(bucket, minlength=BUCKETS).astype(float),
            sums,
            products,
            sample_units(hashes),
        )

    def __add__(self, other: Self) -> Self:
        sample = _merge_samples(self.sample, other.sample)
        return type(self)(
            self.counts + other.counts,
            self.sums + other.sums,
            self.products + other.products,
            sample,
        )

    def estimates(
        self,
        campaigns: Sequence[str],
        *,
        keep: ArrayLike | None = None,
        totals: Mapping[str, ArrayLike] | None = None,
    ) -> RoundEstimates:
        """The means of the scores. Campaigns where the mask `keep` is false stay out of the pool."""
        rows = np.arange(len(campaigns)) if keep is None else np.flatnonzero(keep)
        units = self.counts.sum()
        mean = self.sums[rows].sum(axis=2) / units
        covariance = (self.products[rows] / units - mean[:, :, None] * mean[:, None, :]) / max(
            units - 1, 1
        )
        return RoundEstimates(
            [campaigns[row] for row in rows.tolist()],
            np.full(len(rows), units),
            mean,
            covariance,
            np.full(mean.shape, max(units - 1, 1)),
            (self.sums[rows] - mean[:, :, None] * self.counts) / units,
            np.broadcast_to(self.sample, (len(rows), 2, SAMPLE)),
            {name: np.asarray(values)[rows] for name, values in (totals or {}).items()},
        )


@dataclass(frozen=True, eq=False)
class _History:
    """One campaign's blocks of rounds, oldest first: a single block, or one per round under a window.

    The arrays are sums over a block's rounds with weights w, the round's units decayed to the block's last week.
    """

    week: Floats  # (blocks,)
    weight: Floats  # Σ w
    estimate: Floats  # Σ w estimate
    covariance: Floats  # Σ w² covariance
    bucket_covariance: (
        Floats  # the same as the buckets see it, so that their noise cancels in a ratio
    )
    spread: Floats  # Σ (w² variance)² / df, for Satterthwaite's degrees of freedom
    largest_df: Floats
    buckets: NDArray[np.float32]  # Σ w buckets
    totals: Floats  # plain sums
    sample: Hashes
    repeats: bool
    looks: int  # the weeks in which the pooled estimate changed

    def blocks(self) -> dict[str, Any]:
        return {item.name: getattr(self, item.name) for item in fields(self)[:-3]}

    def collapsed(self, recency: Recency) -> "_History":
        if len(self.week) == 1:
            return self
        decay = recency.weight(self.week[-1] - self.week)
        powers = {
            "weight": 1,
            "estimate": 1,
            "covariance": 2,
            "bucket_covariance": 2,
            "spread": 4,
            "totals": 0,
        }
        summed = {
            name: np.einsum("r,r...", decay**power, getattr(self, name))[None]
            for name, power in powers.items()
        }
        buckets = np.einsum("r,r...", decay, self.buckets)[None].astype(np.float32)
        return replace(
            self,
            week=self.week[-1:],
            largest_df=self.largest_df.max(0)[None],
            buckets=buckets,
            **summed,
        )


@dataclass(frozen=True, eq=False)
class Pool:
    """All evidence so far, weighted and dropped by age as `recency` says."""

    recency: Recency = field(default_factory=Recency)
    totals: tuple[str, ...] = ()
    _histories: Mapping[str, _History] = field(default_factory=dict)

    @property
    def campaigns(self) -> list[str]:
        """The campaigns with evidence, in the order of every result."""
        return sorted(self._histories)

    def only(self, campaign: str) -> "Pool":
        """The pool of one of its campaigns."""
        return replace(self, _histories={campaign: self._histories[campaign]})

    def add(self, round_id: str, *batches: RoundEstimates) -> "Pool":
        """The pool after one more round. Call it without batches too: time passes for the window."""
        week = week_number(round_id)
        histories = {}
        for campaign, history in self._histories.items():
            live = self.recency.keeps(week - history.week)
            if live.all():
                histories[campaign] = history
            elif live.any():
                kept = {name: values[live] for name, values in history.blocks().items()}
                histories[campaign] = replace(history, **kept, looks=history.looks + 1)
        names = self.totals if histories or not batches else tuple(batches[0].totals)
        for batch in batches:
            totals = np.column_stack(
                [batch.units, np.ones(len(batch.units)), *(batch.totals[n] for n in names)]
            )
            for row, campaign in enumerate(batch.campaigns):
                looks = self._histories[campaign].looks + 1 if campaign in self._histories else 1
                extended = self._extended(histories.get(campaign), week, batch, row, totals[row])
                histories[campaign] = replace(extended, looks=looks)
        return replace(self, totals=names, _histories=histories)

    def _extended(
        self, old: _History | None, week: int, batch: RoundEstimates, row: int, totals: Floats
    ) -> _History:
        weight = float(batch.units[row])
        width = (
            _WINDOW_BUCKETS
            if self.recency.window and self.recency.window * _WINDOW_BUCKETS > BUCKETS
            else BUCKETS
        )
        width = width if old is None else old.buckets.shape[-1]
        buckets = weight * batch.buckets[row].reshape(-1, BUCKETS // width, width).sum(axis=1)
        covariance = weight**2 * batch.covariance[row]
        spread = covariance.diagonal() ** 2 / batch.df[row]
        block = (
            week,
            weight,
            weight * batch.estimate[row],
            covariance,
            buckets @ buckets.T,
            spread,
            batch.df[row],
        )
        arrays: list[Any] = [np.array([value], float) for value in block]
        arrays += [buckets[None].astype(np.float32), totals[None], batch.sample[row], False, 1]
        new = _History(*arrays)
        if old is None:
            return new
        joined = {
            name: np.concatenate([values, getattr(new, name)])
            for name, values in old.blocks().items()
        }
        repeats = old.repeats or not set(old.sample[old.sample != NO_UNIT].tolist()).isdisjoint(
            new.sample.flat
        )
        history = _History(
            **joined, sample=_merge_samples(old.sample, new.sample), repeats=repeats, looks=1
        )
        return history if self.recency.window else history.collapsed(self.recency)

    @cached_property
    def _collapsed(self) -> list[_History]:
        return [self._histories[campaign].collapsed(self.recency) for campaign in self.campaigns]

    def _combinations(self, series: int | ArrayLike) -> list[tuple[_History, Floats]]:
        histories = self._collapsed
        if not histories:
            return []
        count = histories[0].estimate.shape[1]
        chosen = np.eye(count)[series] if isinstance(series, int) else np.asarray(series, float)
        return list(zip(histories, np.broadcast_to(chosen, (len(histories), count)), strict=True))

    def summary(self, series: int | ArrayLike = 0) -> pd.DataFrame:
        """One row per campaign for a series, given by position or as coefficients of shape (k,) or (J, k).

        The columns are campaign_id, estimate, variance, df, units, rounds, the totals, last_round and looks.
        """
        combinations = self._combinations(series)
        values = [(*_read(history, chosen), *history.totals[0]) for history, chosen in combinations]
        columns = ["estimate", "variance", "df", "units", "rounds", *self.totals]
        frame = pd.DataFrame(np.reshape(values, (-1, len(columns))), columns=columns)
        frame.insert(0, "campaign_id", pd.Series(self.campaigns, dtype="str"))
        frame["last_round"] = pd.Series(
            [round_of_week(history.week[0]) for history, _ in combinations], dtype="str"
        )
        frame["looks"] = [history.looks for history, _ in combinations]
        return frame.astype({"units": "int64", "rounds": "int64", "looks": "int64"})

    def covariances(
        self, series: int | ArrayLike = 0, among: ArrayLike | None = None
    ) -> pd.DataFrame:
        """campaign_a, campaign_b and covariance, once for each pair in the mask `among` that shares units.

        With the variances of `summary` on the diagonal, the matrix is positive semi-definite.
        """
        combinations = self._combinations(series)
        variance = np.array([_read(history, chosen)[1] for history, chosen in combinations])
        rows = np.flatnonzero((variance > 0) & (True if among is None else np.asarray(among, bool)))
        first, second, correlation = _correlations([combinations[row] for row in rows])
        names = pd.array(self.campaigns, dtype="str")
        first, second = rows[first], rows[second]
        covariance = correlation * np.sqrt(variance[first] * variance[second])
        return pd.DataFrame(
            {"campaign_a": names[first], "campaign_b": names[second], "covariance": covariance}
        )

    def to_frame(self) -> pd.DataFrame:
        """The pool as a frame for storage, one row per campaign."""
        rows = [
            (
                campaign,
                ",".join(self.totals),
                *history.buckets.shape,
                history.repeats,
                history.looks,
                history.sample.astype("<u8").tobytes(),
                history.buckets.astype("<f4").tobytes(),
                np.concatenate(
                    [v.ravel() for k, v in history.blocks().items() if k != "buckets"], dtype="<f8"
                ).tobytes(),
            )
            for campaign, history in sorted(self._histories.items())
        ]
        columns = [
            "campaign_id",
            "totals",
            "blocks",
            "series",
            "width",
            "repeats",
            "looks",
            "sample",
            "buckets",
            "sums",
        ]
        return pd.DataFrame(rows, columns=columns)

    @classmethod
    def from_frame(cls, frame: pd.DataFrame | None, recency: Recency) -> Self:
        """The pool that `to_frame` stored; an empty one for None."""
        if frame is None or frame.empty:
            return cls(recency)
        names = tuple(filter(None, frame["totals"].iloc[0].split(",")))
        histories = {}
        for row in frame.itertuples():
            k, sums, start = row.series, np.frombuffer(row.sums, "<f8"), 0
            arrays: list[Any] = []
            for shape in [(), (), (k,), (k, k), (k, k), (k,), (k,)]:
                size = row.blocks * k ** len(shape)
                arrays.append(sums[start : start + size].reshape(row.blocks, *shape))
                start += size
            arrays.append(np.frombuffer(row.buckets, "<f4").reshape(row.blocks, k, row.width))
            arrays += [
                sums[start:].reshape(row.blocks, -1),
                np.frombuffer(row.sample, "<u8").reshape(2, SAMPLE),
            ]
            arrays += [bool(row.repeats), int(row.looks)]
            histories[row.campaign_id] = _History(*arrays)
        return cls(recency, names, histories)


def _read(history: _History, chosen: Floats) -> tuple[float, float, float]:
    """The estimate, variance and degrees of freedom of a combination of series in a collapsed history."""
    weight, covariance, spread = history.weight[0], history.covariance[0], history.spread[0]
    variance = max(chosen @ covariance @ chosen, 0.0)
    used = (chosen != 0) & (spread > 0)
    df = (covariance.diagonal()[used] ** 2 / spread[used]).min(initial=np.inf)
    if history.repeats and history.totals[0, 1] > 1:
        apart = chosen @ history.bucket_covariance[0] @ chosen
        if apart > 0:
            variance *= np.square(chosen @ history.buckets[0]).sum() / apart
        df = min(df, history.largest_df[0][used].min(initial=history.buckets.shape[-1] - 1))
    return chosen @ history.estimate[0] / weight, variance / weight**2, df


def _correlations(
    combinations: list[tuple[_History, Floats]],
) -> tuple[NDArray[np.intp], NDArray[np.intp], Floats]:
    """Positions and correlations of the pairs whose samples have a unit in common."""
    from scipy.sparse.csgraph import connected_components

    found = [(np.empty(0, np.intp), np.empty(0, np.intp), np.empty(0))]
    if len(combinations) > 1:
        samples = np.array([history.sample.ravel() for history, _ in combinations])
        present = samples != NO_UNIT
        holds = sparse.csr_array(
            (np.ones(present.sum()), (present.nonzero()[0], pd.factorize(samples[present])[0]))
        )
        shares = (holds @ holds.T).astype(bool)
        _, family = connected_components(shares, directed=False)
        for label in np.flatnonzero(np.bincount(family) > 1):
            members = np.flatnonzero(family == label)
            sums = [
                combinations[member][1] @ combinations[member][0].buckets[0] for member in members
            ]
            width = min(map(len, sums))
            unit = np.array([values.reshape(-1, width).sum(axis=0) for values in sums])
            unit /= np.maximum(np.linalg.norm(unit, axis=1, keepdims=True), 1e-300)
            linked = shares[members][:, members].toarray()
            correlation = np.where(linked, unit @ unit.T, 0.0)
            if not linked.all():  # zeroing the other pairs can leave a negative eigenvalue
                correlation /= 1 - min(np.linalg.eigvalsh(correlation)[0], 0.0)
            first, second = np.nonzero(np.triu(linked, 1))
            found.append((members[first], members[second], correlation[first, second]))
    first, second, values = map(np.concatenate, zip(*found, strict=True))
    return first, second, values
