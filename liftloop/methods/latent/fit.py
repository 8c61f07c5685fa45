"""Latent stratification of one experiment, with the checks that say whether to trust it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy import special

from liftloop.errors import ParameterError
from liftloop.methods.latent import diagnostics
from liftloop.methods.latent.diagnostics import Finding
from liftloop.methods.latent.likelihood import Floats, Sample
from liftloop.methods.latent.model import LatentModel
from liftloop.methods.latent.optimum import search
from liftloop.methods.readout.contrasts import Contrasts, contrast, joined
from liftloop.methods.readout.design import Design, design_of, numbers
from liftloop.methods.readout.estimands import check_level, design_trouble, ratio_surprise
from liftloop.methods.results import Result
from liftloop.methods.seeds import derive_rng

MIN_DRAWS = 100  # with fewer, the two-sided test could hardly ever fail


@dataclass(frozen=True, repr=False, eq=False)
class LatentFit(Result):
    """The effect on log(1 + spend). Trust it only if `status` is "ok".

    Attributes:
        se: The delta-method error; the sandwich one if units have unequal weights.
        difference: The plain difference in means on the same scale.
        variance_reduction: 1 - (se / difference_se)².
        status: "ok", or the name of the first check that failed.
        oracle_se: The error if every unit's stratum were known.
        separate_estimate: The effect when each stratum and arm has its own variance, as in `separate_model`.
        ios: The misspecification statistic. Its p-value is two-sided.
        checks: The name, whether it passed, and the detail of every check that could be made.
    """

    estimate: float = np.nan
    se: float = np.nan
    ci_low: float = np.nan
    ci_high: float = np.nan
    difference: float = np.nan
    difference_se: float = np.nan
    variance_reduction: float = np.nan
    status: str = "ok"
    delta_se: float = np.nan
    sandwich_se: float = np.nan
    bootstrap_se: float = np.nan
    oracle_se: float = np.nan
    separate_estimate: float = np.nan
    separate_se: float = np.nan
    log_likelihood: float = np.nan
    ios: float = np.nan
    ios_p_value: float = np.nan
    model: LatentModel | None = None
    separate_model: LatentModel | None = None
    checks: tuple[Finding, ...] = ()

    def to_pandas(self) -> pd.DataFrame:
        """One row: the effect, the plain difference and the status."""
        return super().to_pandas().loc[:, :"status"]


def fit_latent(
    spend: ArrayLike,
    treated: ArrayLike,
    *,
    stratum: Any = None,
    probability: Any = None,
    cluster: Any = None,
    logged: bool = False,
    ios_draws: int = 200,
    bootstrap_draws: int = 0,
    seed: int = 0,
    level: float = 0.95,
) -> LatentFit:
    """Fit the three strata by maximum likelihood, and check the fit.

    Args:
        spend: Each unit's spend, zero for those who bought nothing.
        treated: True or 1 for the units assigned to treatment.
        stratum: As in `difference`, and so are `probability`, `cluster` and `level`.
        logged: Whether `spend` is already log(1 + spend).
        ios_draws: Simulated data sets for the misspecification test; 0 skips it.
        bootstrap_draws: Resampled data sets for `bootstrap_se`; 0 skips it.
        seed: Seeds both.
    """
    check_level(level)
    for name, draws in (("ios_draws", ios_draws), ("bootstrap_draws", bootstrap_draws)):
        if not isinstance(draws, int | np.integer) or (draws != 0 and draws < MIN_DRAWS):
            raise ParameterError(
                f"{name} must be 0 or a whole number of at least {MIN_DRAWS}, not {draws!r}."
            )
    design = design_of(treated, stratum=stratum, probability=probability, cluster=cluster)
    amounts = numbers(spend, "spend", design.units + design.left_out)[design.rows]
    if design.status != "ok":
        return LatentFit(status=design.status)
    if (amounts < 0).any():
        return refunded(int(np.count_nonzero(amounts < 0)))
    values = amounts if logged else np.log1p(amounts)
    fit = fit_values(design, values, ios_draws, bootstrap_draws, derive_rng(seed, "latent"), level)
    surprise = ratio_surprise(treated, probability, cluster)
    totals = {
        "rounds": 1,
        "units": design.units,
        "left_out": design.left_out,
        "ratio_surprise": surprise,
    }
    return under_design(fit, totals)


def fit_values(
    design: Design,
    values: Floats,
    ios_draws: int,
    bootstrap_draws: int,
    rng: np.random.Generator,
    level: float = 0.95,
) -> LatentFit:
    """Fit and check the design's rows. Any value but zero is a buyer's."""
    contrasts = plain_contrasts(design, values)
    covariance, _ = contrasts.moments()
    weight = design.weight * design.units
    sample = weighted_sample(values, design.treated, weight, weight**2)
    plain = float(contrasts.estimate[0])
    return assess(
        sample,
        plain,
        lambda weights: weights @ covariance @ weights,
        ios_draws,
        bootstrap_draws,
        rng,
        level,
    )


def under_design(fit: LatentFit, totals: Mapping[str, Any]) -> LatentFit:
    """The fit, with the status of a faulty design if there is one: that spoils the plain difference too."""
    return replace(
        fit,
        status=next((name for name, found in design_trouble(totals).items() if found), fit.status),
    )


def refunded(count: int) -> LatentFit:
    """The result when some spend is negative."""
    detail = f"{count:,} rows have negative spend, which has no logarithm; use spend before refunds"
    return LatentFit(status="negative_spend", checks=(Finding("negative_spend", False, detail),))


def plain_contrasts(design: Design, values: Floats) -> Contrasts:
    """Two series: the plain effects on log spend and on buying."""
    return joined(
        [contrast(design, values), contrast(design, (values != 0).astype(float))], keep=[0, 2]
    )


def weighted_sample(
    values: Floats, treated: NDArray[np.bool_], weight: Floats, squares: Floats
) -> Sample:
    """The sample of units or bins, scaled so that neither an arm nor its buyers exceed their effective number."""
    bought = values != 0
    kind = treated + 2 * bought
    sums, squared = np.bincount(kind, weight, 4), np.bincount(kind, squares, 4)
    scale = (sums[:2] + sums[2:]) / (squared[:2] + squared[2:])
    scale = np.minimum(
        scale, np.divide(sums[2:], squared[2:], out=scale.copy(), where=squared[2:] > 0)
    )
    first, second = np.flatnonzero(kind == 3), np.flatnonzero(kind == 2)
    scales = np.repeat(scale[[1, 0, 1, 0]], [len(first), len(second), 1, 1])
    return Sample(
        values[first],
        values[second],
        scales * np.concatenate([weight[first], weight[second], sums[1::-1]]),
        scales**2 * np.concatenate([squares[first], squares[second], squared[1::-1]]),
    )


def _independent(sample: Sample, variance: Callable[[Floats], Any]) -> Sample:
    """The sample shrunk to the number of independent units that it is worth, if clusters or repeats make that fewer.

    The fit draws on who buys and on how much, so the worse of their design effects counts.
    """
    values, bought = sample.values, (sample.values != 0).astype(float)
    typical = np.average(values, weights=sample.weight * bought)
    effects = [1.0]
    for weights in np.array([[1.0, 0.0], [0.0, 1.0], [1.0, -typical]]):
        apart = sample.variance(sample.contrast(weights[0] * values + weights[1] * bought))
        if apart > 1e-20:
            effects.append(variance(weights) / apart)
    inflation = (
        max(effects) if max(effects) > 1.02 else 1.0
    )  # Bessel's correction alone gives a little over 1
    return replace(sample, weight=sample.weight / inflation, squares=sample.squares / inflation)


def assess(
    sample: Sample,
    difference: float,
    variance: Callable[[Floats], Any],
    ios_draws: int,
    bootstrap_draws: int,
    rng: np.random.Generator,
    level: float = 0.95,
) -> LatentFit:
    """Fit and check a sample. `variance` gives the design's variance of a combination of `plain_contrasts`."""
    plain = LatentFit(
        difference=difference, difference_se=float(np.sqrt(variance(np.array([1.0, 0.0]))))
    )
    if diagnostics.enough_buyers(sample).passed:
        sample = _independent(sample, variance)
    checks = [diagnostics.enough_buyers(sample)]
    if checks[0].passed:
        checks.append(diagnostics.spread_prices(sample))
    if (
        not checks[0].passed
        or min(np.ptp(sample.treated), np.ptp(sample.control)) < diagnostics.PRICE_WIDTH
    ):
        return replace(
            plain, status="price_pile" if checks[0].passed else "few_buyers", checks=tuple(checks)
        )

    found = search(sample)
    best, separate = found.shared, found.separate
    checks += [
        diagnostics.added_buyers(sample),
        diagnostics.single_optimum(found),
        diagnostics.normal_amounts(sample),
    ]
    ios_p_value = np.nan
    control, treated = np.bincount(sample.arm, sample.weight)
    if (
        ios_draws and best.theta[1] * treated >= 10
    ):  # with an empty stratum the statistic has no regular distribution
        ios_p_value = best.ios_p_value(ios_draws, rng)
        checks.append(diagnostics.ios_test(best.ios(), ios_p_value))
    checks += [diagnostics.equal_variances(found), diagnostics.agrees_with_separate(found)]
    checks += [diagnostics.agrees_with_difference(best)]

    weighted = not np.allclose(sample.weight, sample.squares)
    se = best.sandwich_se() if weighted else best.delta_se()
    margin = float(special.ndtri((1 + level) / 2)) * se
    model = LatentModel(*best.theta[:6].tolist())
    return replace(
        plain,
        estimate=best.effect,
        se=se,
        ci_low=best.effect - margin,
        ci_high=best.effect + margin,
        variance_reduction=1 - (se / plain.difference_se) ** 2,
        status=next((check.name for check in checks if not check.passed), "ok"),
        delta_se=best.delta_se(),
        sandwich_se=best.sandwich_se(),
        bootstrap_se=best.bootstrap_se(bootstrap_draws, rng) if bootstrap_draws else np.nan,
        oracle_se=model.unit_sd(treated / (treated + control)).oracle
        * float(np.sqrt(1 / treated + 1 / control)),
        separate_estimate=separate.effect,
        separate_se=separate.sandwich_se() if weighted else separate.delta_se(),
        log_likelihood=best.log_likelihood,
        ios=best.ios(),
        ios_p_value=ios_p_value,
        model=model,
        separate_model=LatentModel(*separate.theta.tolist()),
        checks=tuple(checks),
    )
