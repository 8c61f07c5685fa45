"""Campaign attributes as the features that the observational bias may depend on."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtri

from liftloop.methods.arrays import Codes, Flags, Floats

# The orders of the features. Order 2 is a square.
INTERCEPT = 0
LINEAR = 1  # also a category, or the flag of a missing value
CUBIC = 3
KNOT = 4

MAX_CATEGORIES = 30  # of one attribute; beyond it, the rarest share one code
_RARE_CATEGORY = -1
_MAX_SKEWNESS = 1.5  # beyond it, powers of a price or a budget describe its largest value only
_NEGLIGIBLE_SHARE = 1e-6  # of a term; if the earlier terms leave less of it, that is rounding


@dataclass(frozen=True, eq=False)
class AttributeFeatures:
    """The basis of the bias regression (Ψ in the paper).

    Attributes:
        values: One row per campaign. Every column but the intercept is centred.
        order: Per column: 0 intercept, 1 linear or category, 2 quadratic, 3 cubic, 4 knot.
        attributes: How many attributes vary, and so gave columns.
    """

    values: Floats
    order: NDArray[np.int64]
    attributes: int


class _Feature(NamedTuple):
    order: int
    values: Floats


def is_numeric(column: pd.Series) -> bool:
    """Whether an attribute is a quantity. Anything else is a category."""
    return pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column)


def numeric_values(column: pd.Series) -> Floats:
    """The values of a numeric attribute, with NaN where they are missing or not finite."""
    values = column.to_numpy(float, na_value=np.nan)
    return np.where(np.isfinite(values), values, np.nan)


def as_labels(values: pd.Series) -> pd.Series:
    """An attribute's values as text."""
    if is_numeric(values):
        values = values.map("{:.12g}".format, na_action="ignore")
    return values.astype("str")


def category_codes(column: pd.Series) -> Codes:
    """The codes of a categorical attribute. Missing is a category, and the rarest share one."""
    codes, _ = pd.factorize(column.astype("str"), sort=True, use_na_sentinel=False)
    counts = np.bincount(codes)
    if len(counts) <= MAX_CATEGORIES:
        return np.asarray(codes)
    commonest = np.argsort(-counts, kind="stable")[: MAX_CATEGORIES - 1]
    repeated = commonest[counts[commonest] > 1]
    return np.where(np.isin(codes, repeated), codes, _RARE_CATEGORY)


def spline_basis(attributes: pd.DataFrame, rows: Flags, knots: int = 0) -> AttributeFeatures:
    """Builds an intercept, a cubic spline of each quantity and an indicator of each category.

    Args:
        attributes: One row per campaign.
        rows: The campaigns that shape the basis. The others get zeros.
        knots: The number of interior knots in each spline.
    """
    features = [_Feature(order=INTERCEPT, values=np.ones(rows.sum()))]
    varying_attributes = 0
    names = sorted(attributes.columns, key=str) if rows.any() else []
    for name in names:
        column = attributes[name][rows]
        if is_numeric(column):
            added = _numeric_features(numeric_values(column), knots)
        else:
            added = _category_features(category_codes(column))
        if added:
            varying_attributes += 1
            features.extend(added)

    values = np.zeros((len(rows), len(features)))
    values[rows] = np.column_stack([feature.values for feature in features])
    order = np.array([feature.order for feature in features])
    return AttributeFeatures(values=values, order=order, attributes=varying_attributes)


def _category_features(codes: Codes) -> list[_Feature]:
    levels = np.unique(codes)
    if len(levels) < 2:
        return []
    indicators = ((codes == level).astype(float) for level in levels)
    return [_Feature(order=LINEAR, values=column - column.mean()) for column in indicators]


def _numeric_features(values: Floats, knots: int) -> list[_Feature]:
    """An orthonormal spline of the known values, and a centred flag of the missing ones."""
    known = ~np.isnan(values)
    if not known.any():
        return []
    features = []
    if np.ptp(values[known]) > 0:
        for term in _orthonormalised(_spline_terms(values[known], knots)):
            column = np.zeros(len(values))
            column[known] = term.values
            features.append(_Feature(order=term.order, values=column))
    if not known.all():
        features.append(_Feature(order=LINEAR, values=known.mean() - known.astype(float)))
    return features


def _spline_terms(values: Floats, knots: int) -> list[Floats]:
    """Three polynomial terms, then one for each knot. Skewed values give way to normal scores."""
    standardised = (values - values.mean()) / values.std()
    if abs(np.mean(standardised**3)) > _MAX_SKEWNESS:
        ranks = pd.Series(standardised).rank().to_numpy()
        argument = ndtri((ranks - 0.5) / len(values))
        terms = [argument, standardised, argument**2]
    else:
        argument = standardised
        terms = [argument, argument**2, argument**3]
    interior_levels = np.linspace(0, 1, knots + 2)[1:-1]
    for knot in np.quantile(argument, interior_levels):
        terms.append(np.maximum(argument - knot, 0) ** 3)
    return terms


def _orthonormalised(terms: list[Floats]) -> list[_Feature]:
    """Gram-Schmidt, starting from the intercept. A term that adds nothing is left out."""
    campaigns = len(terms[0])
    earlier = np.ones((1, campaigns))
    features = []
    for degree, term in enumerate(terms, start=1):
        residual = term - earlier.T @ (earlier @ term) / campaigns
        if residual.std() > _NEGLIGIBLE_SHARE * np.abs(term).max():
            normalised = residual / residual.std()
            earlier = np.vstack([earlier, normalised])
            features.append(_Feature(order=min(degree, KNOT), values=normalised))
    return features
