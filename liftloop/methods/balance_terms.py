"""Turns covariates into the numeric terms whose balance between the arms is tested."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from liftloop.methods.arrays import Flags, Floats

_MAX_LEVELS = 20  # of a category, only this many commonest levels are terms
_MIN_EXPECTED = 10  # units in the smaller arm, for the normal approximation to hold
_CLIP_QUANTILES = (0.005, 0.995)  # so that a few outliers do not raise a false alarm
_QUANTILE_ROWS = 20_000  # for speed, quantiles come from at most this many evenly spaced rows


class Term(NamedTuple):
    """A number for each unit that stands for a covariate, or for one aspect of it."""

    name: str
    values: Floats


def covariate_terms(covariates: pd.DataFrame, smaller_share: float) -> Iterator[Term]:
    """Yields the covariates' terms, leaving out those too rare for a normal approximation.

    Args:
        covariates: One row per unit.
        smaller_share: The share of the units that the smaller arm holds.
    """
    for name, column in covariates.items():
        missing = column.isna().to_numpy()
        if _is_common(int(missing.sum()), len(column), smaller_share):
            yield Term(name=f"{name} missing", values=missing.astype(float))
        if missing.all():
            continue
        if pd.api.types.is_numeric_dtype(column):
            yield from _numeric_term(str(name), column, missing, smaller_share)
        else:
            yield from _level_terms(str(name), column, missing, smaller_share)


def _numeric_term(
    name: str, column: pd.Series, missing: Flags, smaller_share: float
) -> Iterator[Term]:
    """The column clipped, with the median for missing values, unless it is nearly constant."""
    values = column.to_numpy(dtype=float, na_value=np.nan)
    known = values[~missing]
    stride = len(known) // _QUANTILE_ROWS + 1
    low, high, median = np.quantile(known[::stride], [*_CLIP_QUANTILES, 0.5])
    values = np.where(missing, median, values).clip(low, high)
    if np.count_nonzero(values != median) * smaller_share >= _MIN_EXPECTED:
        yield Term(name=name, values=values)


def _level_terms(
    name: str, column: pd.Series, missing: Flags, smaller_share: float
) -> Iterator[Term]:
    """An indicator for each of a category's commonest levels."""
    codes, levels = pd.factorize(column)
    counts = np.bincount(codes[~missing])
    commonest_first = np.argsort(-counts, kind="stable")
    for code in commonest_first[:_MAX_LEVELS]:
        if _is_common(counts[code], len(column), smaller_share):
            yield Term(name=f"{name} = {levels[code]}", values=(codes == code).astype(float))


def _is_common(count: int, units: int, smaller_share: float) -> bool:
    """Whether the smaller arm expects enough units both with and without a trait."""
    return min(count, units - count) * smaller_share >= _MIN_EXPECTED
