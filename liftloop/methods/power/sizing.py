"""Sizes for a two-sided normal test of a difference in means.

Throughout, `sd` is the outcome's standard deviation per unit in the holdout, `treated_sd` the same among the treated
(by default equal), `holdout` the share of units held out, and `effect` is in the outcome's units.
"""

import math
from dataclasses import dataclass
from statistics import NormalDist

from liftloop.errors import ParameterError
from liftloop.methods.results import Result

_NORMAL = NormalDist()
_PER_ARM = 2


@dataclass(frozen=True, repr=False, eq=False)
class Sizing(Result):
    """A test's size, an effect, and the chance (`power`) that the test finds that effect at level `alpha`."""

    units: int
    treated_units: int
    holdout_units: int
    holdout: float
    effect: float
    se: float
    power: float
    alpha: float


def sample_size(
    sd: float,
    effect: float,
    *,
    holdout: float = 0.5,
    treated_sd: float | None = None,
    power: float = 0.8,
    alpha: float = 0.05,
) -> Sizing:
    """The fewest units that detect `effect`."""
    variances = _variances(sd, treated_sd)
    _check_share("holdout", holdout)
    units = (variances[0] / holdout + variances[1] / (1 - holdout)) / _needed_variance(
        effect, power, alpha
    )
    if not units < 1e18:
        raise ParameterError(
            f"effect is {effect:g}, which is too small beside sd {sd:g} for any test to detect."
        )
    held, treated = (
        max(math.ceil(units * share - 1e-9), _PER_ARM) for share in (holdout, 1 - holdout)
    )
    return _sizing(variances, effect, held + treated, held, alpha)


def achieved_power(
    sd: float,
    effect: float,
    units: int,
    *,
    holdout: float = 0.5,
    treated_sd: float | None = None,
    alpha: float = 0.05,
) -> Sizing:
    """The chance that a test of `units` detects `effect`."""
    return _sizing(_variances(sd, treated_sd), effect, units, _held_out(units, holdout), alpha)


def detectable_effect(
    sd: float,
    units: int,
    *,
    holdout: float = 0.5,
    treated_sd: float | None = None,
    power: float = 0.8,
    alpha: float = 0.05,
) -> Sizing:
    """The smallest effect that a test of `units` detects."""
    variances, held = _variances(sd, treated_sd), _held_out(units, holdout)
    se = _sizing(variances, 0.0, units, held, alpha).se
    return _sizing(variances, errors_needed(power, alpha) * se, units, held, alpha)


def smallest_holdout(
    sd: float,
    effect: float,
    units: int,
    *,
    treated_sd: float | None = None,
    power: float = 0.8,
    alpha: float = 0.05,
) -> Sizing:
    """The fewest of `units` that can be held out while still detecting `effect`."""
    variances = _variances(sd, treated_sd)
    _held_out(units, 0.5)
    needed = _needed_variance(effect, power, alpha)
    # The smaller root of v0/h + v1/(n − h) = needed, in the form that loses no digits.
    middle = needed * units + variances[0] - variances[1]
    fewest = (math.sqrt(variances[0]) + math.sqrt(variances[1])) ** 2 / needed
    if units < fewest:
        raise ParameterError(
            f"No holdout lets {units:,} units detect an effect of {effect:g} with power {power:g}: the best split needs"
            f" {fewest + 0.5:,.0f} units. Add units, or aim for a larger effect."
        )
    held = (
        2
        * variances[0]
        * units
        / (middle + math.sqrt(max(middle**2 - 4 * needed * variances[0] * units, 0.0)))
    )
    return _sizing(
        variances,
        effect,
        units,
        min(max(math.ceil(held - 1e-9), _PER_ARM), units - _PER_ARM),
        alpha,
    )


def errors_needed(power: float, alpha: float) -> float:
    """How many standard errors an effect must span to be detected: 2.8 by default."""
    _check_share("alpha", alpha)
    if not alpha < power < 1:
        raise ParameterError(
            f"power is {power:g}, but must lie between alpha ({alpha:g}) and 1, such as 0.8."
        )
    return _NORMAL.inv_cdf(power) - _NORMAL.inv_cdf(alpha / 2)


def _needed_variance(effect: float, power: float, alpha: float) -> float:
    if not 1e-100 < abs(effect) < 1e100:
        raise ParameterError(f"effect is {effect:g}, but must be a finite number other than zero.")
    return (effect / errors_needed(power, alpha)) ** 2


def _sizing(
    variances: tuple[float, float], effect: float, units: int, held: int, alpha: float
) -> Sizing:
    _check_share("alpha", alpha)
    if not math.isfinite(effect):
        raise ParameterError(f"effect is {effect:g}, but must be a finite number.")
    se = math.sqrt(variances[0] / held + variances[1] / (units - held))
    critical = -_NORMAL.inv_cdf(alpha / 2)
    power = _NORMAL.cdf(effect / se - critical) + _NORMAL.cdf(-effect / se - critical)
    return Sizing(int(units), int(units - held), held, held / units, effect, se, power, alpha)


def _variances(sd: float, treated_sd: float | None) -> tuple[float, float]:
    treated_sd = sd if treated_sd is None else treated_sd
    for name, value in (("sd", sd), ("treated_sd", treated_sd)):
        if not 1e-100 < value < 1e100:
            raise ParameterError(f"{name} is {value:g}, but must be a finite number above zero.")
    return sd**2, treated_sd**2


def _held_out(units: int, holdout: float) -> int:
    _check_share("holdout", holdout)
    if not 0 <= units < 1e18 or units != int(units):
        raise ParameterError(f"units is {units}, but must be a whole number above zero.")
    held = round(units * holdout)
    if min(held, units - held) < _PER_ARM:
        raise ParameterError(
            f"units is {units}, which leaves fewer than {_PER_ARM} in an arm at holdout {holdout:g}."
        )
    return held


def _check_share(name: str, value: float) -> None:
    if not 0 < value < 1:
        raise ParameterError(
            f"{name} is {value:g}, but must lie between 0 and 1: write 5% as 0.05."
        )
