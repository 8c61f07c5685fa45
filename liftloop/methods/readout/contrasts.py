"""The post-stratified, optionally model-assisted comparison of two arms, with each unit's influence on it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

from liftloop.methods.pooling import BUCKETS, RoundEstimates
from liftloop.methods.readout.design import Codes, Design, Floats

Predicted = tuple[
    Floats, Floats
]  # out of fold, under control and under treatment, for the design's rows


@dataclass(frozen=True, eq=False)
class Contrasts:
    """Estimates of k series and the influence of each unit on them, shape (k, units)."""

    design: Design
    estimate: Floats
    influence: Floats

    def moments(self) -> tuple[Floats, Floats]:
        """The covariance of the estimates, and Satterthwaite's degrees of freedom for each."""
        influence, group = self.influence, self.design.group
        if (cluster := self.design.cluster) is not None:
            influence = np.array([np.bincount(cluster, values) for values in influence])
            group = np.full(influence.shape[1], len(self.design.df))
            np.minimum.at(group, cluster, self.design.group)
        covariance, pieces = _products(influence, group, len(self.design.df))
        spread = (pieces**2 / self.design.df).sum(axis=1)
        df = np.divide(
            pieces.sum(axis=1) ** 2,
            spread,
            out=np.full(len(spread), self.design.df.sum()),
            where=spread > 0,
        )
        return covariance, np.maximum(df, 1.0)

    def for_pool(
        self, campaign: str, bucket: Codes, sample: Any, totals: Mapping[str, float]
    ) -> RoundEstimates:
        """The round's summary, given each unit's bucket and the sample of their hashes."""
        covariance, df = self.moments()
        buckets = np.array([np.bincount(bucket, values, BUCKETS) for values in self.influence])
        arrays: tuple[Any, ...] = (
            np.array(self.design.units),
            self.estimate,
            covariance,
            df,
            buckets,
            sample,
        )
        units, estimate, covariance, df, buckets, sample = (array[None] for array in arrays)
        counts = {name: [value] for name, value in totals.items()}
        return RoundEstimates([campaign], units, estimate, covariance, df, buckets, sample, counts)


def contrast(design: Design, outcome: Floats, predicted: Predicted | None = None) -> Contrasts:
    """Two series: the effect, and the mean under control. With predictions they are the AIPW estimates."""
    mu0, mu1 = (np.empty(0), np.empty(0)) if predicted is None else predicted
    y, mu0, mu1 = map(_frozen, (outcome, mu0, mu1))
    estimate, influence = _contrast(
        y, mu0, mu1, design.group, design.weight, design.spread, design.share, design.lone
    )
    return Contrasts(design, estimate, influence)


def joined(parts: Sequence[Contrasts], keep: Sequence[int]) -> Contrasts:
    """The series at the positions `keep`, among those of several contrasts on one design."""
    estimates, influences = (
        np.concatenate([part.estimate for part in parts]),
        [row for p in parts for row in p.influence],
    )
    return Contrasts(
        parts[0].design,
        estimates[list(keep)],
        np.array([influences[position] for position in keep]),
    )


def _frozen(values: Floats) -> Floats:
    """A read-only view: pandas hands out those, and numba compiles once for each kind of array."""
    view = np.ascontiguousarray(values, float).view()
    view.flags.writeable = False
    return view


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _contrast(
    outcome: Floats,
    mu0: Floats,
    mu1: Floats,
    group: Codes,
    weight: Floats,
    spread: Floats,
    share: Floats,
    lone: Floats,
) -> tuple[Floats, Floats]:
    count, assisted = len(outcome), len(mu0) > 0
    residual = np.zeros(2 * len(share))  # per group: the weighted mean of outcome minus prediction
    mean = np.zeros(2 * len(share))  # per group: the cell's estimated mean under that arm
    for row in range(count):
        own, value = group[row], outcome[row]
        if assisted:
            mean[own & ~1] += mu0[row]
            mean[own | 1] += mu1[row]
            value -= (own & 1) * mu1[row] + (1 - (own & 1)) * mu0[row]
        residual[own] += weight[row] * value
    overall = np.zeros(2)
    for own in range(len(mean)):
        residual[own] /= share[own >> 1]
        mean[own] = mean[own] / (count * share[own >> 1]) + residual[own]
        overall[own & 1] += share[own >> 1] * mean[own]

    influence = np.empty((2, count))
    each = 1.0 / count
    for row in range(count):
        own = group[row]
        if lone[own >> 1] > 0:
            control = lone[own >> 1] * (mean[own & ~1] - overall[0])
            treated = lone[own >> 1] * (mean[own | 1] - overall[1])
        else:
            low, high = (mu0[row], mu1[row]) if assisted else (0.0, 0.0)
            arm = own & 1
            within = spread[row] * (outcome[row] - arm * high - (1 - arm) * low - residual[own])
            control = each * (low + residual[own & ~1] - overall[0]) + (1 - arm) * within
            treated = each * (high + residual[own | 1] - overall[1]) + arm * within
        influence[0, row] = treated - control
        influence[1, row] = control
    overall[0], overall[1] = overall[1] - overall[0], overall[0]
    return overall, influence


@numba.njit(cache=True, nogil=True)
def _products(influence: Floats, group: NDArray[np.intp], groups: int) -> tuple[Floats, Floats]:
    """Sums of products of the series, and of their squares within each group, in a fixed order of addition."""
    series, count = influence.shape
    covariance, pieces = np.zeros((series, series)), np.zeros((series, groups))
    for first in range(series):
        for row in range(count):
            pieces[first, group[row]] += influence[first, row] * influence[first, row]
        for second in range(first + 1):
            total = 0.0
            for row in range(count):
                total += influence[first, row] * influence[second, row]
            covariance[first, second] = covariance[second, first] = total
    return covariance, pieces
