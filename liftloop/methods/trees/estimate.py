"""The paper's estimator for a stratified test, for its subgroups, and for several waves together."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from liftloop.errors import ParameterError
from liftloop.methods.results import Result
from liftloop.methods.trees import inputs

_Z = NormalDist().inv_cdf(0.975)


@dataclass(frozen=True, repr=False, eq=False)
class StratifiedEffect(Result):
    """An average effect with its standard error and 95% normal interval."""

    estimate: float
    se: float
    ci_low: float
    ci_high: float
    units: int


def stratified_effect(
    outcome: ArrayLike, treated: ArrayLike, stratum: ArrayLike
) -> StratifiedEffect:
    """The strata's differences in means, weighted by their sizes, with the variance of the paper's theorem 3.2."""
    values = inputs.finite("outcome", outcome)
    codes, names = inputs.labels("stratum", stratum, len(values))
    cell = 2 * codes + inputs.arms(treated, len(values))
    counts = np.bincount(cell, minlength=2 * len(names))
    if len(values) == 0 or counts.min() < 2:
        which = f"Stratum {names[counts.argmin() // 2]} has" if len(values) else "There are"
        raise ParameterError(
            f"{which} fewer than 2 units in an arm. Join it with a stratum of the same treated share."
        )
    means = np.bincount(cell, values) / counts
    noise = np.bincount(cell, (values - means[cell]) ** 2) / (counts - 1) / counts
    weights, effects = (counts[0::2] + counts[1::2]) / len(values), means[1::2] - means[0::2]
    estimate = float(weights @ effects)
    variance = weights**2 @ (noise[0::2] + noise[1::2]) + weights @ (effects - estimate) ** 2 / len(
        values
    )
    return _effect(estimate, variance, len(values))


def subgroup_effects(
    outcome: ArrayLike, treated: ArrayLike, stratum: ArrayLike, subgroup: ArrayLike
) -> pd.DataFrame:
    """`stratified_effect` within each subgroup (the paper's section 3.2.3), one row for each."""
    values = inputs.finite("outcome", outcome)
    arm, (strata, names) = (
        inputs.arms(treated, len(values)),
        inputs.labels("stratum", stratum, len(values)),
    )
    codes, groups = inputs.labels("subgroup", subgroup, len(values))
    found = []
    for code, group in enumerate(groups):
        rows = codes == code
        try:
            effect = stratified_effect(values[rows], arm[rows], np.asarray(names)[strata[rows]])
        except ParameterError as error:
            raise ParameterError(f"In subgroup {group}: {error}") from None
        found.append({"subgroup": group, **vars(effect)})
    return pd.DataFrame(found)


def pool_waves(*waves: StratifiedEffect) -> StratifiedEffect:
    """Waves on different units, weighted by their sizes (the paper's section 3.2.2).

    Inverse-variance weights would be biased, because a wave's design depends on the outcomes of those before it.
    """
    if not waves:
        raise ParameterError("pool_waves needs at least one wave.")
    units = sum(wave.units for wave in waves)
    estimate = sum(wave.units * wave.estimate for wave in waves) / units
    return _effect(estimate, sum((wave.units * wave.se / units) ** 2 for wave in waves), units)


def _effect(estimate: float, variance: float, units: int) -> StratifiedEffect:
    estimate, se = float(estimate), float(np.sqrt(variance))
    return StratifiedEffect(estimate, se, estimate - _Z * se, estimate + _Z * se, units)
