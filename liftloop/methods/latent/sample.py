"""The data that the model is fitted to: weighted points, each a unit or a bin of units."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from liftloop.methods.arrays import Codes, Flags, Floats
from liftloop.methods.latent.parameters import (
    ADDED,
    ADDED_SHARE,
    ALWAYS_CONTROL,
    ALWAYS_SHARE,
    ALWAYS_TREATED,
    Component,
)

CONTROL = 0
TREATED = 1

# A sample's last two points are its non-buyers.
BUYERS = slice(None, -2)
NON_BUYERS = slice(-2, None)
TREATED_NON_BUYERS = -2
CONTROL_NON_BUYERS = -1

_MAX_BINS = 2000  # in each arm, which bounds the work however far spend spreads
_NARROWEST_BIN = 1e-12  # for buyers who all spent the same
_GRID_REACH = 6  # a grid covers this many standard deviations to each side of every mean
_GRID_STEPS_PER_SD = 4


class _Bins(NamedTuple):
    mean: Floats
    weight: Floats
    squares: Floats


@dataclass(frozen=True, eq=False)
class Sample:
    """Weighted points: treated buyers, control buyers, then each arm's non-buyers as one point.

    Attributes:
        treated: The log spend of the treated buyers.
        control: That of the control buyers.
        weight: Shape (points,), or (data sets, points) for many data sets on the same points.
        squares: Shape (points,). The sum of the squared weights of the units behind each point.
    """

    treated: Floats
    control: Floats
    weight: Floats
    squares: Floats

    @property
    def treated_points(self) -> slice:
        """Where the treated buyers are among the points."""
        return slice(len(self.treated))

    @property
    def control_points(self) -> slice:
        """Where the control buyers are among the points."""
        return slice(len(self.treated), len(self.treated) + len(self.control))

    @cached_property
    def values(self) -> Floats:
        """Every point's log spend."""
        return np.concatenate([self.treated, self.control, [0.0, 0.0]])

    @cached_property
    def arm(self) -> Codes:
        """Every point's arm."""
        counts = [len(self.treated), len(self.control), 1, 1]
        return np.repeat([TREATED, CONTROL, TREATED, CONTROL], counts)

    def arm_sizes(self) -> Floats:
        """The total weight of the control arm, and of the treated arm."""
        return np.bincount(self.arm, self.weight).astype(float)

    def arm_buyers(self) -> Floats:
        """The total weight of the control buyers, and of the treated buyers."""
        return np.bincount(self.arm[BUYERS], self.weight[BUYERS], minlength=2).astype(float)

    def contrast(self, values: Floats) -> Floats:
        """The influence of each point on the difference between the arms' means of `values`."""
        signed = np.where(self.arm == TREATED, values, -values)
        return signed / self.arm_sizes()[self.arm]

    def variance(self, influence: Floats) -> float:
        """The variance of an estimate, given the influence of one unit of weight at each point."""
        arm_mean = np.bincount(self.arm, self.weight * influence) / self.arm_sizes()
        centred = influence - arm_mean[self.arm]
        return float(self.squares @ centred**2)

    def binned(self, width: float) -> "Sample":
        """A smaller sample, with the buyers in each bin of log spend merged at their mean."""
        treated = self._bin(self.treated, self.treated_points, width)
        control = self._bin(self.control, self.control_points, width)
        return Sample(
            treated=treated.mean,
            control=control.mean,
            weight=np.concatenate([treated.weight, control.weight, self.weight[NON_BUYERS]]),
            squares=np.concatenate([treated.squares, control.squares, self.squares[NON_BUYERS]]),
        )

    def resampled(self, draws: int, rng: np.random.Generator) -> "Sample":
        """Draws that many data sets from these points, with arms of the same sizes."""
        counts = np.empty((draws, len(self.weight)))
        for arm in (TREATED, CONTROL):
            in_arm = self.arm == arm
            size = self.weight[in_arm].sum()
            counts[:, in_arm] = rng.multinomial(round(size), self.weight[in_arm] / size, draws)
        return replace(self, weight=counts)

    def _bin(self, values: Floats, points: slice, width: float) -> _Bins:
        """The occupied bins of one arm's buyers."""
        width = max(width, np.ptp(values) / _MAX_BINS, _NARROWEST_BIN)
        number = ((values - values.min()) / width).astype(np.intp)
        weight = np.bincount(number, self.weight[points]).astype(float)
        total = np.bincount(number, self.weight[points] * values)
        squares = np.bincount(number, self.squares[points]).astype(float)
        occupied = weight > 0
        return _Bins(
            mean=total[occupied] / weight[occupied],
            weight=weight[occupied],
            squares=squares[occupied],
        )


def weighted_sample(values: Floats, treated: Flags, weight: Floats, squares: Floats) -> Sample:
    """Builds the sample of units, or of bins of units.

    Each arm's weights are scaled so that neither the arm nor its buyers exceed their effective
    number (Kish).

    Args:
        values: Each one's log spend. Any value but zero is a buyer's.
        treated: Each one's arm.
        weight: Each one's weight.
        squares: The sum of the squared weights of the units behind each.
    """
    bought = values != 0
    kind = 2 * bought + treated
    # Each of these four holds the control arm's sum, then the treated arm's.
    non_buyer_weight, buyer_weight = np.bincount(kind, weight, minlength=4).reshape(2, 2)
    non_buyer_squares, buyer_squares = np.bincount(kind, squares, minlength=4).reshape(2, 2)
    arm_scale = (non_buyer_weight + buyer_weight) / (non_buyer_squares + buyer_squares)
    buyer_scale = np.divide(
        buyer_weight, buyer_squares, out=arm_scale.copy(), where=buyer_squares > 0
    )

    treated_buyers = np.flatnonzero(bought & treated)
    control_buyers = np.flatnonzero(bought & ~treated)
    buyers = np.concatenate([treated_buyers, control_buyers])
    unscaled = Sample(
        treated=values[treated_buyers],
        control=values[control_buyers],
        weight=np.concatenate([weight[buyers], non_buyer_weight[[TREATED, CONTROL]]]),
        squares=np.concatenate([squares[buyers], non_buyer_squares[[TREATED, CONTROL]]]),
    )
    scale = np.minimum(arm_scale, buyer_scale)[unscaled.arm]
    return replace(unscaled, weight=scale * unscaled.weight, squares=scale**2 * unscaled.squares)


def expected_sample(parameters: Floats, treated_size: float, control_size: float) -> Sample:
    """The counts that one row of parameters expects in arms of the given sizes, on a grid."""
    treated, treated_counts = _expected_buyers(parameters, [ALWAYS_TREATED, ADDED], treated_size)
    control, control_counts = _expected_buyers(parameters, [ALWAYS_CONTROL], control_size)
    non_buyers = [
        treated_size * (1 - parameters[ALWAYS_SHARE] - parameters[ADDED_SHARE]),
        control_size * (1 - parameters[ALWAYS_SHARE]),
    ]
    counts = np.concatenate([treated_counts, control_counts, non_buyers])
    return Sample(treated=treated, control=control, weight=counts, squares=counts)


def _expected_buyers(
    parameters: Floats, components: Sequence[Component], arm_size: float
) -> tuple[Floats, Floats]:
    """An even grid of log spend, and the number of an arm's buyers expected at each point."""
    share = parameters[[component.share for component in components]]
    mean = parameters[[component.mean for component in components]]
    sd = parameters[[component.sd for component in components]]
    low = (mean - _GRID_REACH * sd).min()
    high = (mean + _GRID_REACH * sd).max()
    bins = min(round(_GRID_STEPS_PER_SD * (high - low) / sd.min()), _MAX_BINS)
    edges = np.linspace(low, high, bins + 1)
    middles = (edges[1:] + edges[:-1]) / 2
    # Densities, not the bins' masses: sums over an even grid then match the normal's moments almost
    # exactly.
    density = np.exp(-0.5 * ((middles[:, None] - mean) / sd) ** 2)
    counts = (arm_size * (density / density.sum(axis=0))) @ share
    return middles, counts
