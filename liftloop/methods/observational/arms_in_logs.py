"""What the logs show of the units of a test, where both have the same ids."""

import math
from typing import NamedTuple

import numpy as np

from liftloop.methods.arrays import Flags, Floats

# Logs reflect a test if the treated are more exposed than the holdouts by this many standard
# errors, and at least this many times as often.
REFLECTED_Z = 4.0
_REFLECTED_RATIO = 2.0
_PLAUSIBLE_Z = 2.0  # in place of the first, for a test that is meant to be running

# Logs that lack many of a test's units may hold only the active ones, who are exposed more.
_MOST = 0.8


class ArmSums(NamedTuple):
    """Sums over a test's units in the logs. Each has the holdouts' value, and then the treated's.

    A unit's weight is the inverse of the chance of its arm.
    """

    units: Floats
    exposed_units: Floats
    weight: Floats
    weight_squared: Floats
    weighted_exposed: Floats
    weighted_outcome: Floats


class Sighting(NamedTuple):
    """A test as one week's logs show it.

    Attributes:
        reflected: Whether its holdouts were kept from the campaign.
        reach: The share of the treated who saw it, less that of the holdouts; NaN if unknown.
            It is near zero in a week in which the campaign paused.
        reach_variance: Its variance.
        holdout_mean: The holdouts' outcome, if the test holds most of those who saw the campaign.
    """

    reflected: bool
    reach: float = math.nan
    reach_variance: float = math.nan
    holdout_mean: float = math.nan


def sum_arms(treated: Flags, weight: Floats, exposed: Flags, outcome: Floats) -> Floats:
    """The rows of `ArmSums` for some units, as an array that adds up over parts."""
    values = (None, exposed, weight, weight**2, weight * exposed, weight * outcome)
    return np.array([np.bincount(treated, each, minlength=2) for each in values], float)


def follows_arms(sums: ArmSums, z: float = _PLAUSIBLE_Z) -> bool:
    """Whether the treated are far more exposed than the holdouts, by `z` standard errors."""
    if not sums.units.all():
        return False
    holdouts, treated = sums.weighted_exposed / sums.weight
    overall = sums.exposed_units.sum() / sums.units.sum()
    chance_se = math.sqrt(overall * (1 - overall) * (sums.weight_squared / sums.weight**2).sum())
    return bool(treated - holdouts > z * chance_se and treated >= _REFLECTED_RATIO * holdouts)


def sight(sums: ArmSums, test_units: int, logged_exposed: float) -> Sighting:
    """Judges whether the logs reflect a test, and measures its reach.

    Args:
        sums: Over the test's units that the logs have.
        test_units: How many units the test has in all.
        logged_exposed: How many units of the logs saw the campaign.
    """
    if not sums.units.all():
        return Sighting(reflected=False)
    shares = sums.weighted_exposed / sums.weight
    inverse_units = sums.weight_squared / sums.weight**2
    reach = shares[1] - shares[0]
    reflected = follows_arms(sums, REFLECTED_Z)
    if sums.units.sum() < _MOST * test_units:
        return Sighting(reflected=reflected)
    holds_the_exposed = reflected and sums.exposed_units.sum() >= _MOST * logged_exposed
    return Sighting(
        reflected=reflected,
        reach=reach,
        reach_variance=float(shares * (1 - shares) @ inverse_units),
        holdout_mean=sums.weighted_outcome[0] / sums.weight[0] if holds_the_exposed else math.nan,
    )
