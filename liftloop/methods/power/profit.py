"""The size of a test that earns the most, after Feit and Berman, "Test & Roll".

Some of a population are tested, and all the rest then get the arm that seems the better. A larger
test chooses better, but gives more units the worse arm and leaves fewer to profit from the choice.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from liftloop.errors import ParameterError
from liftloop.methods.arrays import Floats
from liftloop.methods.power.sizing import FEWEST_PER_ARM, arm_variances
from liftloop.methods.results import Result

_GRID_POINTS = 129  # for each arm, in each pass of the search
_MARGIN = 8  # the points to each side of the best that the next pass covers
_LARGEST_POPULATION = 10**12


@dataclass(frozen=True, repr=False, eq=False)
class ProfitSizing(Result):
    """The test that earns the most. It has no units if none earns more than deciding now.

    Attributes:
        units: The units in both arms together.
        treated_units: Those that are treated.
        holdout_units: Those that are held out.
        gain: What the whole population is expected to yield beyond deciding with no test, in the
            outcome's units and net of the test's fee.
    """

    units: int
    treated_units: int
    holdout_units: int
    gain: float


def most_profitable_size(
    sd: float,
    effect_sd: float,
    population: int,
    *,
    effect: float = 0.0,
    cost: float = 0.0,
    fee: float = 0.0,
    treated_sd: float | None = None,
) -> ProfitSizing:
    """Finds the sizes of the arms that maximise expected profit over a test and its roll-out.

    Args:
        sd: The outcome's standard deviation per unit in the holdout.
        effect_sd: How far the true effect may lie from `effect`, as a standard deviation.
        population: The units that the decision applies to, those in the test included.
        effect: The effect that is expected before the test.
        cost: What it costs to treat a unit, in the outcome's units.
        fee: What it costs to run a test of any size, in the outcome's units.
        treated_sd: The standard deviation among the treated; by default `sd`.

    Returns:
        The test, and what it is expected to gain.
    """
    variances = arm_variances(sd, treated_sd)
    _require_usable(effect_sd, population, effect=effect, cost=cost, fee=fee)
    net_effect = effect - cost

    def gain(treated: Floats, held_out: Floats) -> Floats:
        error_variance = variances.treated / treated + variances.holdout / held_out
        movement = effect_sd / np.sqrt(1 + error_variance / effect_sd**2)
        rolled_out = population - treated - held_out
        given_the_worse_arm = held_out if net_effect > 0 else treated
        gains = rolled_out * value_of_learning(abs(net_effect), movement)
        return np.asarray(gains - given_the_worse_arm * abs(net_effect) - fee)

    treated, held_out, best_gain = _best_sizes(gain, population)
    if best_gain <= 0:
        return ProfitSizing(units=0, treated_units=0, holdout_units=0, gain=0.0)
    return ProfitSizing(
        units=treated + held_out, treated_units=treated, holdout_units=held_out, gain=best_gain
    )


def value_of_learning(distance: Floats | float, movement: Floats) -> Floats:
    """What a unit gains on average when its arm is chosen after a test, and not before.

    Args:
        distance: How far the expected effect lies from break-even.
        movement: The standard deviation by which the test will move that expectation.
    """
    from scipy.special import ndtr  # slow to import, and other sizes do without it

    z = -distance / movement
    return np.asarray(movement * (z * ndtr(z) + np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)))


def _best_sizes(
    gain: Callable[[Floats, Floats], Floats], population: int
) -> tuple[int, int, float]:
    """The treated and held-out units with the greatest gain, and that gain.

    The gain has a second peak at the smallest test, so ever finer grids are searched. They cannot
    be caught there, as a climb could.
    """
    grids = [_grid(FEWEST_PER_ARM, population - FEWEST_PER_ARM)] * 2
    while True:
        gains = gain(grids[0][:, None], grids[1][None, :])
        best = np.unravel_index(gains.argmax(), gains.shape)
        if all(grid[-1] - grid[0] < _GRID_POINTS for grid in grids):
            return int(grids[0][best[0]]), int(grids[1][best[1]]), float(gains[best])
        grids = [
            _grid(grid[max(at - _MARGIN, 0)], grid[min(at + _MARGIN, len(grid) - 1)])
            for grid, at in zip(grids, map(int, best), strict=True)
        ]


def _grid(smallest: float, largest: float) -> Floats:
    """Whole numbers between two: all of them if they are few, or else at even ratios."""
    if largest - smallest < _GRID_POINTS:
        return np.arange(smallest, largest + 1, dtype=float)
    return np.unique(np.geomspace(smallest, largest, _GRID_POINTS).round())


def _require_usable(
    effect_sd: float, population: int, *, effect: float, cost: float, fee: float
) -> None:
    if not 1e-100 < effect_sd < 1e100:
        raise ParameterError(f"effect_sd is {effect_sd:g}, but must be a finite number above zero.")
    if not 2 * FEWEST_PER_ARM < population <= _LARGEST_POPULATION or population != int(population):
        raise ParameterError(
            f"population is {population}, but must be a whole number from "
            f"{2 * FEWEST_PER_ARM + 1} to {_LARGEST_POPULATION:,}."
        )
    for name, value in (("effect", effect), ("cost", cost)):
        if not math.isfinite(value):
            raise ParameterError(f"{name} is {value:g}, but must be a finite number.")
    if not 0 <= fee < math.inf:
        raise ParameterError(f"fee is {fee:g}, but must be a finite number, zero or above.")
