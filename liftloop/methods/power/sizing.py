"""Sizes for a two-sided normal test of a difference in means."""

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

from liftloop.errors import ParameterError
from liftloop.methods.arguments import require_share
from liftloop.methods.results import Result

_NORMAL = NormalDist()
FEWEST_PER_ARM = 2  # to estimate the arm's variance
FEWEST_UNITS = 2 * FEWEST_PER_ARM  # in a test
_MAX_UNITS = 1e18  # fits a 64-bit integer
_ROUNDING = 1e-9  # a size this little above a whole number is not rounded up

# Between these, an effect or a standard deviation can be squared without leaving the floats.
_MIN_MAGNITUDE = 1e-100
_MAX_MAGNITUDE = 1e100


@dataclass(frozen=True, repr=False, eq=False)
class Sizing(Result):
    """A test's size, an effect, and the chance that the test finds that effect.

    Attributes:
        units: The units in both arms together.
        treated_units: Those that are treated.
        holdout_units: Those that are held out.
        holdout: The share that is held out.
        effect: The effect, in the outcome's units.
        se: The standard error of the test's estimate.
        power: The chance that the test finds the effect.
        alpha: The two-sided significance level.
    """

    units: int
    treated_units: int
    holdout_units: int
    holdout: float
    effect: float
    se: float
    power: float
    alpha: float


class ArmVariances(NamedTuple):
    """The outcome's variance per unit in each arm."""

    holdout: float
    treated: float


def sample_size(
    sd: float,
    effect: float,
    *,
    holdout: float = 0.5,
    treated_sd: float | None = None,
    power: float = 0.8,
    alpha: float = 0.05,
) -> Sizing:
    """Finds the fewest units that detect an effect.

    Args:
        sd: The outcome's standard deviation per unit in the holdout.
        effect: The effect to detect, in the outcome's units.
        holdout: The share of units held out.
        treated_sd: The standard deviation among the treated; by default `sd`.
        power: The wanted chance of detecting the effect.
        alpha: The two-sided significance level.

    Returns:
        The test, with each arm rounded up to whole units, and the power that it then has.
    """
    variances = arm_variances(sd, treated_sd)
    require_share("holdout", holdout)
    unit_variance = variances.holdout / holdout + variances.treated / (1 - holdout)
    units = unit_variance / _needed_variance(effect, power, alpha)
    if not units < _MAX_UNITS:
        raise ParameterError(
            f"effect is {effect:g}, which is too small beside sd {sd:g} for any test to detect."
        )
    holdout_units = _round_up_arm(units * holdout)
    treated_units = _round_up_arm(units * (1 - holdout))
    return _sizing(variances, effect, holdout_units + treated_units, holdout_units, alpha)


def achieved_power(
    sd: float,
    effect: float,
    units: int,
    *,
    holdout: float = 0.5,
    treated_sd: float | None = None,
    alpha: float = 0.05,
) -> Sizing:
    """Finds the chance that a test of a given size detects an effect.

    Args:
        sd: The outcome's standard deviation per unit in the holdout.
        effect: The effect to detect, in the outcome's units.
        units: The units in both arms together.
        holdout: The share of units held out.
        treated_sd: The standard deviation among the treated; by default `sd`.
        alpha: The two-sided significance level.

    Returns:
        The test, with that chance as its `power`.
    """
    variances = arm_variances(sd, treated_sd)
    return _sizing(variances, effect, units, _holdout_units(units, holdout), alpha)


def detectable_effect(
    sd: float,
    units: int,
    *,
    holdout: float = 0.5,
    treated_sd: float | None = None,
    power: float = 0.8,
    alpha: float = 0.05,
) -> Sizing:
    """Finds the smallest effect that a test of a given size detects.

    Args:
        sd: The outcome's standard deviation per unit in the holdout.
        units: The units in both arms together.
        holdout: The share of units held out.
        treated_sd: The standard deviation among the treated; by default `sd`.
        power: The wanted chance of detecting the effect.
        alpha: The two-sided significance level.

    Returns:
        The test, with that `effect` in the outcome's units.
    """
    variances = arm_variances(sd, treated_sd)
    holdout_units = _holdout_units(units, holdout)
    effect = errors_needed(power, alpha) * _standard_error(variances, units, holdout_units)
    return _sizing(variances, effect, units, holdout_units, alpha)


def smallest_holdout(
    sd: float,
    effect: float,
    units: int,
    *,
    treated_sd: float | None = None,
    power: float = 0.8,
    alpha: float = 0.05,
) -> Sizing:
    """Finds the fewest units that can be held out while still detecting an effect.

    Args:
        sd: The outcome's standard deviation per unit in the holdout.
        effect: The effect to detect, in the outcome's units.
        units: The units in both arms together.
        treated_sd: The standard deviation among the treated; by default `sd`.
        power: The wanted chance of detecting the effect.
        alpha: The two-sided significance level.

    Returns:
        The test, with that many `holdout_units`.

    Raises:
        ParameterError: If no split of `units` detects the effect.
    """
    variances = arm_variances(sd, treated_sd)
    _holdout_units(units, 0.5)  # refuses a number of units that no split can use
    needed = _needed_variance(effect, power, alpha)
    fewest_units = (math.sqrt(variances.holdout) + math.sqrt(variances.treated)) ** 2 / needed
    if units < fewest_units:
        raise ParameterError(
            f"No holdout lets {units:,} units detect an effect of {effect:g} with power {power:g}: "
            f"the best split needs {fewest_units + 0.5:,.0f} units. Add units, or aim for a larger "
            "effect."
        )
    # The holdout h solves v_holdout / h + v_treated / (units − h) = needed. This is the smaller
    # root of that quadratic, in the form that loses no digits.
    linear_term = needed * units + variances.holdout - variances.treated
    discriminant = max(linear_term**2 - 4 * needed * variances.holdout * units, 0.0)
    root = 2 * variances.holdout * units / (linear_term + math.sqrt(discriminant))
    holdout_units = min(_round_up_arm(root), units - FEWEST_PER_ARM)
    return _sizing(variances, effect, units, holdout_units, alpha)


def errors_needed(power: float, alpha: float) -> float:
    """How many standard errors an effect must span to be detected: 2.8 at 0.8 and 0.05."""
    require_share("alpha", alpha)
    if not alpha < power < 1:
        raise ParameterError(
            f"power is {power:g}, but must lie between alpha ({alpha:g}) and 1, such as 0.8."
        )
    return _NORMAL.inv_cdf(power) - _NORMAL.inv_cdf(alpha / 2)


def _needed_variance(effect: float, power: float, alpha: float) -> float:
    """The largest variance that the estimate may have for `effect` to be detected."""
    if not _MIN_MAGNITUDE < abs(effect) < _MAX_MAGNITUDE:
        raise ParameterError(f"effect is {effect:g}, but must be a finite number other than zero.")
    return (effect / errors_needed(power, alpha)) ** 2


def _sizing(
    variances: ArmVariances, effect: float, units: int, holdout_units: int, alpha: float
) -> Sizing:
    require_share("alpha", alpha)
    if not math.isfinite(effect):
        raise ParameterError(f"effect is {effect:g}, but must be a finite number.")
    se = _standard_error(variances, units, holdout_units)
    critical = -_NORMAL.inv_cdf(alpha / 2)
    return Sizing(
        units=int(units),
        treated_units=int(units - holdout_units),
        holdout_units=holdout_units,
        holdout=holdout_units / units,
        effect=effect,
        se=se,
        power=_NORMAL.cdf(effect / se - critical) + _NORMAL.cdf(-effect / se - critical),
        alpha=alpha,
    )


def _standard_error(variances: ArmVariances, units: int, holdout_units: int) -> float:
    treated_units = units - holdout_units
    return math.sqrt(variances.holdout / holdout_units + variances.treated / treated_units)


def arm_variances(sd: float, treated_sd: float | None) -> ArmVariances:
    """Squares the arms' standard deviations, and refuses any that is not above zero."""
    if treated_sd is None:
        treated_sd = sd
    for name, value in (("sd", sd), ("treated_sd", treated_sd)):
        if not _MIN_MAGNITUDE < value < _MAX_MAGNITUDE:
            raise ParameterError(f"{name} is {value:g}, but must be a finite number above zero.")
    return ArmVariances(holdout=sd**2, treated=treated_sd**2)


def _round_up_arm(units: float) -> int:
    return max(math.ceil(units - _ROUNDING), FEWEST_PER_ARM)


def _holdout_units(units: int, holdout: float) -> int:
    """How many of `units` the share `holdout` is. Refuses a split that leaves an arm too small."""
    require_share("holdout", holdout)
    if not 0 <= units < _MAX_UNITS or units != int(units):
        raise ParameterError(f"units is {units}, but must be a whole number above zero.")
    holdout_units = round(units * holdout)
    if min(holdout_units, units - holdout_units) < FEWEST_PER_ARM:
        raise ParameterError(
            f"units is {units}, which leaves fewer than {FEWEST_PER_ARM} in an arm at holdout "
            f"{holdout:g}."
        )
    return holdout_units
