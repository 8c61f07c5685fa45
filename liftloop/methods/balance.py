"""Whether an experiment's arms look randomised: their sizes against the plan, their covariates against each other."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy import special

from liftloop.errors import ParameterError
from liftloop.methods.results import Result

__all__ = ["Balance", "SampleRatio", "covariate_balance", "sample_ratio"]

Floats = NDArray[np.float64]

FALSE_ALARM_RATE = 0.001
_MAX_GROUPS = 20
_MAX_LEVELS = 20
_MIN_EXPECTED = 10


@dataclass(frozen=True, repr=False, eq=False)
class SampleRatio(Result):
    """How many were treated, against how many the plan expects. With clusters, the counts are of clusters."""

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
        return f"{self.treated:,} of {self.units:,} treated, {self.expected:,.0f} planned (p = {self.p_value:.2g})"


@dataclass(frozen=True, repr=False, eq=False)
class Balance(Result):
    """One joint test of all covariates, and each term's treated-minus-control difference in standard deviations."""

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
    """Test the number treated against each unit's planned chance of treatment.

    Units with different chances are also tested apart, with a Bonferroni correction, so that a surplus among some
    cannot hide a shortfall among others.
    """
    arm = _arms(treated)
    chance = _chances(probability, len(arm))
    if cluster is not None:
        _, first = np.unique(_codes(cluster, len(arm), "cluster"), return_index=True)
        arm, chance = arm[first], chance[first]
    group, values = pd.factorize(chance)
    if len(values) > _MAX_GROUPS:
        group = np.searchsorted(np.quantile(chance, [0.2, 0.4, 0.6, 0.8]), chance)
    sums = np.stack([np.bincount(group), np.bincount(group, arm), np.bincount(group, chance)])
    sums = sums[:, sums[0] > 0]
    if sums.shape[1] > 1:
        sums = np.column_stack([sums, sums.sum(axis=1)])
    # Unequal chances within a group make its count vary less than a binomial's, so the test stays valid.
    size, count, share = sums[0].astype(int), sums[1].astype(int), sums[2] / sums[0]
    tails = np.minimum(
        special.bdtr(count, size, share), special.bdtr(size - count, size, 1 - share)
    )
    p_value = min(1.0, 2 * float(tails.min()) * len(size))
    return SampleRatio(len(arm), int(arm.sum()), float(chance.sum()), p_value)


def covariate_balance(
    covariates: pd.DataFrame,
    treated: ArrayLike,
    *,
    stratum: Any = None,
    probability: ArrayLike | None = None,
    cluster: Any = None,
) -> Balance:
    """Test whether the covariates predict the arm, beyond what the design's strata and chances explain.

    This is a randomisation score test: the sum of (arm - chance) x covariate, against its covariance under the
    design. Without `probability`, the chance is the stratum's treated share. A category's commonest levels and a
    column's missingness are terms of their own. Numbers are clipped at their outer half percents, so that a few
    outliers do not raise a false alarm.
    """
    arm = _arms(treated)
    if len(covariates) != len(arm):
        raise ParameterError(f"covariates has {len(covariates)} rows, but treated has {len(arm)}.")
    block = np.zeros(len(arm), np.intp) if stratum is None else _codes(stratum, len(arm), "stratum")
    if probability is None:
        chance = (np.bincount(block, arm) / np.bincount(block))[block]
    else:
        chance = _chances(probability, len(arm))
    weight = chance * (1 - chance)
    block_weight = np.maximum(np.bincount(block, weight), np.finfo(float).tiny)
    # Centring in a stratum uses up one of its units.
    size = np.bincount(block)[block]
    spread = np.sqrt(weight * size / np.maximum(size - 1, 1))
    group = None if cluster is None else _codes(cluster, len(arm), "cluster")
    residual = arm - chance

    names, scores, columns = [], [], []
    for name, values in _terms(covariates, smaller_share=min(arm.mean(), 1 - arm.mean())):
        deviation = values.std()
        if deviation <= 1e-12 * abs(values.mean()):
            continue
        centred = (values - (np.bincount(block, weight * values) / block_weight)[block]) / deviation
        column = centred * spread if group is None else np.bincount(group, centred * spread)
        if column @ column > 1e-12:
            names.append(name)
            scores.append(residual @ centred)
            columns.append(column)
    if not names:
        return Balance(pd.Series(dtype=float), 0.0, 0, 1.0)
    design, score = np.stack(columns), np.array(scores)
    variances, axes = np.linalg.eigh(design @ design.T)
    kept = variances > 1e-9 * variances.max()
    statistic = float(np.sum((score @ axes[:, kept]) ** 2 / variances[kept]))
    freedom = int(kept.sum())
    return Balance(
        pd.Series(score / weight.sum(), names),
        statistic,
        freedom,
        float(special.chdtrc(freedom, statistic)),
    )


def _terms(covariates: pd.DataFrame, smaller_share: float) -> Iterator[tuple[str, Floats]]:
    """Numeric columns that stand for the covariates, leaving out those too rare for a normal approximation."""

    def common(count: int) -> bool:
        return min(count, len(covariates) - count) * smaller_share >= _MIN_EXPECTED

    for name, column in covariates.items():
        missing = column.isna().to_numpy()
        if common(int(missing.sum())):
            yield f"{name} missing", missing.astype(float)
        if missing.all():
            continue
        if pd.api.types.is_numeric_dtype(column):
            values = column.to_numpy(dtype=float, na_value=np.nan)
            known = values[~missing]
            low, middle, high = np.quantile(known[:: len(known) // 20_000 + 1], [0.005, 0.5, 0.995])
            values = np.where(missing, middle, values).clip(low, high)
            if np.count_nonzero(values != middle) * smaller_share >= _MIN_EXPECTED:
                yield str(name), values
        else:
            codes, levels = pd.factorize(column)
            counts = np.bincount(codes[~missing])
            for code in np.argsort(-counts, kind="stable")[:_MAX_LEVELS]:
                if common(counts[code]):
                    yield f"{name} = {levels[code]}", (codes == code).astype(float)


def _arms(treated: ArrayLike) -> Floats:
    arm = np.asarray(treated, dtype=float)
    if arm.ndim != 1 or len(arm) == 0 or not ((arm == 0) | (arm == 1)).all():
        raise ParameterError("treated must hold a 0 or 1 for each of at least one unit.")
    return arm


def _chances(probability: ArrayLike, size: int) -> Floats:
    chance = np.asarray(probability, dtype=float)
    if chance.shape not in {(), (size,)} or not ((chance > 0) & (chance < 1)).all():
        raise ParameterError(
            f"probability must be one number, or {size} of them, above 0 and below 1."
        )
    return np.broadcast_to(chance, size)


def _codes(labels: Any, size: int, name: str) -> NDArray[np.intp]:
    if len(labels) != size:
        raise ParameterError(f"{name} has {len(labels)} values, but treated has {size}.")
    codes: NDArray[np.intp] = pd.factorize(pd.Series(labels), use_na_sentinel=False)[0]
    return codes
