"""Works out each estimand's estimate, interval and status from the series that `series` measures.

Everything here handles many campaigns at once, with one value for each.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from liftloop.methods.arrays import Flags, Floats
from liftloop.methods.readout.series import Estimand, Method
from liftloop.methods.readout.shared_spread import error_skewness, sharing
from liftloop.methods.readout.trouble import design_trouble, few_buyers, too_skewed_for_welch
from liftloop.methods.readout.uncertainty import Uncertainty
from liftloop.schemas.statuses import Status

_MIN_INSTRUMENT_F = 10  # the usual bound for a strong instrument
_ROUNDING_ERROR = 1e-10  # relative to its scale, a smaller value counts as zero


class Reading(NamedTuple):
    """A linear combination of the series: its estimate, variance and degrees of freedom."""

    estimate: Floats
    variance: Floats
    df: Floats


# Takes the coefficients of the first k series: of shape (k,), or with a row for each campaign.
Reader = Callable[[Floats], Reading]


class Linearised(NamedTuple):
    """An estimand's values, and their gradients in the series, for the delta method.

    Where a value is undefined it is NaN, with a gradient of zero. `trouble` tells where each status
    applies that only this estimand can have.
    """

    effect: Floats
    effect_gradient: Floats
    baseline: Floats
    baseline_gradient: Floats
    trouble: dict[Status, Flags]


class Evaluation(NamedTuple):
    """The columns of a readout, named as the fields of `Effect`, and what gave its intervals."""

    columns: dict[str, NDArray[Any]]
    uncertainty: Uncertainty


def evaluate(
    estimand: Estimand, method: Method, read: Reader, totals: Mapping[str, Any], level: float = 0.95
) -> Evaluation:
    """Reads out an estimand.

    Args:
        estimand: What to read out.
        method: The method that its series were measured for.
        read: Reads combinations of those series.
        totals: The counts of `measure` summed over rounds, with `units` and `rounds`.
        level: The confidence level.
    """
    linearised = linearise(estimand, read)
    estimate = linearised.effect
    baseline = linearised.baseline
    reading = read(linearised.effect_gradient)
    raw_se = np.sqrt(reading.variance)
    varies = raw_se > _ROUNDING_ERROR * (np.abs(estimate) + np.abs(baseline))
    welch_se = np.where(varies, raw_se, np.nan)
    uncertainty = Uncertainty(
        se=welch_se, df=np.where(varies, reading.df, np.nan), welch_se=welch_se
    )
    baseline_se = np.sqrt(read(linearised.baseline_gradient).variance)
    trouble: dict[Status, Flags] = {
        **linearised.trouble,
        "no_variation": ~varies,
        **design_trouble(totals),
        "few_buyers": few_buyers(totals),
    }
    shared = _read_shared(linearised, read, totals)
    if method == "difference":
        trouble["skewed_outcome"] = too_skewed_for_welch(shared.skewness)
    elif shared.skewness.any():
        uncertainty = _with_shared_spread(uncertainty, shared, linearised, read)

    ci_low, ci_high = uncertainty.interval(estimate, 1 - level)
    columns = {
        "estimate": estimate,
        "se": uncertainty.se,
        "ci_low": ci_low,
        "ci_high": ci_high,
        "p_value": uncertainty.p_value(estimate),
        "df": uncertainty.df,
        "baseline": baseline,
        "baseline_se": np.where(np.isnan(baseline), np.nan, baseline_se),
        "capped_share": totals["capped"] / totals["units"],
        "status": _first_status(trouble, len(estimate)),
    }
    return Evaluation(columns=columns, uncertainty=uncertainty)


class _Shared(NamedTuple):
    """The variance and skewness of the effect's error if both arms have one spread."""

    variance: Floats
    skewness: Floats


def _read_shared(linearised: Linearised, read: Reader, totals: Mapping[str, Any]) -> _Shared:
    variance = _read_following(linearised, read, 0).variance
    scale = linearised.effect_gradient[..., 0]  # from the outcome's units to the effect's
    return _Shared(
        variance=scale**2 * variance, skewness=np.sign(scale) * error_skewness(totals, variance)
    )


def _read_following(linearised: Linearised, read: Reader, position: int) -> Reading:
    """Reads one of the series that follow the estimand's own."""
    series_count = linearised.effect_gradient.shape[-1] + position + 1
    return read(np.eye(series_count)[-1])


def _with_shared_spread(
    welch: Uncertainty, shared: _Shared, linearised: Linearised, read: Reader
) -> Uncertainty:
    """Moves from the arms' own variance to the shared one, as far as their spreads agree."""
    gap = _read_following(linearised, read, 1)
    weight = sharing(shared.skewness, gap.estimate, gap.variance)
    se = np.sqrt(weight * shared.variance + (1 - weight) * welch.se**2)
    return welch._replace(se=se, skewness=shared.skewness, offset=weight * linearised.effect / se)


def _first_status(trouble: Mapping[Status, Flags], campaigns: int) -> NDArray[np.object_]:
    """For each campaign, the first status that applies to it, or "ok"."""
    statuses = np.full(campaigns, "ok", object)
    for status, applies in trouble.items():
        statuses[(statuses == "ok") & applies] = status
    return statuses


def linearise(estimand: Estimand, read: Reader) -> Linearised:
    """Works out the effect and the baseline of an estimand, with their gradients."""
    if estimand == "ratio":
        return _linearise_ratio(read)
    if estimand == "exposed":
        return _linearise_exposed(read)
    effect_alone, baseline_alone = np.eye(2)
    return Linearised(
        effect=read(effect_alone).estimate,
        effect_gradient=effect_alone,
        baseline=read(baseline_alone).estimate,
        baseline_gradient=baseline_alone,
        trouble={},
    )


def _linearise_ratio(read: Reader) -> Linearised:
    """The ratio of two means under treatment, less that under control."""
    numerator_effect, control_numerator, denominator_effect, control_denominator = (
        reading.estimate for reading in _read_each_series(read, 4)
    )
    treated_denominator = control_denominator + denominator_effect
    sizes = np.abs([control_denominator, treated_denominator])
    undefined = sizes.min(axis=0) <= _ROUNDING_ERROR * sizes.max(axis=0)
    per_control = 1 / np.where(undefined, np.nan, control_denominator)
    per_treated = 1 / np.where(undefined, np.nan, treated_denominator)
    control_ratio = control_numerator * per_control
    treated_ratio = (control_numerator + numerator_effect) * per_treated
    zero = np.zeros(len(control_ratio))
    return Linearised(
        effect=treated_ratio - control_ratio,
        effect_gradient=_gradient(
            per_treated,
            per_treated - per_control,
            -treated_ratio * per_treated,
            control_ratio * per_control - treated_ratio * per_treated,
        ),
        baseline=control_ratio,
        baseline_gradient=_gradient(zero, per_control, zero, -control_ratio * per_control),
        trouble={"zero_denominator": undefined},
    )


def _linearise_exposed(read: Reader) -> Linearised:
    """Wald's estimate: the effect on the outcome, over the effect on the share exposed.

    The baseline of the units that treatment exposes is the outcome that it takes away from the
    unexposed.
    """
    outcome, exposure, unexposed = _read_each_series(read, 3)
    reach = exposure.estimate
    per_exposed = 1 / np.where(reach > _ROUNDING_ERROR, reach, np.nan)
    is_weak = np.isnan(per_exposed) | (reach**2 < _MIN_INSTRUMENT_F * exposure.variance)
    zero = np.zeros(len(reach))
    return Linearised(
        effect=outcome.estimate * per_exposed,
        effect_gradient=_gradient(per_exposed, -outcome.estimate * per_exposed**2, zero),
        baseline=-unexposed.estimate * per_exposed,
        baseline_gradient=_gradient(zero, unexposed.estimate * per_exposed**2, -per_exposed),
        trouble={"weak_instrument": is_weak},
    )


def _read_each_series(read: Reader, series_count: int) -> list[Reading]:
    return [read(coefficients) for coefficients in np.eye(series_count)]


def _gradient(*derivatives: Floats) -> Floats:
    """The derivatives in each series as columns, with zero where they are undefined."""
    return np.nan_to_num(np.column_stack(derivatives))
