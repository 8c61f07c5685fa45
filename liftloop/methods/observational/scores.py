"""Sums of doubly robust scores, and of what tells how far to trust them. Nothing is kept for each unit."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from liftloop.methods.arrays import Hashes
from liftloop.methods.nuisance.kernels import Floats, kernel
from liftloop.methods.pooling import BUCKETS, bucket_of, sample_units

# The effect's score is `e`, the baseline's `b`, and `t` marks the units that the effect is averaged over.
SUMS = (
    "ee",
    "eb",
    "bb",
    "et",
    "bt",
    "outcome_error",
    "propensity_error",
    "clipped",
    "weight0",
    "weight1",
    "weight0_squared",
    "weight1_squared",
    "representer",
)


@dataclass(eq=False)
class Scores:
    """Running sums for some campaigns. Add those of other rows with `+=`."""

    buckets: Floats  # (campaigns, 3, BUCKETS): e, b and t by hash bucket of the unit
    sums: Floats  # (campaigns, len(SUMS))
    extremes: Floats  # (campaigns, 2): the smallest propensity, and minus the largest
    outcome: Floats  # the sum of the outcome and of its square
    sample: Hashes

    @classmethod
    def start(cls, campaigns: int, outcome: Floats, hashes: Hashes) -> Self:
        """Empty sums for rows with these outcomes and unit hashes."""
        moments = np.array([outcome.sum(), np.square(outcome).sum()])
        buckets, sums = np.zeros((campaigns, 3, BUCKETS)), np.zeros((campaigns, len(SUMS)))
        return cls(buckets, sums, np.ones((campaigns, 2)), moments, sample_units(hashes))

    def add(
        self,
        block: slice,
        predictions: Floats,
        exposed: NDArray[np.bool_],
        outcome: Floats,
        hashes: Hashes,
        limits: Floats,
        on_exposed: bool,
    ) -> None:
        """Scores some rows for a `block` of campaigns.

        `predictions` is (3, campaigns, rows): the propensity, mu0 and mu1. `limits` is (campaigns, 4): the bounds of
        the propensity, then those of the predicted outcomes.
        """
        totals = self.buckets[block], self.sums[block], self.extremes[block]
        _score(predictions, exposed, outcome, bucket_of(hashes), limits, on_exposed, *totals)

    def __iadd__(self, other: Self) -> Self:
        self.buckets += other.buckets
        self.sums += other.sums
        self.outcome += other.outcome
        self.extremes = np.minimum(self.extremes, other.extremes)
        self.sample = sample_units(np.concatenate([self.sample[0], other.sample[0]]))
        return self


def exposure_flags(exposures: sparse.csc_array, campaigns: NDArray[np.intp]) -> NDArray[np.bool_]:
    """A row of flags for each of a few campaigns."""
    flags = np.zeros((len(campaigns), exposures.shape[0]), bool)
    for row, campaign in zip(flags, campaigns, strict=True):
        row[exposures.indices[exposures.indptr[campaign] : exposures.indptr[campaign + 1]]] = True
    return flags


@kernel
def _score(
    predictions: Floats,
    exposed: NDArray[np.bool_],
    outcome: Floats,
    bucket: NDArray[np.int64],
    limits: Floats,
    on_exposed: bool,
    buckets: Floats,
    sums: Floats,
    extremes: Floats,
) -> None:
    rows = len(outcome)
    effects, baselines = np.empty(rows), np.empty(rows)
    everyone = 0.0 if on_exposed else 1.0
    for campaign in range(len(sums)):
        chances, without, with_ad = (
            predictions[0, campaign],
            predictions[1, campaign],
            predictions[2, campaign],
        )
        flags = exposed[campaign]
        floor, ceiling, low, high = limits[campaign]
        ee = eb = bb = et = bt = outcome_error = propensity_error = clipped = 0.0
        sum0 = sum1 = squares0 = squares1 = representer = 0.0
        for row in range(rows):
            seen = 1.0 if flags[row] else 0.0
            target = max(seen, everyone)
            chance = min(max(chances[row], floor), ceiling)
            mu0, mu1 = min(max(without[row], low), high), min(max(with_ad[row], low), high)
            inverse = 1 / (max(chance, 1e-12) * (1 - chance))
            if_unseen = inverse * chance * max(chance, everyone)
            if_seen = 1 + everyone * (inverse * (1 - chance) - 1)
            weight0, weight1 = (1 - seen) * if_unseen, seen * if_seen
            error = outcome[row] - (mu1 if flags[row] else mu0)
            baseline = target * mu0 + weight0 * error
            effect = target * mu1 + weight1 * error - baseline
            effects[row], baselines[row] = effect, baseline
            ee += effect * effect
            eb += effect * baseline
            bb += baseline * baseline
            et += effect * target
            bt += baseline * target
            outcome_error += error * error
            propensity_error += (seen - chances[row]) * (seen - chances[row])
            clipped += target if chance != chances[row] else 0.0
            sum0 += weight0
            sum1 += weight1
            squares0 += weight0 * weight0
            squares1 += weight1 * weight1
            representer += target * (if_seen + if_unseen)
        found = (
            ee,
            eb,
            bb,
            et,
            bt,
            outcome_error,
            propensity_error,
            clipped,
            sum0,
            sum1,
            squares0,
            squares1,
        )
        for index, value in enumerate((*found, representer)):
            sums[campaign, index] += value

        smallest, largest = extremes[campaign, 0], -extremes[campaign, 1]
        by_bucket = buckets[campaign]
        for row in range(rows):
            at = np.uint64(bucket[row])
            by_bucket[0, at] += effects[row]
            by_bucket[1, at] += baselines[row]
            by_bucket[2, at] += 1.0 if flags[row] else everyone
            smallest, largest = min(smallest, chances[row]), max(largest, chances[row])
        extremes[campaign, 0], extremes[campaign, 1] = smallest, -largest
