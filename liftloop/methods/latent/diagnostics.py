"""When not to trust a latent fit. Each finding is named for the status that its failure gives.

No status may depend on the sign or size of the effect, or the fits that are `ok` would be biased.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from liftloop.methods.arrays import Floats
from liftloop.methods.latent.optimum import Optimum, Search
from liftloop.methods.latent.sample import BUYERS, Sample
from liftloop.schemas.statuses import Status

MIN_BUYERS = 50
PRICE_WIDTH = 0.005  # in log spend: amounts within half a percent count as one price

_FEWEST_TO_FIT = 10  # buyers in an arm
_MAX_PILE = 0.1  # the share of buyers who may have paid one price
_LARGEST_LOG_SPEND = 700  # its exponential still fits in a float
_RIVAL_SHORTFALL = 1.92  # inside the 95% likelihood interval
# In standard errors of the fit: an effect that differs by less is of no consequence.
_HARMLESS_RIVAL_GAP = 0.5
_HARMLESS_HAUSMAN_GAP = 0.25
_SMALLEST_SE = 1e-300  # keeps two identical estimates from dividing by zero

# These overlap, and together raise about 10% false alarms on a right model. Added buyers who vary
# more than the rest are harder to detect than those who vary less, and get more of that budget.
_SHAPE_ALPHA = 0.002
_IOS_ALPHA = 0.02
_WIDER_ALPHA = 0.065
_NARROWER_ALPHA = 0.02
_SEPARATE_ALPHA = 0.02
_DIFFERENCE_ALPHA = 0.03


class Finding(NamedTuple):
    """The result of one check.

    Attributes:
        name: The status that the fit gets if this is the first check to fail. Only
            `no_added_buyers` gives none.
        passed: Whether nothing was found.
        detail: What was seen, in words.
    """

    name: Status
    passed: bool
    detail: str


def enough_buyers(sample: Sample) -> Finding:
    """Checks that both arms have the buyers to fit a mixture.

    It goes by the rate of both arms together. An arm's own count would select on the effect.
    """
    buyers = sample.arm_buyers()
    sizes = sample.arm_sizes()
    expected = np.round(sizes.min() * buyers.sum() / sizes.sum())
    control, treated = buyers.round()
    passed = expected >= MIN_BUYERS and min(treated, control) >= _FEWEST_TO_FIT
    detail = (
        f"{treated:,.0f} treated and {control:,.0f} control buyers; each arm needs {MIN_BUYERS} "
        f"at the rate of both together, and {_FEWEST_TO_FIT} of its own"
    )
    return Finding("few_buyers", passed=bool(passed), detail=detail)


def spread_prices(sample: Sample) -> Finding:
    """Checks that spend is spread out, as the model's normal distributions assume."""
    values = sample.values[BUYERS]
    weight = sample.weight[BUYERS]
    _, price = np.unique(np.floor(values / PRICE_WIDTH), return_inverse=True)
    in_pile = price == np.bincount(price, weight).argmax()
    share = weight[in_pile].sum() / weight.sum()
    log_amount = np.average(values[in_pile], weights=weight[in_pile])
    amount = np.expm1(min(log_amount, _LARGEST_LOG_SPEND))
    detail = f"{share:.0%} of buyers spent about {amount:,.2f}, the commonest amount"
    return Finding("price_pile", passed=bool(share <= _MAX_PILE), detail=detail)


def added_buyers(sample: Sample, model_weight: float) -> Finding:
    """Says whether added buyers show clearly enough for the estimate to be the model's alone."""
    bought = np.zeros(len(sample.weight))
    bought[BUYERS] = 1.0
    influence = sample.contrast(bought)
    gain = sample.weight @ influence
    se = np.sqrt(sample.variance(influence))
    detail = f"treatment changes the share who buy by {gain:+.3%} (se {se:.3%})"
    if model_weight < 1:
        detail += (
            ", and added buyers do not show clearly, so the plain difference has "
            f"{1 - model_weight:.0%} of the weight"
        )
    return Finding("no_added_buyers", passed=model_weight == 1, detail=detail)


def single_optimum(found: Search) -> Finding:
    """Checks that every fit that is nearly as likely as the best gives nearly the same effect."""
    nearly_as_likely = found.shortfalls < _RIVAL_SHORTFALL
    gap = np.where(nearly_as_likely, np.abs(found.effects - found.shared.effect), 0.0)
    rival = gap.argmax()
    if gap[rival] <= _HARMLESS_RIVAL_GAP * found.shared.delta_se():
        detail = "no other optimum is both nearly as likely and materially different"
        return Finding("rival_optima", passed=True, detail=detail)
    detail = (
        f"an optimum only {found.shortfalls[rival]:.2f} lower in log-likelihood "
        f"gives {found.effects[rival]:.4g}"
    )
    return Finding("rival_optima", passed=False, detail=detail)


def normal_amounts(sample: Sample) -> Finding:
    """Checks the shape of control buyers' log spend, by Jarque and Bera's test.

    They are one stratum. Heavy tails would pass for added buyers.
    """
    weight = sample.weight[sample.control_points]
    centred = sample.control - np.average(sample.control, weights=weight)
    squared = centred * centred
    variance = np.average(squared, weights=weight)
    skewness = np.average(squared * centred, weights=weight) / variance**1.5
    excess_kurtosis = np.average(squared * squared, weights=weight) / variance**2 - 3
    # The statistic is n (S² + K²/4) / 6, and the tail of its χ² on 2 degrees is exp(-x / 2).
    p_value = np.exp(-weight.sum() * (skewness**2 + excess_kurtosis**2 / 4) / 12)
    detail = (
        f"control buyers' log spend has skewness {skewness:.2f} "
        f"and excess kurtosis {excess_kurtosis:.2f} (p = {p_value:.2g})"
    )
    return Finding("not_normal", passed=bool(p_value > _SHAPE_ALPHA), detail=detail)


def ios_test(statistic: float, p_value: float) -> Finding:
    """Checks that the model predicts held-out units as well as it expects to."""
    detail = (
        f"IOS statistic {statistic:.2f}, against about 6 for a right model "
        f"(two-sided p = {p_value:.2g})"
    )
    return Finding("misspecified", passed=p_value > _IOS_ALPHA, detail=detail)


def equal_variances(found: Search) -> Finding:
    """Checks that added buyers vary as much as always-buyers.

    The effect is more sensitive to this assumption than to any other.
    """
    z = found.added_sd_z
    passed = special.ndtri(_NARROWER_ALPHA) < z < -special.ndtri(_WIDER_ALPHA)
    direction = "more" if z > 0 else "less"
    detail = f"added buyers seem to vary {direction} than always-buyers (z = {z:.2f})"
    return Finding("unequal_variances", passed=bool(passed), detail=detail)


def agrees_with_separate(found: Search) -> Finding:
    """Checks that the effect survives giving each stratum its own variance."""
    return _hausman_test(
        "far_from_separate",
        found.shared,
        other_effect=found.separate.effect,
        other_influence=found.separate.influence,
        opening="separate variances give",
        alpha=_SEPARATE_ALPHA,
    )


def agrees_with_difference(best: Optimum) -> Finding:
    """Checks that the effect is within chance of the plain difference, which needs no model."""
    influence = best.sample.contrast(best.sample.values)
    return _hausman_test(
        "far_from_difference",
        best,
        other_effect=float(best.sample.weight @ influence),
        other_influence=influence,
        opening="the plain difference is",
        alpha=_DIFFERENCE_ALPHA,
    )


def _hausman_test(
    name: Status,
    best: Optimum,
    *,
    other_effect: float,
    other_influence: Floats,
    opening: str,
    alpha: float,
) -> Finding:
    """Compares the effect with another from the same units. The detail starts with `opening`."""
    gap = abs(best.effect - other_effect)
    gap_se = np.sqrt(best.sample.variance(best.influence - other_influence))
    p_value = 2 * special.ndtr(-gap / max(gap_se, _SMALLEST_SE))
    passed = p_value > alpha or gap < _HARMLESS_HAUSMAN_GAP * best.delta_se()
    detail = f"{opening} {other_effect:.4g}, against {best.effect:.4g} (p = {p_value:.2g})"
    return Finding(name, passed=bool(passed), detail=detail)
