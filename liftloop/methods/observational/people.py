"""Whether two sets of units are alike in their covariates, from counts that add up over parts."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from liftloop.methods.arrays import Codes, Floats

_GROUPS = 10  # deciles of a number, or the commonest levels of a category
_BINS = _GROUPS + 2  # then come other levels, and missing values

# Distances are shares of units. One must be this large, and by this much beyond chance.
_LARGE_DISTANCE = 0.2
_CERTAIN_DISTANCE = 0.1
_CHANCE = 2.5  # times the root of 1/n + 1/m


@dataclass(frozen=True, eq=False)
class Bins:
    """Sorts units into a few bins for each covariate.

    Attributes:
        cuts: For each numeric covariate, the upper ends of its bins.
        levels: For each other covariate, the levels that have a bin.
    """

    cuts: dict[str, Floats]
    levels: dict[str, pd.Index]

    @classmethod
    def fit(cls, covariates: pd.DataFrame) -> Self:
        """Sets the bins from a sample of units."""
        cuts = {}
        levels = {}
        for name, values in covariates.items():
            if pd.api.types.is_numeric_dtype(values):
                deciles = values.astype(float).quantile(np.arange(1, _GROUPS) / _GROUPS)
                cuts[name] = deciles.dropna().to_numpy()
            else:
                levels[name] = values.astype("str").value_counts().index[:_GROUPS]
        return cls(cuts, levels)

    @property
    def names(self) -> list[str]:
        """The covariates, in the order of `codes` and of `count_bins`."""
        return [*self.cuts, *self.levels]

    def codes(self, covariates: pd.DataFrame) -> Codes:
        """Shape (covariates, units): each unit's bin."""
        codes = np.empty((len(self.names), len(covariates)), np.int64)
        for own, name in zip(codes, self.names, strict=True):
            values = covariates[name]
            if name in self.cuts:
                values = pd.to_numeric(values, errors="coerce")
                own[:] = np.searchsorted(self.cuts[name], values.astype(float))
            else:
                position = self.levels[name].get_indexer(values.astype("str"))
                own[:] = np.where(position < 0, _GROUPS, position)
            own[values.isna().to_numpy()] = _BINS - 1
        return codes

    def most_unlike(self, left: Floats, right: Floats) -> str | None:
        """The covariate in which two sets of units differ most, if they clearly differ in any.

        For a number the distance is Kolmogorov and Smirnov's, and otherwise total variation.

        Args:
            left: What `count_bins` gave for one set. It must have units.
            right: Likewise, for the other.
        """
        left_units, right_units = left[0].sum(), right[0].sum()
        gaps = left / left_units - right / right_units
        distance = np.where(
            np.arange(len(gaps)) < len(self.cuts),
            np.abs(gaps.cumsum(axis=1)).max(axis=1),
            np.abs(gaps).sum(axis=1) / 2,
        )
        chance = _CHANCE * np.sqrt(1 / left_units + 1 / right_units)
        if distance.max() > max(_LARGE_DISTANCE, _CERTAIN_DISTANCE + chance):
            return self.names[distance.argmax()]
        return None


def count_bins(codes: Codes) -> Floats:
    """Shape (covariates, bins): how many of the units of `Bins.codes` are in each bin."""
    counts = [np.bincount(own, minlength=_BINS) for own in codes]
    return np.array(counts, float).reshape(-1, _BINS)
