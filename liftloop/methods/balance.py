"""Whether an experiment's arms look randomised.

Their sizes are tested against the plan, and their covariates against each other.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from liftloop.errors import ParameterError
from liftloop.methods.arguments import as_flags
from liftloop.methods.arrays import Codes, Floats
from liftloop.methods.balance_terms import covariate_terms
from liftloop.methods.results import Result

__all__ = ["Balance", "SampleRatio", "covariate_balance", "sample_ratio"]

FALSE_ALARM_RATE = 0.001

_MAX_CHANCE_GROUPS = 20  # more distinct chances than this are grouped by quintile
_QUINTILES = (0.2, 0.4, 0.6, 0.8)
_ROUNDING_ERROR = 1e-12  # a term that varies no more than this is constant
_COLLINEAR = 1e-9  # a direction with this share of the largest variance repeats other terms


@dataclass(frozen=True, repr=False, eq=False)
class SampleRatio(Result):
    """How many were treated, against how many the plan expects.

    With clusters, the counts are of clusters.

    Attributes:
        units: The number in both arms.
        treated: The number treated.
        expected: The number that the plan expects to be treated.
        p_value: Of the two-sided exact binomial test.
    """

    units: int
    treated: int
    expected: float
    p_value: float

    @property
    def passed(self) -> bool:
        """Whether chance explains the difference."""
        return self.p_value >= FALSE_ALARM_RATE

    @property
    def detail(self) -> str:
        """The finding in words."""
        return (
            f"{self.treated:,} of {self.units:,} treated, {self.expected:,.0f} planned "
            f"(p = {self.p_value:.2g})"
        )


@dataclass(frozen=True, repr=False, eq=False)
class Balance(Result):
    """One joint test of whether the arms differ in any covariate.

    Attributes:
        differences: Each term's treated-minus-control difference, in standard deviations.
        statistic: The chi-squared statistic of all terms together.
        degrees_of_freedom: The number of linearly independent terms.
        p_value: Of the joint test.
    """

    differences: pd.Series
    statistic: float
    degrees_of_freedom: int
    p_value: float

    @property
    def passed(self) -> bool:
        """Whether chance explains the differences."""
        return self.p_value >= FALSE_ALARM_RATE

    @property
    def detail(self) -> str:
        """The finding in words."""
        if self.differences.empty:
            return "no covariate varies enough to compare the arms"
        term = self.differences.abs().idxmax()
        return (
            f"largest difference: {term}, {self.differences[term]:+.3f} standard deviations "
            f"(joint p = {self.p_value:.2g})"
        )


def sample_ratio(treated: ArrayLike, probability: ArrayLike, *, cluster: Any = None) -> SampleRatio:
    """Tests the number treated against each unit's planned chance of treatment.

    Units with different chances are also tested apart, with a Bonferroni correction, so that a
    surplus among some cannot hide a shortfall among others.

    Args:
        treated: True or 1 for the units assigned to treatment.
        probability: Each unit's planned chance of treatment, or one chance for all.
        cluster: The groups that were randomised whole. Each then counts once.

    Returns:
        The counts and the p-value.
    """
    arm = _as_arms(treated)
    chance = _as_chances(probability, len(arm))
    if cluster is not None:
        _, first_rows = np.unique(_as_codes("cluster", cluster, len(arm)), return_index=True)
        arm = arm[first_rows]
        chance = chance[first_rows]
    return SampleRatio(
        units=len(arm),
        treated=int(arm.sum()),
        expected=float(chance.sum()),
        p_value=_binomial_p_value(arm, chance),
    )


def counted_sample_ratio(treated: ArrayLike, chance: Floats, count: Floats) -> SampleRatio:
    """`sample_ratio` for rows that each stand for `count` units."""
    arm = _as_arms(treated)
    return SampleRatio(
        units=round(count.sum()),
        treated=round(float(count @ arm)),
        expected=float(count @ chance),
        p_value=_binomial_p_value(arm, chance, count),
    )


def _binomial_p_value(arm: Floats, chance: Floats, count: Floats | None = None) -> float:
    """The smallest p-value, corrected, of each group of like chances and of all units together.

    Unequal chances within a group make its count vary less than a binomial's, so the test stays
    valid.
    """
    group, distinct_chances = pd.factorize(chance)
    if len(distinct_chances) > _MAX_CHANCE_GROUPS:
        group = np.searchsorted(np.quantile(chance, _QUINTILES), chance)
    group_size = np.bincount(group, count)
    if count is not None:
        arm = arm * count
        chance = chance * count
    # One column for each test.
    counts = np.stack([group_size, np.bincount(group, arm), np.bincount(group, chance)])
    counts = counts[:, group_size > 0]
    if np.count_nonzero(group_size) > 1:
        counts = np.column_stack([counts, counts.sum(axis=1)])
    units, treated, expected = counts

    mean_chance = expected / units
    trials = units.astype(int)
    successes = treated.astype(int)
    too_few = special.bdtr(successes, trials, mean_chance)
    too_many = special.bdtr(trials - successes, trials, 1 - mean_chance)
    smallest_tail = float(np.minimum(too_few, too_many).min())
    return min(1.0, 2 * smallest_tail * len(trials))


def covariate_balance(
    covariates: pd.DataFrame,
    treated: ArrayLike,
    *,
    stratum: Any = None,
    probability: ArrayLike | None = None,
    cluster: Any = None,
) -> Balance:
    """Tests whether the covariates predict the arm, beyond what strata and chances explain.

    This is a randomisation score test: the sum of (arm - chance) x covariate, against its
    covariance under the design. A category's commonest levels and a column's missingness are terms
    of their own. Numbers are clipped at their outer half percents, so that a few outliers do not
    raise a false alarm.

    Args:
        covariates: Values from before treatment, one row per unit: numeric, categorical or missing.
        treated: True or 1 for the units assigned to treatment.
        stratum: The groups within which units were randomised.
        probability: Each unit's chance of treatment, or one chance for all. By default, the treated
            share of its stratum.
        cluster: The groups that were randomised whole.

    Returns:
        The joint test, and each term's difference between the arms.
    """
    arm = _as_arms(treated)
    units = len(arm)
    if len(covariates) != units:
        raise ParameterError(f"covariates has {len(covariates)} rows, but treated has {units}.")
    strata = np.zeros(units, np.intp) if stratum is None else _as_codes("stratum", stratum, units)
    if probability is None:
        chance = (np.bincount(strata, arm) / np.bincount(strata))[strata]
    else:
        chance = _as_chances(probability, units)
    clusters = None if cluster is None else _as_codes("cluster", cluster, units)
    return _score_test(covariates, arm, chance, strata, clusters)


def _score_test(
    covariates: pd.DataFrame, arm: Floats, chance: Floats, strata: Codes, clusters: Codes | None
) -> Balance:
    """Scores each term, centred within strata, and tests the scores together."""
    arm_residual = arm - chance
    arm_variance = chance * (1 - chance)
    stratum_variance = np.maximum(np.bincount(strata, arm_variance), np.finfo(float).tiny)
    # Centring in a stratum uses up one of its units.
    stratum_size = np.bincount(strata)[strata]
    arm_sd = np.sqrt(arm_variance * stratum_size / np.maximum(stratum_size - 1, 1))

    names = []
    scores = []
    loadings = []  # for each term, the standard deviation that each unit or cluster adds to it
    for term in covariate_terms(covariates, smaller_share=min(arm.mean(), 1 - arm.mean())):
        term_sd = term.values.std()
        if term_sd <= _ROUNDING_ERROR * abs(term.values.mean()):
            continue
        stratum_mean = np.bincount(strata, arm_variance * term.values) / stratum_variance
        standardised = (term.values - stratum_mean[strata]) / term_sd
        loading = standardised * arm_sd
        if clusters is not None:
            loading = np.bincount(clusters, loading)
        if loading @ loading > _ROUNDING_ERROR:
            names.append(term.name)
            scores.append(arm_residual @ standardised)
            loadings.append(loading)
    if not names:
        return Balance(
            differences=pd.Series(dtype=float), statistic=0.0, degrees_of_freedom=0, p_value=1.0
        )

    score = np.array(scores)
    statistic, degrees_of_freedom = _chi_squared(score, np.stack(loadings))
    return Balance(
        differences=pd.Series(score / arm_variance.sum(), names),
        statistic=statistic,
        degrees_of_freedom=degrees_of_freedom,
        p_value=float(special.chdtrc(degrees_of_freedom, statistic)),
    )


def _chi_squared(score: Floats, loadings: Floats) -> tuple[float, int]:
    """The statistic and its degrees of freedom, over the directions in which the scores vary."""
    variances, directions = np.linalg.eigh(loadings @ loadings.T)
    kept = variances > _COLLINEAR * variances.max()
    statistic = np.sum((score @ directions[:, kept]) ** 2 / variances[kept])
    return float(statistic), int(kept.sum())


def _as_arms(treated: ArrayLike) -> Floats:
    arm = as_flags("treated", treated).astype(float)
    if len(arm) == 0:
        raise ParameterError("treated must hold a 0 or 1 for each of at least one unit.")
    return arm


def _as_chances(probability: ArrayLike, units: int) -> Floats:
    chance = np.asarray(probability, dtype=float)
    if chance.shape not in {(), (units,)} or not ((chance > 0) & (chance < 1)).all():
        raise ParameterError(
            f"probability must be one number, or {units} of them, above 0 and below 1."
        )
    return np.broadcast_to(chance, units)


def _as_codes(name: str, labels: Any, units: int) -> Codes:
    if len(labels) != units:
        raise ParameterError(f"{name} has {len(labels)} values, but treated has {units}.")
    codes: Codes = pd.factorize(pd.Series(labels), use_na_sentinel=False)[0]
    return codes
