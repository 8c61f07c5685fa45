"""The design columns of one covariate: a spline for numbers, or indicators for categories.

The fields of `Curve` and `Levels` are stored, under these names, in every saved model.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from liftloop.errors import ParameterError
from liftloop.methods.arrays import Codes, Floats
from liftloop.methods.nuisance.kernels import to_positions, write_spline

MAX_LEVELS = 100
MIN_KNOTS = 3  # a natural spline with fewer is a straight line
MAX_KNOTS = 5
KNOT_QUANTILES = {3: (0.1, 0.5, 0.9), 4: (0.05, 0.35, 0.65, 0.95), 5: (0.02, 0.25, 0.5, 0.75, 0.98)}
BEND_SCALE = 0.4  # bends get smaller columns than trends, so one penalty shrinks them more

_MIN_CURVE_VALUES = 4  # two are left once the smallest and the largest are set aside
_BULK_QUANTILES = (0.02, 0.5, 0.98)
_MAX_REACH = 20  # how far a curve extends beyond the bulk of the values, in widths of the bulk
_SKEW_RATIO = 3  # skewed: the bulk reaches this many times further above the median than below
_MIN_SHIFT = 0.02  # as a share of the bulk's reach below the median; it keeps the log finite
_REDUNDANT_SHARE = 1e-8  # a term is dropped if earlier ones leave less of its mean square


class _SplineArguments(NamedTuple):
    """A curve's fields in the types that `write_spline` takes."""

    shift: float
    knots: Floats
    mixing: Floats


@dataclass(frozen=True)
class Curve:
    """A numeric covariate as a straight line and natural-spline bends.

    A value's *position* runs from 0 at `low` to 1 at `high`, and the curve is flat outside.

    Attributes:
        name: The covariate.
        low: The value at position 0.
        high: The value at position 1.
        fill: What a missing value counts as.
        shift: Set if the covariate is skewed. Its bends are then in log(position + shift).
        knots: Where the spline bends.
        mixing: Maps a constant and the raw terms to uncorrelated columns, with a row for each
            column. It is empty if the covariate hardly varies.
        marks_missing: Whether a last column is 1 where the value is missing.
    """

    name: str
    low: float
    high: float
    fill: float
    shift: float | None
    knots: list[float]
    mixing: list[list[float]]
    marks_missing: bool

    @property
    def width(self) -> int:
        """The number of design columns."""
        return len(self.mixing) + (1 if self.marks_missing else 0)

    def read(self, column: pd.Series) -> Floats:
        """The column as floats, which is what `write` takes."""
        return covariate_values(column)

    def write(self, values: NDArray[Any], out: Floats, first: int) -> None:
        """Writes this covariate's design columns to the rows of `out`, from row `first` on."""
        if self.mixing:
            position = to_positions(values, self.low, self.high, self.fill)
            spline = self._spline
            write_spline(position, spline.shift, spline.knots, spline.mixing, out, first)
        if self.marks_missing:
            out[first + len(self.mixing), : len(values)] = ~np.isfinite(values)

    @cached_property
    def _spline(self) -> _SplineArguments:
        return _SplineArguments(
            shift=self.shift or 0.0,
            knots=np.array(self.knots, float),
            mixing=np.array(self.mixing, float),
        )


@dataclass(frozen=True)
class Levels:
    """A categorical covariate as an indicator for each common level.

    Attributes:
        name: The covariate.
        levels: The common levels as text, with None for a missing value. Rare and new levels
            share the baseline.
    """

    name: str
    levels: list[str | None]

    @property
    def width(self) -> int:
        """The number of design columns."""
        return len(self.levels)

    def read(self, column: pd.Series) -> Codes:
        """Each row's position in `levels`, or -1, which is what `write` takes."""
        codes, distinct = pd.factorize(column)
        # A missing value has the code -1, which picks the last label.
        labels = [*map(str, distinct.tolist()), None]
        position_of = {level: position for position, level in enumerate(self.levels)}
        positions = np.array([position_of.get(label, -1) for label in labels])
        return positions[codes]

    def write(self, values: NDArray[Any], out: Floats, first: int) -> None:
        """Writes an indicator for each level to the rows of `out`, from row `first` on."""
        out[first : first + self.width, : len(values)] = values == np.arange(self.width)[:, None]


def is_numeric(column: pd.Series) -> bool:
    """Whether a covariate is modelled as a number, as times and durations are too."""
    return bool(pd.api.types.is_numeric_dtype(column) or column.dtype.kind in "mM")


def covariate_values(column: pd.Series) -> Floats:
    """A numeric covariate as floats, with NaN where it is missing. Times count in seconds."""
    if column.dtype.kind == "M":  # a time, which becomes the duration since 1970
        column = column - pd.Timestamp(0, tz=column.dt.tz)
    if column.dtype.kind == "m":  # a duration
        column = column.dt.total_seconds()
    try:
        return read_only(column.to_numpy(np.float64, na_value=np.nan))
    except (TypeError, ValueError) as error:
        raise ParameterError(
            f"The covariate {column.name!r} was fitted as numbers but now holds text."
        ) from error


def read_only(values: NDArray[Any]) -> NDArray[Any]:
    """A contiguous, read-only view of `values`.

    Frames hand out read-only arrays. Making all of them so lets each kernel compile once.
    """
    view = np.ascontiguousarray(values).view()
    view.flags.writeable = False
    return view


def fit_levels(name: str, column: pd.Series) -> Levels:
    """Lists the commonest levels that more than one row has, but not every row.

    A missing value is a level.
    """
    codes, distinct = pd.factorize(column)
    labels = [None, *map(str, distinct.tolist())]
    counts = np.bincount(codes + 1, minlength=len(labels))  # a missing value has the code -1
    informative = np.flatnonzero((counts > 1) & (counts < len(column)))
    commonest = sorted(informative, key=lambda level: (-counts[level], labels[level] or ""))
    return Levels(name=name, levels=[labels[level] for level in commonest[:MAX_LEVELS]])


def fit_curve(name: str, values: Floats, knot_count: int) -> Curve:
    """Chooses a numeric covariate's range, scale and knots.

    Args:
        name: The covariate.
        values: Its values, with NaN where they are missing.
        knot_count: The most knots to place. Below `MIN_KNOTS` the curve is a straight line.
    """
    ordered = np.sort(values[np.isfinite(values)])
    missing_count = len(values) - len(ordered)
    marks_missing = missing_count > 1 and len(ordered) > 1
    # The range is from the second smallest value to the second largest. No single row sets it, so
    # a held-out row is never far from the rows that its model was fitted on.
    if len(ordered) < _MIN_CURVE_VALUES or ordered[1] == ordered[-2]:
        return _flat_curve(name, marks_missing)
    fill = float(ordered[len(ordered) // 2])
    ordered = np.clip(ordered, ordered[1], ordered[-2])

    lower, median, upper = _quantiles(ordered, _BULK_QUANTILES)
    reach = _MAX_REACH * (upper - lower)
    low = float(max(ordered[0], lower - reach))
    high = float(min(ordered[-1], upper + reach))
    position = to_positions(read_only(ordered), low, high, fill)

    shift = None
    knots: list[float] = []
    distinct_count = 1 + np.count_nonzero(np.diff(position))
    if knot_count >= MIN_KNOTS and distinct_count >= MIN_KNOTS:
        shift = _log_shift(lower, median, upper, low, high)
        bend_axis = position if shift is None else np.log(position + shift)
        knots = np.unique(_quantiles(bend_axis, KNOT_QUANTILES[knot_count])).tolist()
    return Curve(
        name=name,
        low=low,
        high=high,
        fill=fill,
        shift=shift,
        knots=knots,
        mixing=_fit_mixing(position, shift, knots).tolist(),
        marks_missing=marks_missing,
    )


def _flat_curve(name: str, marks_missing: bool) -> Curve:
    """The curve of a covariate that hardly varies. At most its gaps get a column."""
    return Curve(
        name=name,
        low=0.0,
        high=1.0,
        fill=0.0,
        shift=None,
        knots=[],
        mixing=[],
        marks_missing=marks_missing,
    )


def _log_shift(lower: float, median: float, upper: float, low: float, high: float) -> float | None:
    """The `shift` of a covariate that is skewed to the right, or else None.

    It spaces the bulk's three quantiles evenly in logs, as they are for a lognormal covariate.
    """
    below = median - lower
    above = upper - median
    if not above > _SKEW_RATIO * below > 0:
        return None
    evenly_spacing = (below**2 / (above - below) - (lower - low)) / (high - low)
    return float(max(evenly_spacing, _MIN_SHIFT * below / (high - low)))


def _fit_mixing(position: Floats, shift: float | None, knots: list[float]) -> Floats:
    """The weights that turn a curve's raw terms into its design columns."""
    trend_count = 1 if shift is None else 2  # the position, and its log
    bend_count = max(0, len(knots) - 2)
    terms = np.empty((1 + trend_count + bend_count, len(position)))
    unmixed = np.eye(len(terms))
    write_spline(position, shift or 0.0, np.array(knots, float), unmixed, terms, 0)
    mixing = _decorrelate(terms)
    mixing[trend_count:] *= BEND_SCALE
    return mixing


def _quantiles(ordered: Floats, shares: tuple[float, ...]) -> Floats:
    """Quantiles of sorted values.

    Where ties would make some coincide they are those of the distinct values, and the first is
    the smallest value.
    """
    quantiles = _nearest_ranks(ordered, shares)
    if (np.diff(quantiles) > 0).all():
        return quantiles
    is_new = np.r_[True, np.diff(ordered) > 0]
    return _nearest_ranks(ordered[is_new], (0, *shares[1:]))


def _nearest_ranks(ordered: Floats, shares: tuple[float, ...]) -> Floats:
    ranks = np.rint(np.array(shares) * (len(ordered) - 1)).astype(int)
    return ordered[ranks]


def _decorrelate(terms: Floats) -> Floats:
    """Gram-Schmidt weights that give centred, uncorrelated terms of variance one.

    The first term is the constant. It is left out of the result, as are redundant terms.
    """
    gram = terms @ terms.T / terms.shape[1]
    kept: list[Floats] = []
    for index, weights in enumerate(np.eye(len(terms))):
        for earlier in kept:
            weights = weights - (earlier @ gram @ weights) * earlier
        variance = weights @ gram @ weights
        if variance > _REDUNDANT_SHARE * gram[index, index]:
            kept.append(weights / np.sqrt(variance))
    return np.array(kept[1:]).reshape(-1, len(terms))
