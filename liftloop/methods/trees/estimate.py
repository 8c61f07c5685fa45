"""The paper's estimator for a stratified test, for its subgroups, and for several waves."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from liftloop.errors import ParameterError
from liftloop.methods.arguments import as_flags, as_numbers
from liftloop.methods.results import Result
from liftloop.methods.trees.inputs import as_labels
from liftloop.methods.trees.sums import HOLDOUT, TREATED

MIN_UNITS_PER_ARM = 2  # the fewest from which an arm's variance can be estimated

# `intervals.Z95` differs from this in the last digit, which would show in stored intervals.
_Z95 = NormalDist().inv_cdf(0.975)


@dataclass(frozen=True, repr=False, eq=False)
class StratifiedEffect(Result):
    """An average effect with its standard error and 95% normal interval.

    Attributes:
        estimate: The average effect per unit, on the scale of the outcome.
        se: Its standard error.
        ci_low: The lower end of the interval.
        ci_high: The upper end of the interval.
        units: The number of units, over both arms.
    """

    estimate: float
    se: float
    ci_low: float
    ci_high: float
    units: int


def stratified_effect(
    outcome: ArrayLike, treated: ArrayLike, stratum: ArrayLike
) -> StratifiedEffect:
    """Estimates the average effect as the strata's differences in means, weighted by their sizes.

    Args:
        outcome: Each unit's outcome.
        treated: Each unit's arm.
        stratum: Each unit's stratum, as any label.

    Returns:
        The effect, with the variance of the paper's theorem 3.2.

    Raises:
        ParameterError: If a stratum has fewer than 2 units in an arm.
    """
    outcomes = as_numbers("outcome", outcome)
    units = len(outcomes)
    strata = as_labels("stratum", stratum, units)
    cell = 2 * strata.codes + as_flags("treated", treated, units)  # one arm of one stratum
    counts = np.bincount(cell, minlength=2 * len(strata.names))
    if units == 0 or counts.min() < MIN_UNITS_PER_ARM:
        subject = f"Stratum {strata.names[counts.argmin() // 2]} has" if units else "There are"
        raise ParameterError(
            f"{subject} fewer than {MIN_UNITS_PER_ARM} units in an arm. "
            "Join it with a stratum of the same treated share."
        )
    means = np.bincount(cell, outcomes) / counts
    variance_of_means = np.bincount(cell, (outcomes - means[cell]) ** 2) / (counts - 1) / counts

    weights = counts.reshape(-1, 2).sum(axis=1) / units
    means_by_arm = means.reshape(-1, 2)
    effects = means_by_arm[:, TREATED] - means_by_arm[:, HOLDOUT]
    estimate = float(weights @ effects)
    within_strata = weights**2 @ variance_of_means.reshape(-1, 2).sum(axis=1)
    between_strata = weights @ (effects - estimate) ** 2 / units
    return _with_interval(estimate, within_strata + between_strata, units)


def subgroup_effects(
    outcome: ArrayLike, treated: ArrayLike, stratum: ArrayLike, subgroup: ArrayLike
) -> pd.DataFrame:
    """Estimates `stratified_effect` within each subgroup (the paper's section 3.2.3).

    Args:
        outcome: Each unit's outcome.
        treated: Each unit's arm.
        stratum: Each unit's stratum, as any label.
        subgroup: Each unit's subgroup, as any label.

    Returns:
        One row per subgroup, in sorted order: `subgroup` and the fields of `StratifiedEffect`.
    """
    outcomes = as_numbers("outcome", outcome)
    is_treated = as_flags("treated", treated, len(outcomes))
    strata = as_labels("stratum", stratum, len(outcomes))
    subgroups = as_labels("subgroup", subgroup, len(outcomes))
    stratum_names = np.asarray(strata.names)
    effects = []
    for code, name in enumerate(subgroups.names):
        rows = subgroups.codes == code
        try:
            effect = stratified_effect(
                outcomes[rows], is_treated[rows], stratum_names[strata.codes[rows]]
            )
        except ParameterError as error:
            raise ParameterError(f"In subgroup {name}: {error}") from None
        effects.append({"subgroup": name, **vars(effect)})
    return pd.DataFrame(effects)


def pool_waves(*waves: StratifiedEffect) -> StratifiedEffect:
    """Pools waves on different units, weighted by their sizes (the paper's section 3.2.2).

    Inverse-variance weights would be biased, because a wave's design depends on the outcomes of
    those before it.

    Args:
        *waves: The effect in each wave. There must be at least one.

    Returns:
        The average effect over the units of all the waves.
    """
    if not waves:
        raise ParameterError("pool_waves needs at least one wave.")
    units = sum(wave.units for wave in waves)
    estimate = sum(wave.units * wave.estimate for wave in waves) / units
    variance = sum((wave.units * wave.se / units) ** 2 for wave in waves)
    return _with_interval(float(estimate), variance, units)


def _with_interval(estimate: float, variance: float, units: int) -> StratifiedEffect:
    se = float(np.sqrt(variance))
    return StratifiedEffect(
        estimate=estimate,
        se=se,
        ci_low=estimate - _Z95 * se,
        ci_high=estimate + _Z95 * se,
        units=units,
    )
