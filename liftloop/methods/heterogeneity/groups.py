"""Ranges of the score: the effect in each, and who is in it."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple, Self, cast

import numpy as np
import pandas as pd

from liftloop.errors import ParameterError
from liftloop.methods.arguments import as_numbers, require_count
from liftloop.methods.arrays import Codes, Floats
from liftloop.methods.heterogeneity.repeats import Repeat, RepeatEstimates
from liftloop.methods.trial import Trial

MIN_GROUP_ARM = 10
"""A group with fewer units in an arm gets no estimate."""
PROFILE_LEVELS = 8
"""How many of a categorical covariate's commonest levels a profile shows."""


@dataclass(frozen=True)
class ScoreGroups:
    """How rows are grouped by their score. Groups are numbered from zero, lowest scores first.

    Attributes:
        count: The number of groups.
        cuts: The scores between them, or None for groups of equal size.
    """

    count: int
    cuts: Floats | None

    @classmethod
    def from_argument(cls, groups: int | Sequence[float]) -> Self:
        """Checks a caller's number of groups, or the scores at which to cut."""
        if np.ndim(groups) == 0:
            count = cast(int, groups)
            require_count("groups", count, 1)
            return cls(count=count, cuts=None)
        cuts = as_numbers("groups", groups)
        if any(low >= high for low, high in pairwise(cuts)):
            raise ParameterError(
                f"groups must be a number of groups, or scores in rising order, not {groups!r}."
            )
        return cls(count=len(cuts) + 1, cuts=cuts)

    def names(self) -> list[str]:
        """Each group's term."""
        return [f"group_{number}" for number in range(1, self.count + 1)]

    def assign(self, repeat: Repeat) -> Codes:
        """Gives each row its group, by its score in one repeat."""
        if self.cuts is not None:
            return np.searchsorted(self.cuts, repeat.score)
        return (_ranks_within_folds(repeat.score, repeat.folds) * self.count).astype(np.intp)


def group_effects(trial: Trial, repeat: Repeat, group: Codes, count: int) -> RepeatEstimates:
    """The mean doubly robust effect in each group; unknown where an arm is nearly empty.

    Args:
        trial: The rows.
        repeat: Their cross-fitted outcomes.
        group: Each row's group.
        count: The number of groups.
    """
    effect = repeat.outcomes.effect
    estimates = RepeatEstimates.unknown(count)
    for index in range(count):
        inside = group == index
        if trial.units_in_smaller_arm(inside) < MIN_GROUP_ARM:
            continue
        mean = effect[inside].mean()
        influence = np.where(inside, effect - mean, 0.0) / inside.mean()
        estimates.values[index] = mean
        estimates.variances[index] = trial.variance(influence)
    return estimates


class _ProfileRow(NamedTuple):
    """A row of `Heterogeneity.profiles`. The fields' names are its columns."""

    term: str
    share: float
    score: float
    covariate: str
    level: str | None
    mean: float
    overall: float


class _Feature(NamedTuple):
    """A numeric covariate, or the indicator of one level of a categorical one."""

    covariate: str
    level: str | None
    values: Floats


def group_profiles(
    covariates: pd.DataFrame, score: Floats, groups: ScoreGroups, assignments: list[Codes]
) -> pd.DataFrame:
    """Gives each covariate's mean, or the shares of its commonest levels, by group and overall.

    Args:
        covariates: The rows' covariates. Missing values are left out of a mean.
        score: Each row's score.
        groups: The groups.
        assignments: Each row's group in each repeat. A row counts in a group by the share of the
            repeats that put it there.
    """
    features = _features(covariates)
    score_column = len(features)
    values = np.column_stack([*(feature.values for feature in features), score])
    known = np.isfinite(values)
    values = np.where(known, values, 0.0)

    group_numbers = np.arange(groups.count)[:, None]
    membership = np.mean([group == group_numbers for group in assignments], axis=0)
    with np.errstate(invalid="ignore", divide="ignore"):
        group_means = membership @ values / (membership @ known)
        overall_means = values.sum(axis=0) / known.sum(axis=0)

    rows = []
    for term, members, means in zip(groups.names(), membership, group_means, strict=True):
        if not members.any():
            continue
        for column, feature in enumerate(features):
            row = _ProfileRow(
                term=term,
                share=members.mean(),
                score=means[score_column],
                covariate=feature.covariate,
                level=feature.level,
                mean=means[column],
                overall=overall_means[column],
            )
            rows.append(row)
    return pd.DataFrame(rows, columns=list(_ProfileRow._fields))


def no_profiles() -> pd.DataFrame:
    """The columns of `group_profiles`, without rows."""
    return pd.DataFrame([], columns=list(_ProfileRow._fields))


def _features(covariates: pd.DataFrame) -> list[_Feature]:
    features = []
    for name, column in covariates.items():
        if pd.api.types.is_numeric_dtype(column):
            numbers = column.to_numpy(np.float64, na_value=np.nan)
            features.append(_Feature(covariate=str(name), level=None, values=numbers))
            continue
        commonest = column.value_counts().sort_index().nlargest(PROFILE_LEVELS).index
        for level in sorted(commonest, key=str):
            indicator = (column == level).to_numpy(np.float64, na_value=0.0)
            features.append(_Feature(covariate=str(name), level=str(level), values=indicator))
    return features


def _ranks_within_folds(values: Floats, folds: Codes) -> Floats:
    """Each value's place in its fold, from 0 to 1; ties share one place.

    Out-of-fold predictions from different folds are not comparable: a fold's level falls as its own
    outcomes rise.
    """
    ranks = np.empty(len(values))
    for fold in np.unique(folds):
        rows = folds == fold
        _, position, counts = np.unique(values[rows], return_inverse=True, return_counts=True)
        middle_ranks = (np.cumsum(counts) - counts / 2) / counts.sum()
        ranks[rows] = middle_ranks[position]
    return ranks
