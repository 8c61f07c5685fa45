"""Measures how the columns of a sample go together."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from liftloop.readers.guessing.sample import Sample

IMBALANCE = 4.0  # standard errors between arms, which chance gives about once in 16,000 columns
_ROUNDING_ERROR = 1e-9  # keeps a constant column from counting as unbalanced
_BINS = 20
_FEWEST_ROWS_PER_GROUP = 10
_UNEQUAL_SHARES = 0.001  # the p-value below which labels were not drawn with equal chances


def imbalance(
    sample: Sample, column: str, is_treated: pd.Series, within: Iterable[str | None] = ()
) -> float:
    """By how many standard errors a column differs between the treated and the rest.

    Treatment and the column are centred within the groups that the columns `within` make, and the
    sum of their products is compared with its standard error. The result is the largest of those
    for the column's numbers, its gaps and its commonest labels.
    """
    cells = sample.text[column]
    parts = [cells.isna().to_numpy(float)]
    if column in sample.numbers:
        numbers = sample.numbers[column]
        parts.append(np.where(np.isfinite(numbers), numbers, np.nan))
    else:
        labels = cells.value_counts().index[:_BINS]
        parts += [cells.isin([label]).to_numpy(float) for label in labels]

    groups = [sample.text[name].fillna("") for name in within if name]
    values = pd.DataFrame(np.column_stack([is_treated.to_numpy(float), *parts]))
    centred = values - (values.groupby(groups).transform("mean") if groups else values.mean())
    products = centred.to_numpy()[:, 1:] * centred.to_numpy()[:, :1]
    standard_errors = np.sqrt(np.nansum(products**2, axis=0)) + _ROUNDING_ERROR
    return float((np.abs(np.nansum(products, axis=0)) / standard_errors).max())


def explained_share(sample: Sample, column: str, target: np.ndarray) -> float:
    """The share of the variance of `target` that a column explains, beyond what chance would.

    Rows are grouped by the column's labels, or by ranges of its numbers. Gaps and zeros are groups
    of their own, so a column that only buyers fill explains who bought.
    """
    rows = pd.DataFrame({"group": _groups(sample, column), "target": target}).dropna()
    group_count = rows["group"].nunique()
    variance = rows["target"].var()
    if len(rows) <= group_count or not variance > 0:
        return 0.0
    residuals = rows["target"] - rows.groupby("group")["target"].transform("mean")
    return float(1 - (residuals**2).sum() / (len(rows) - group_count) / variance)


def _groups(sample: Sample, column: str) -> np.ndarray:
    cells = sample.text[column]
    most_groups = max(2, len(cells) // _FEWEST_ROWS_PER_GROUP)
    if column not in sample.numbers:
        has_few_labels = cells.nunique() <= most_groups
        return pd.factorize(cells)[0] if has_few_labels else cells.isna().to_numpy(int)
    numbers = pd.Series(sample.numbers[column])
    bins = min(_BINS, most_groups)
    if numbers.nunique() <= bins:
        return pd.factorize(numbers)[0]
    ranges = np.ceil(numbers.where(numbers != 0).rank(pct=True) * bins)
    return ranges.mask(numbers == 0, 0).fillna(-1).to_numpy()


def has_equal_shares(cells: pd.Series) -> bool:
    """Whether the labels are as even as a draw with equal chances would leave them."""
    counts = cells.value_counts().to_numpy(float)
    statistic = ((counts - counts.mean()) ** 2).sum() / counts.mean()
    return bool(chdtrc(len(counts) - 1, statistic) > _UNEQUAL_SHARES)


def is_same_split(first: pd.Series, second: pd.Series) -> bool:
    """Whether two columns put the rows into the same groups, under whatever labels."""
    pairs = pd.DataFrame({"first": first, "second": second}).drop_duplicates()
    return bool(pairs["first"].is_unique and pairs["second"].is_unique)
