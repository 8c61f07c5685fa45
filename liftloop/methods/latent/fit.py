"""Latent stratification of one experiment, from its unit-level data."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from liftloop.errors import ParameterError
from liftloop.methods.arguments import as_numbers, require_share
from liftloop.methods.arrays import Floats
from liftloop.methods.latent.assessment import (
    assess,
    negative_spend_result,
    plain_contrasts,
    with_design_status,
)
from liftloop.methods.latent.result import LatentFit
from liftloop.methods.latent.sample import weighted_sample
from liftloop.methods.readout.design import ReadoutDesign, design_of
from liftloop.methods.readout.trouble import ratio_surprise
from liftloop.methods.seeds import derive_rng

MIN_DRAWS = 100  # with fewer, the two-sided test could hardly ever fail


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
    """Fits the three strata by maximum likelihood, and checks the fit.

    Args:
        spend: Each unit's spend, zero for those who bought nothing.
        treated: True or 1 for the units assigned to treatment.
        stratum: The groups within which units were randomised.
        probability: Each unit's chance of treatment, or one chance for all. Needed if it varies
            within a stratum.
        cluster: The groups that were randomised whole, or the unit's id if it has several rows.
        logged: Whether `spend` is already log(1 + spend).
        ios_draws: Simulated data sets for the misspecification test: at least 100, or 0 to skip it.
        bootstrap_draws: Resampled data sets for `bootstrap_se`: at least 100, or 0 to skip it.
        seed: Seeds both kinds of draw.
        level: The confidence level.

    Returns:
        The effect on log(1 + spend), with the fitted model, the checks and a status.
    """
    require_share("level", level)
    _require_draws("ios_draws", ios_draws)
    _require_draws("bootstrap_draws", bootstrap_draws)
    design = design_of(treated, stratum=stratum, probability=probability, cluster=cluster)
    amounts = as_numbers("spend", spend, design.rows_given)[design.rows]
    if design.status != "ok":
        return LatentFit(status=design.status)
    refunds = int(np.count_nonzero(amounts < 0))
    if refunds:
        return negative_spend_result(refunds)

    values = amounts if logged else np.log1p(amounts)
    fit = fit_values(design, values, ios_draws, bootstrap_draws, derive_rng(seed, "latent"), level)
    totals = {
        "rounds": 1,
        "units": design.units,
        "left_out": design.left_out,
        "ratio_surprise": ratio_surprise(treated, probability, cluster),
    }
    return with_design_status(fit, totals)


def fit_values(
    design: ReadoutDesign,
    values: Floats,
    ios_draws: int,
    bootstrap_draws: int,
    rng: np.random.Generator,
    level: float = 0.95,
) -> LatentFit:
    """Fits and checks the log spend of a design's usable rows.

    Any of the `values` but zero is a buyer's. The arguments after it are those of `assess`.
    """
    contrasts = plain_contrasts(design, values)
    effect_on_spend, _ = contrasts.estimate
    covariance = contrasts.moments().covariance
    weight = design.weights.unit * design.units
    return assess(
        weighted_sample(values, design.treated, weight, weight**2),
        difference=float(effect_on_spend),
        design_variance=lambda coefficients: coefficients @ covariance @ coefficients,
        ios_draws=ios_draws,
        bootstrap_draws=bootstrap_draws,
        rng=rng,
        level=level,
    )


def _require_draws(name: str, draws: int) -> None:
    if not isinstance(draws, int | np.integer) or (draws != 0 and draws < MIN_DRAWS):
        raise ParameterError(
            f"{name} must be 0 or a whole number of at least {MIN_DRAWS}, not {draws!r}."
        )
