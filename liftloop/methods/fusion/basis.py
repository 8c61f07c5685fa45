"""Campaign attributes as the features that the observational bias may depend on (Ψ in the paper)."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtri

Floats = NDArray[np.float64]

MAX_CATEGORIES = 30
_SKEWED = 1.5


@dataclass(frozen=True, eq=False)
class Basis:
    """Centred features, one row per campaign."""

    values: Floats
    order: NDArray[
        np.int64
    ]  # per column: 0 intercept, 1 linear or category, 2 quadratic, 3 cubic, 4 knot
    attributes: int  # how many attributes vary, and so gave columns


def is_numeric(column: pd.Series) -> bool:
    """Whether an attribute is a quantity. Anything else is a category."""
    return pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column)


def as_numbers(column: pd.Series) -> Floats:
    """A numeric attribute, with NaN where it is missing or not finite."""
    values = column.to_numpy(float, na_value=np.nan)
    return np.where(np.isfinite(values), values, np.nan)


def as_categories(column: pd.Series) -> NDArray[np.intp]:
    """Codes of a categorical attribute. Missing is a category, and the rarest share one."""
    codes, _ = pd.factorize(column.astype("str"), sort=True, use_na_sentinel=False)
    counts = np.bincount(codes)
    if len(counts) <= MAX_CATEGORIES:
        return np.asarray(codes)
    common = np.argsort(-counts, kind="stable")[: MAX_CATEGORIES - 1]
    return np.where(np.isin(codes, common[counts[common] > 1]), codes, -1)


def spline_basis(attributes: pd.DataFrame, rows: NDArray[np.bool_], knots: int = 0) -> Basis:
    """An intercept, an orthonormal cubic spline of each numeric attribute and indicators of each category.

    Only the campaigns in the mask `rows` shape the basis. The others get zeros.
    """
    columns, order, used = [np.ones(rows.sum())], [0], 0
    for name in sorted(attributes.columns, key=str) if rows.any() else []:
        column = attributes[name][rows]
        terms = (
            _numeric_terms(as_numbers(column), knots)
            if is_numeric(column)
            else _indicators(as_categories(column))
        )
        used += bool(terms)
        order += [degree for degree, _ in terms]
        columns += [values for _, values in terms]
    values = np.zeros((len(rows), len(columns)))
    values[rows] = np.column_stack(columns)
    return Basis(values, np.array(order), used)


def _indicators(codes: NDArray[np.intp]) -> list[tuple[int, Floats]]:
    levels = np.unique(codes)
    return (
        [(1, (codes == level) - np.mean(codes == level)) for level in levels]
        if len(levels) > 1
        else []
    )


def _numeric_terms(values: Floats, knots: int) -> list[tuple[int, Floats]]:
    known = ~np.isnan(values)
    terms: list[tuple[int, Floats]] = []
    if known.any() and np.ptp(values[known]) > 0:
        x = (values[known] - values[known].mean()) / values[known].std()
        raw = [x, x**2, x**3]
        if (
            abs(np.mean(x**3)) > _SKEWED
        ):  # powers of a price or a budget would describe its largest value only
            scores = ndtri((pd.Series(x).rank().to_numpy() - 0.5) / len(x))
            raw, x = [scores, x, scores**2], scores
        raw += [
            np.maximum(x - knot, 0) ** 3
            for knot in np.quantile(x, np.linspace(0, 1, knots + 2)[1:-1])
        ]
        earlier = np.ones((1, len(x)))
        for degree, term in enumerate(raw, start=1):
            new = term - earlier.T @ (earlier @ term) / len(x)
            if new.std() > 1e-6 * np.abs(term).max():
                earlier = np.vstack([earlier, new / new.std()])
                column = np.zeros(len(values))
                column[known] = earlier[-1]
                terms.append((min(degree, 4), column))
    if known.any() and not known.all():
        terms.append((1, known.mean() - known))
    return terms
