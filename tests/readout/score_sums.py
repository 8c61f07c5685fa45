"""A plain source of `RoundEstimates` for the tests of pooling: the means of per-unit scores."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from liftloop.methods.arrays import Floats, Hashes
from liftloop.methods.pool_history import RoundEstimates
from liftloop.methods.unit_sketches import BUCKETS, SAMPLE, bucket_of, merge_samples, sample_units


@dataclass(frozen=True, eq=False)
class ScoreSums:
    """Sums of per-unit scores whose mean is the estimate. Add a round's partitions with `+`."""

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
        sample = merge_samples(self.sample, other.sample)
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
        totals: Mapping[str, ArrayLike] | None = None,
    ) -> RoundEstimates:
        """The means of the scores."""
        units = self.counts.sum()
        mean = self.sums.sum(axis=2) / units
        covariance = (self.products / units - mean[:, :, None] * mean[:, None, :]) / max(
            units - 1, 1
        )
        return RoundEstimates(
            campaigns,
            np.full(len(campaigns), units),
            mean,
            covariance,
            np.full(mean.shape, max(units - 1, 1)),
            (self.sums - mean[:, :, None] * self.counts) / units,
            np.broadcast_to(self.sample, (len(campaigns), 2, SAMPLE)),
            {name: np.asarray(values) for name, values in (totals or {}).items()},
        )
