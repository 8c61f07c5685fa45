"""Fits a sample and runs the checks in order, whether it comes from rows or from histograms."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from liftloop.methods.arrays import Floats
from liftloop.methods.intervals import normal_quantile
from liftloop.methods.latent import diagnostics
from liftloop.methods.latent.diagnostics import Finding
from liftloop.methods.latent.model import model_of
from liftloop.methods.latent.optimum import Search, search
from liftloop.methods.latent.reliance import blended_se, model_weight
from liftloop.methods.latent.result import LatentFit
from liftloop.methods.latent.sample import Sample
from liftloop.methods.readout.contrasts import EFFECT, Contrasts, contrast, joined
from liftloop.methods.readout.design import ReadoutDesign
from liftloop.methods.readout.trouble import design_trouble
from liftloop.schemas.statuses import Status

# Takes coefficients for the two series of `plain_contrasts`, and gives the variance of that
# combination under the design.
DesignVariance = Callable[[Floats], Any]

_HARMLESS_DESIGN_EFFECT = 1.02  # Bessel's correction alone gives a little over 1
_ROUNDING_VARIANCE = 1e-20  # a variance no larger than this is zero


def plain_contrasts(design: ReadoutDesign, values: Floats) -> Contrasts:
    """Estimates two series: the plain effects on log spend (`values`) and on buying."""
    bought = (values != 0).astype(float)
    return joined([contrast(design, values), contrast(design, bought)], series=[EFFECT])


def assess(
    sample: Sample,
    *,
    difference: float,
    design_variance: DesignVariance,
    ios_draws: int,
    bootstrap_draws: int,
    rng: np.random.Generator,
    level: float = 0.95,
) -> LatentFit:
    """Fits and checks a sample.

    Args:
        sample: The data.
        difference: The plain effect on log spend.
        design_variance: Gives the variances of the plain effects, allowing for clusters and
            repeated units.
        ios_draws: Simulated data sets for the misspecification test; 0 skips it.
        bootstrap_draws: Resampled data sets for `bootstrap_se`; 0 skips it.
        rng: Draws both.
        level: The confidence level.

    Returns:
        The fit. With too few buyers, or a single price in an arm, it has only the plain difference.
    """
    difference_se = float(np.sqrt(design_variance(np.array([1.0, 0.0]))))
    plain = LatentFit(difference=difference, difference_se=difference_se)
    if diagnostics.enough_buyers(sample).passed:
        sample = _shrunk_to_independent_units(sample, design_variance)
    buyers_check = diagnostics.enough_buyers(sample)  # shrinking may have left too few
    if not buyers_check.passed:
        return replace(plain, status="few_buyers", checks=(buyers_check,))
    checks = [buyers_check, diagnostics.spread_prices(sample)]
    if min(np.ptp(sample.treated), np.ptp(sample.control)) < diagnostics.PRICE_WIDTH:
        return replace(plain, status="price_pile", checks=tuple(checks))

    found = search(sample)
    best = found.shared
    weight = model_weight(best)
    checks += [diagnostics.normal_amounts(sample), diagnostics.added_buyers(sample, weight)]
    ios_p_value = np.nan
    if weight > 0:  # without added buyers, these would pass or fail by the sign of the effect
        checks.append(diagnostics.single_optimum(found))
        if ios_draws:
            ios_p_value = best.ios_p_value(ios_draws, rng)
            checks.append(diagnostics.ios_test(best.ios(), ios_p_value))
        checks += [
            diagnostics.equal_variances(found),
            diagnostics.agrees_with_separate(found),
            diagnostics.agrees_with_difference(best),
        ]
    return replace(
        _with_estimates(plain, found, weight, level),
        status=_first_failure(checks),
        bootstrap_se=best.bootstrap_se(bootstrap_draws, rng) if bootstrap_draws else np.nan,
        ios_p_value=ios_p_value,
        checks=tuple(checks),
    )


def with_design_status(fit: LatentFit, totals: Mapping[str, Any]) -> LatentFit:
    """The fit, with the status of a faulty design if `design_trouble` finds one in the totals.

    That status comes before any other, because it spoils the plain difference too.
    """
    for status, applies in design_trouble(totals).items():
        if applies:
            return replace(fit, status=status)
    return fit


def negative_spend_result(rows: int) -> LatentFit:
    """The result when that many rows have negative spend."""
    detail = f"{rows:,} rows have negative spend, which has no logarithm; use spend before refunds"
    finding = Finding("negative_spend", passed=False, detail=detail)
    return LatentFit(status="negative_spend", checks=(finding,))


def _shrunk_to_independent_units(sample: Sample, design_variance: DesignVariance) -> Sample:
    """Scales the sample down to the number of independent units that it is worth.

    Clusters or repeats can make that fewer. The fit draws on who buys and on how much, so the worst
    of their design effects counts.
    """
    values = sample.values
    bought = (values != 0).astype(float)
    buyers_mean = np.average(values, weights=sample.weight * bought)
    log_spend = [1.0, 0.0]
    buying = [0.0, 1.0]
    spend_among_buyers = [1.0, -buyers_mean]

    design_effect = 1.0
    for coefficients in np.array([log_spend, buying, spend_among_buyers]):
        on_spend, on_buying = coefficients
        if_independent = sample.variance(sample.contrast(on_spend * values + on_buying * bought))
        if if_independent > _ROUNDING_VARIANCE:
            design_effect = max(design_effect, design_variance(coefficients) / if_independent)
    if design_effect <= _HARMLESS_DESIGN_EFFECT:
        return sample
    return replace(
        sample, weight=sample.weight / design_effect, squares=sample.squares / design_effect
    )


def _with_estimates(plain: LatentFit, found: Search, weight: float, level: float) -> LatentFit:
    """Adds to the plain difference everything that the optima give without random draws."""
    best = found.shared
    separate = found.separate
    is_weighted = not np.allclose(best.sample.weight, best.sample.squares)
    model_se = best.sandwich_se() if is_weighted else best.delta_se()
    estimate = weight * best.effect + (1 - weight) * plain.difference
    se = blended_se(weight, model_se, plain.difference_se)
    margin = normal_quantile(level) * se
    model = model_of(best.parameters, separate_sds=False)
    control_size, treated_size = best.sample.arm_sizes()
    oracle_sd = model.unit_sd(treated_size / (treated_size + control_size)).oracle
    return replace(
        plain,
        estimate=estimate,
        se=se,
        ci_low=estimate - margin,
        ci_high=estimate + margin,
        variance_reduction=1 - (se / plain.difference_se) ** 2,
        delta_se=best.delta_se(),
        sandwich_se=best.sandwich_se(),
        oracle_se=oracle_sd * float(np.sqrt(1 / treated_size + 1 / control_size)),
        separate_estimate=separate.effect,
        separate_se=separate.sandwich_se() if is_weighted else separate.delta_se(),
        log_likelihood=best.log_likelihood,
        ios=best.ios(),
        model=model,
        separate_model=model_of(separate.parameters, separate_sds=True),
        model_weight=weight,
    )


def _first_failure(checks: Sequence[Finding]) -> Status:
    """Too few added buyers set no status: they lower the model's weight instead."""
    for check in checks:
        if not check.passed and check.name != "no_added_buyers":
            return check.name
    return "ok"
