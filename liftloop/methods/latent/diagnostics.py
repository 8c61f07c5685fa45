"""When not to trust a latent fit. Each check is named for the status that its failure gives."""

from typing import NamedTuple

import numpy as np
from scipy import special

from liftloop.methods.latent.likelihood import Floats, Sample
from liftloop.methods.latent.optimum import Optimum, Search

MIN_BUYERS = 50
PRICE_WIDTH = 0.005  # in log spend: amounts within half a percent count as one price

_MAX_PILE = 0.1
_ADDED_BUYERS_ALPHA = 0.05
_RIVAL_SHORTFALL = 1.92  # inside the 95% likelihood interval
# These overlap, and together raise about 10% false alarms on a right model. Added buyers who vary more than the
# rest are harder to detect than those who vary less, and get more of that budget.
_SHAPE_ALPHA = 0.002
_IOS_ALPHA = 0.02
_WIDER_ALPHA = 0.065
_NARROWER_ALPHA = 0.02
_SEPARATE_ALPHA = 0.02
_DIFFERENCE_ALPHA = 0.03


class Finding(NamedTuple):
    """The result of one check."""

    name: str
    passed: bool
    detail: str


def enough_buyers(sample: Sample) -> Finding:
    """Whether both arms have the buyers to fit a mixture."""
    control, treated = np.bincount(sample.arm[:-2], sample.weight[:-2], 2).round()
    detail = (
        f"{treated:,.0f} treated and {control:,.0f} control buyers; each arm needs {MIN_BUYERS}"
    )
    return Finding("few_buyers", bool(min(treated, control) >= MIN_BUYERS), detail)


def spread_prices(sample: Sample) -> Finding:
    """Whether spend is spread out, as the model's normal distributions assume."""
    values, weight = sample.values[:-2], sample.weight[:-2]
    price = np.unique(np.floor(values / PRICE_WIDTH), return_inverse=True)[1]
    pile = price == np.bincount(price, weight).argmax()
    share, amount = (
        weight[pile].sum() / weight.sum(),
        np.average(values[pile], weights=weight[pile]),
    )
    detail = (
        f"{share:.0%} of buyers spent about {np.expm1(min(amount, 700)):,.2f}, the commonest amount"
    )
    return Finding("price_pile", bool(share <= _MAX_PILE), detail)


def added_buyers(sample: Sample) -> Finding:
    """Whether treatment clearly adds buyers. If not, their stratum cannot be told apart."""
    influence = sample.contrast(
        (np.arange(len(sample.weight)) < len(sample.weight) - 2).astype(float)
    )
    gain, se = sample.weight @ influence, np.sqrt(sample.variance(influence))
    detail = f"treatment changes the share who buy by {gain:+.3%} (se {se:.3%})"
    return Finding(
        "no_added_buyers", bool(gain > special.ndtri(1 - _ADDED_BUYERS_ALPHA) * se), detail
    )


def single_optimum(found: Search) -> Finding:
    """Whether every fit that is nearly as likely as the best gives nearly the same effect."""
    distance = np.abs(found.effects - found.shared.effect) * (found.shortfalls < _RIVAL_SHORTFALL)
    rival = distance.argmax()
    if distance[rival] <= found.shared.delta_se() / 2:
        return Finding(
            "rival_optima",
            True,
            "no other optimum is both nearly as likely and materially different",
        )
    detail = f"an optimum only {found.shortfalls[rival]:.2f} lower in log-likelihood gives {found.effects[rival]:.4g}"
    return Finding("rival_optima", False, detail)


def normal_amounts(sample: Sample) -> Finding:
    """Jarque and Bera's test on control buyers, who are one stratum. Heavy tails would pass for added buyers."""
    weight = sample.weight[len(sample.treated) : -2]
    centred = sample.control - np.average(sample.control, weights=weight)
    square = centred * centred
    second, third, fourth = (
        np.average(power, weights=weight) for power in (square, square * centred, square * square)
    )
    skew, kurtosis = third / second**1.5, fourth / second**2 - 3
    p_value = np.exp(-weight.sum() * (skew**2 + kurtosis**2 / 4) / 12)
    detail = f"control buyers' log spend has skewness {skew:.2f} and excess kurtosis {kurtosis:.2f} (p = {p_value:.2g})"
    return Finding("not_normal", bool(p_value > _SHAPE_ALPHA), detail)


def ios_test(statistic: float, p_value: float) -> Finding:
    """Whether the model predicts held-out units as well as it expects to."""
    detail = f"IOS statistic {statistic:.2f}, against about 6 for a right model (two-sided p = {p_value:.2g})"
    return Finding("misspecified", p_value > _IOS_ALPHA, detail)


def equal_variances(found: Search) -> Finding:
    """Whether added buyers vary as much as always-buyers: the assumption that the effect is most sensitive to."""
    z = found.added_sd_z
    detail = (
        f"added buyers seem to vary {'more' if z > 0 else 'less'} than always-buyers (z = {z:.2f})"
    )
    return Finding(
        "unequal_variances",
        bool(special.ndtri(_NARROWER_ALPHA) < z < -special.ndtri(_WIDER_ALPHA)),
        detail,
    )


def agrees_with_separate(found: Search) -> Finding:
    """Whether the effect survives giving each stratum its own variance."""
    other = found.separate
    return _gap(
        "far_from_separate",
        "separate variances give",
        found.shared,
        other.effect,
        other.influence,
        _SEPARATE_ALPHA,
    )


def agrees_with_difference(best: Optimum) -> Finding:
    """Whether the effect is within chance of the plain difference, which needs no model."""
    influence = best.sample.contrast(best.sample.values)
    plain = float(best.sample.weight @ influence)
    return _gap(
        "far_from_difference", "the plain difference is", best, plain, influence, _DIFFERENCE_ALPHA
    )


def _gap(
    name: str, words: str, best: Optimum, other: float, influence: Floats, alpha: float
) -> Finding:
    """Hausman's test of two estimates from the same units. A gap under a quarter of the error is of no consequence."""
    gap, se = abs(best.effect - other), np.sqrt(best.sample.variance(best.influence - influence))
    p_value = 2 * special.ndtr(-gap / max(se, 1e-300))
    passed = p_value > alpha or gap < best.delta_se() / 4
    return Finding(
        name, bool(passed), f"{words} {other:.4g}, against {best.effect:.4g} (p = {p_value:.2g})"
    )
