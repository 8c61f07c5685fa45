"""Sums of doubly robust scores, and of what tells how far to trust them.

Nothing is kept for each unit. The *target* units are those that the effect is averaged over, and
`target` is 1 for them and 0 for the rest. A unit's scores are

    baseline = target * mu0 + unexposed weight * (outcome - mu0)
    effect   = target * mu1 + exposed weight * (outcome - mu1) - baseline

With the propensity p, an exposed unit's weight is 1 / p and an unexposed unit's 1 / (1 - p). For
the effect on the exposed they are 1 and p / (1 - p). A unit's weight in the other arm is 0. A
withheld unit is no target and has no weight.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from liftloop.methods.arrays import Flags, Floats, Hashes
from liftloop.methods.nuisance.kernels import kernel
from liftloop.methods.unit_sketches import BUCKETS, bucket_of, sample_units

# The series of `AipwSums.buckets`.
EFFECT = 0
BASELINE = 1
TARGET = 2

# The layers of the predictions that `AipwSums.add` takes.
PROPENSITY = 0
MU0 = 1
MU1 = 2
PREDICTIONS = 3

_MIN_PROPENSITY = 1e-12  # avoids 0 / 0 where propensities have no floor


class ScoreTotals(NamedTuple):
    """Sums over all units, with a value for each campaign. `_score` writes them in this order."""

    effect_squared: Floats
    effect_times_baseline: Floats
    baseline_squared: Floats
    effect_of_targets: Floats
    baseline_of_targets: Floats
    outcome_error_squared: Floats
    propensity_error_squared: Floats
    clipped_targets: Floats
    unexposed_weight: Floats
    exposed_weight: Floats
    unexposed_weight_squared: Floats
    exposed_weight_squared: Floats
    possible_weights: Floats  # of each target unit: its weight if exposed plus that if not


@dataclass(eq=False)
class AipwSums:
    """Running sums for some campaigns. Add those of other rows with `+=`.

    Attributes:
        buckets: Shape (campaigns, 3, BUCKETS): the sums of `EFFECT`, `BASELINE` and `TARGET` by
            hash bucket of the unit.
        sums: A row for each campaign and a column for each field of `ScoreTotals`.
        propensity_min: Each campaign's smallest propensity, before clipping.
        propensity_max: Each campaign's largest propensity, before clipping.
        outcome_sum: The sum of the outcome.
        outcome_squared: The sum of its square.
        sample: The smallest unit hashes, as from `sample_units`.
    """

    buckets: Floats
    sums: Floats
    propensity_min: Floats
    propensity_max: Floats
    outcome_sum: float
    outcome_squared: float
    sample: Hashes

    @classmethod
    def start(cls, campaigns: int, outcome: Floats, hashes: Hashes) -> Self:
        """Sums for rows with these outcomes and unit hashes, none of which is scored yet."""
        return cls(
            buckets=np.zeros((campaigns, len((EFFECT, BASELINE, TARGET)), BUCKETS)),
            sums=np.zeros((campaigns, len(ScoreTotals._fields))),
            propensity_min=np.ones(campaigns),
            propensity_max=np.zeros(campaigns),
            outcome_sum=outcome.sum(),
            outcome_squared=np.square(outcome).sum(),
            sample=sample_units(hashes),
        )

    @property
    def totals(self) -> ScoreTotals:
        """The columns of `sums` by name."""
        return ScoreTotals._make(self.sums.T)

    def add(
        self,
        block: slice,
        *,
        predictions: Floats,
        exposed: Flags,
        withheld: Flags,
        outcome: Floats,
        hashes: Hashes,
        limits: Floats,
        on_exposed: bool,
    ) -> None:
        """Scores some rows for some of the campaigns.

        Args:
            block: Which of the campaigns.
            predictions: Shape (3, campaigns, rows): `PROPENSITY`, `MU0` and `MU1`.
            exposed: Shape (campaigns, rows).
            withheld: Likewise: the unexposed rows that are left out.
            outcome: Each row's outcome, measured from the same origin as the predictions.
            hashes: Of each row's unit id.
            limits: Shape (campaigns, 4): the floor and the ceiling of the propensity, then those
                of the predicted outcomes.
            on_exposed: Whether only the exposed are target units.
        """
        _score(
            predictions,
            exposed,
            withheld,
            outcome,
            bucket_of(hashes),
            limits,
            on_exposed,
            self.buckets[block],
            self.sums[block],
            self.propensity_min[block],
            self.propensity_max[block],
        )

    def __iadd__(self, other: Self) -> Self:
        self.buckets += other.buckets
        self.sums += other.sums
        self.propensity_min = np.minimum(self.propensity_min, other.propensity_min)
        self.propensity_max = np.maximum(self.propensity_max, other.propensity_max)
        self.outcome_sum += other.outcome_sum
        self.outcome_squared += other.outcome_squared
        # A sample has a row for each of two arms, and the logs use the first alone.
        self.sample = sample_units(np.concatenate([self.sample[0], other.sample[0]]))
        return self


@dataclass(eq=False)
class SumsByEstimand:
    """The sums for each of `AipwSettings.by_estimand`. Add those of other rows with `+=`."""

    each: list[AipwSums]

    def __iadd__(self, other: Self) -> Self:
        for own, theirs in zip(self.each, other.each, strict=True):
            own += theirs
        return self


@kernel
def _score(
    predictions: Floats,
    exposed: Flags,
    withheld: Flags,
    outcome: Floats,
    bucket: NDArray[np.int64],
    limits: Floats,
    on_exposed: bool,
    buckets: Floats,
    sums: Floats,
    propensity_min: Floats,
    propensity_max: Floats,
) -> None:
    """Adds the rows' scores to the last four arguments. See `AipwSums.add`.

    The first loop over the rows multiplies by 0 or 1 in place of branching, and leaves the buckets
    to a second loop, so that it can be vectorised.
    """
    rows = len(outcome)
    effects = np.empty(rows)
    baselines = np.empty(rows)
    targets = np.empty(rows)
    targets_all = 0.0 if on_exposed else 1.0
    for campaign in range(len(sums)):
        propensities = predictions[PROPENSITY, campaign]
        predicted_without = predictions[MU0, campaign]
        predicted_with = predictions[MU1, campaign]
        is_exposed = exposed[campaign]
        is_withheld = withheld[campaign]
        floor, ceiling, outcome_low, outcome_high = limits[campaign]

        effect_squared = 0.0
        effect_times_baseline = 0.0
        baseline_squared = 0.0
        effect_of_targets = 0.0
        baseline_of_targets = 0.0
        outcome_error_squared = 0.0
        propensity_error_squared = 0.0
        clipped_targets = 0.0
        unexposed_weight = 0.0
        exposed_weight = 0.0
        unexposed_weight_squared = 0.0
        exposed_weight_squared = 0.0
        possible_weights = 0.0
        for row in range(rows):
            exposure = 1.0 if is_exposed[row] else 0.0
            kept = 0.0 if is_withheld[row] else 1.0
            target = kept * max(exposure, targets_all)
            chance = min(max(propensities[row], floor), ceiling)
            mu0 = min(max(predicted_without[row], outcome_low), outcome_high)
            mu1 = min(max(predicted_with[row], outcome_low), outcome_high)

            # One division serves both of the weights that the module's docstring gives.
            inverse = 1 / (max(chance, _MIN_PROPENSITY) * (1 - chance))
            weight_if_unexposed = inverse * chance * max(chance, targets_all)
            weight_if_exposed = 1 + targets_all * (inverse * (1 - chance) - 1)
            weight0 = (kept - exposure) * weight_if_unexposed
            weight1 = exposure * weight_if_exposed

            error = outcome[row] - (mu1 if is_exposed[row] else mu0)
            baseline = target * mu0 + weight0 * error
            effect = target * mu1 + weight1 * error - baseline
            effects[row] = effect
            baselines[row] = baseline
            targets[row] = target

            effect_squared += effect * effect
            effect_times_baseline += effect * baseline
            baseline_squared += baseline * baseline
            effect_of_targets += effect * target
            baseline_of_targets += baseline * target
            outcome_error_squared += kept * error * error
            propensity_error = exposure - propensities[row]
            propensity_error_squared += kept * propensity_error * propensity_error
            clipped_targets += target if chance != propensities[row] else 0.0
            unexposed_weight += weight0
            exposed_weight += weight1
            unexposed_weight_squared += weight0 * weight0
            exposed_weight_squared += weight1 * weight1
            possible_weights += target * (weight_if_exposed + weight_if_unexposed)
        totals = (
            effect_squared,
            effect_times_baseline,
            baseline_squared,
            effect_of_targets,
            baseline_of_targets,
            outcome_error_squared,
            propensity_error_squared,
            clipped_targets,
            unexposed_weight,
            exposed_weight,
            unexposed_weight_squared,
            exposed_weight_squared,
            possible_weights,
        )
        for index, total in enumerate(totals):
            sums[campaign, index] += total

        smallest = propensity_min[campaign]
        largest = propensity_max[campaign]
        by_bucket = buckets[campaign]
        for row in range(rows):
            own_bucket = np.uint64(bucket[row])  # unsigned, which saves a check for negative ones
            by_bucket[EFFECT, own_bucket] += effects[row]
            by_bucket[BASELINE, own_bucket] += baselines[row]
            by_bucket[TARGET, own_bucket] += targets[row]
            smallest = min(smallest, propensities[row])
            largest = max(largest, propensities[row])
        propensity_min[campaign] = smallest
        propensity_max[campaign] = largest
