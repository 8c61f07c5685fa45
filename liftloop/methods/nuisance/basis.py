"""Turns covariates into a design matrix: natural splines for numbers, indicators for categories and gaps.

A basis looks at covariates only, never at an outcome or an exposure. Its columns are scaled so that one plain ridge
penalty is a sensible prior: trends count for more than bends, and rare categories are shrunk the most.
"""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from liftloop.errors import ParameterError, did_you_mean
from liftloop.methods.nuisance.kernels import Floats, to_positions, write_spline

SAMPLE_ROWS = 20_000
CHUNK_ROWS = 1000
MAX_LEVELS = 100
ROWS_PER_COLUMN = 25
BEND_SCALE = 0.4
KNOT_QUANTILES = {3: (0.1, 0.5, 0.9), 4: (0.05, 0.35, 0.65, 0.95), 5: (0.02, 0.25, 0.5, 0.75, 0.98)}


@dataclass(frozen=True)
class Curve:
    """A numeric covariate: a straight line and natural-spline bends, flat outside `low` to `high`.

    With a `shift`, the covariate is skewed and its bends are in log(position + shift), where the position runs from
    0 at `low` to 1 at `high`. `mixing` maps a constant and the raw terms to uncorrelated columns.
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
        return len(self.mixing) + self.marks_missing

    def read(self, column: pd.Series) -> Floats:
        """The column as floats."""
        return as_numbers(column)

    def write(self, values: NDArray[Any], out: Floats, first: int) -> None:
        """Writes this covariate's design columns to the rows of `out`, from row `first` on."""
        if self.mixing:
            write_spline(
                to_positions(values, self.low, self.high, self.fill), *self._spline, out, first
            )
        if self.marks_missing:
            out[first + len(self.mixing), : len(values)] = ~np.isfinite(values)

    @cached_property
    def _spline(self) -> tuple[float, Floats, Floats]:
        return self.shift or 0.0, np.array(self.knots, float), np.array(self.mixing, float)


@dataclass(frozen=True)
class Levels:
    """A categorical covariate: an indicator for each common level. Rare and new levels share the baseline."""

    name: str
    levels: list[str | None]

    @property
    def width(self) -> int:
        return len(self.levels)

    def read(self, column: pd.Series) -> NDArray[np.intp]:
        """Each row's position in `levels`, or -1."""
        codes, seen = pd.factorize(column)
        positions = {level: position for position, level in enumerate(self.levels)}
        return np.array([positions.get(level, -1) for level in [*map(str, seen.tolist()), None]])[
            codes
        ]

    def write(self, values: NDArray[Any], out: Floats, first: int) -> None:
        """Writes an indicator for each level to the rows of `out`, from row `first` on."""
        out[first : first + self.width, : len(values)] = values == np.arange(self.width)[:, None]


@dataclass(frozen=True)
class CovariateBasis:
    """The recipe for a design matrix whose first column is the intercept."""

    terms: list[Curve | Levels]

    @classmethod
    def fit(cls, covariates: pd.DataFrame) -> Self:
        """Places knots and lists categories. Small samples get fewer knots."""
        check_frame(covariates)
        if len(covariates) > SAMPLE_ROWS:
            covariates = covariates.iloc[spread_rows(len(covariates), SAMPLE_ROWS)]
        knots = min(5, 1 + len(covariates) // (ROWS_PER_COLUMN * max(1, covariates.shape[1])))
        terms = [
            _fit_curve(str(name), as_numbers(column), knots)
            if is_numeric(column)
            else fit_levels(str(name), column)
            for name, column in covariates.items()
        ]
        return cls([term for term in terms if term.width])

    @property
    def width(self) -> int:
        return 1 + sum(term.width for term in self.terms)

    def transform(
        self, covariates: pd.DataFrame, order: NDArray[np.intp] | None = None, spare: int = 0
    ) -> Floats:
        """The design matrix, with its rows in `order` and `spare` unset columns at the end."""
        columns = {str(name): column for name, column in covariates.items()}
        for term in self.terms:
            if term.name not in columns:
                raise ParameterError(
                    f"The covariate {term.name!r} is missing.{did_you_mean(term.name, columns)}"
                )
        values = [term.read(columns[term.name]) for term in self.terms]
        if order is not None:
            values = [_read_only(column.take(order)) for column in values]
        design = np.empty((len(covariates), self.width + spare))
        starts = np.cumsum([1, *(term.width for term in self.terms)]).tolist()
        buffer = np.ones((self.width, min(len(design), CHUNK_ROWS)))
        for first in range(0, len(design), CHUNK_ROWS):
            rows = slice(first, first + CHUNK_ROWS)
            for term, column, start in zip(self.terms, values, starts, strict=False):
                term.write(column[rows], buffer, start)
            design[rows, : len(buffer)] = buffer.T[: len(design) - first]
        return design

    def to_dict(self) -> dict[str, Any]:
        """The basis as plain data, fit for JSON."""
        return asdict(self)

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        """The basis that `to_dict` described."""
        return cls(
            [Levels(**term) if "levels" in term else Curve(**term) for term in data["terms"]]
        )


def spread_rows(rows: int, count: int) -> NDArray[np.intp]:
    """`count` positions spread over `rows`, in golden-ratio steps so that no periodic pattern is missed."""
    steps = np.arange(count)
    return ((steps + steps * 0.6180339887498949 % 1) * (rows / count)).astype(np.intp)


def check_frame(covariates: pd.DataFrame) -> None:
    """Refuses anything but a frame with distinct column names."""
    if not isinstance(covariates, pd.DataFrame):
        raise ParameterError(
            f"covariates must be a pandas DataFrame, not {type(covariates).__name__}."
        )
    if covariates.columns.has_duplicates:
        repeated = covariates.columns[covariates.columns.duplicated()][0]
        raise ParameterError(f"covariates has more than one column named {repeated!r}. Keep one.")


def is_numeric(column: pd.Series) -> bool:
    """Whether a covariate is modelled as a number rather than as categories."""
    return bool(pd.api.types.is_numeric_dtype(column) or column.dtype.kind in "mM")


def as_numbers(column: pd.Series) -> Floats:
    """A numeric covariate as floats, with NaN where it is missing. Times count in seconds."""
    if column.dtype.kind == "M":
        column = column - pd.Timestamp(0, tz=column.dt.tz)
    if column.dtype.kind == "m":
        column = column.dt.total_seconds()
    try:
        return _read_only(column.to_numpy(np.float64, na_value=np.nan))
    except (TypeError, ValueError) as error:
        raise ParameterError(
            f"The covariate {column.name!r} was fitted as numbers but now holds text."
        ) from error


def _read_only(values: NDArray[Any]) -> NDArray[Any]:
    """Frames hand out read-only arrays. Making all of them so lets each kernel compile once."""
    view = np.ascontiguousarray(values).view()
    view.flags.writeable = False
    return view


def fit_levels(name: str, column: pd.Series) -> Levels:
    """The commonest levels that occur more than once. A missing value is a level."""
    codes, seen = pd.factorize(column)
    labels = [None, *map(str, seen.tolist())]
    counts = np.bincount(codes + 1, minlength=len(labels))
    common = sorted(
        np.flatnonzero((counts > 1) & (counts < len(column))),
        key=lambda i: (-counts[i], labels[i] or ""),
    )
    return Levels(name, [labels[i] for i in common[:MAX_LEVELS]])


def _fit_curve(name: str, values: Floats, knot_count: int) -> Curve:
    seen = np.sort(values[np.isfinite(values)])
    marks_missing = len(values) - len(seen) > 1 and len(seen) > 1
    if len(seen) < 4 or seen[1] == seen[-2]:
        return Curve(name, 0.0, 1.0, 0.0, None, [], [], marks_missing)

    # No single row sets the range, so a held-out row is never far from the rows that its model was fitted on.
    fill = float(seen[len(seen) // 2])
    seen = np.clip(seen, seen[1], seen[-2])
    lower, middle, upper = _quantiles(seen, (0.02, 0.5, 0.98))
    reach = 20 * (upper - lower)
    low, high = float(max(seen[0], lower - reach)), float(min(seen[-1], upper + reach))
    position = to_positions(_read_only(seen), low, high, fill)

    shift, knots = None, []
    if knot_count >= 3 and np.count_nonzero(np.diff(position)) >= 2:
        below, above = middle - lower, upper - middle
        if above > 3 * below > 0:
            # The shift that makes the three quantiles evenly spaced in logs, as they are for a lognormal covariate.
            symmetric = (below**2 / (above - below) - (lower - low)) / (high - low)
            shift = float(max(symmetric, 0.02 * below / (high - low)))
        scale = position if shift is None else np.log(position + shift)
        knots = np.unique(_quantiles(scale, KNOT_QUANTILES[knot_count])).tolist()
    terms = np.empty(((2 if shift is None else 3) + max(0, len(knots) - 2), len(position)))
    write_spline(position, shift or 0.0, np.array(knots, float), np.eye(len(terms)), terms, 0)
    mixing = _decorrelate(terms)
    mixing[1 if shift is None else 2 :] *= BEND_SCALE
    return Curve(name, low, high, fill, shift, knots, mixing.tolist(), marks_missing)


def _quantiles(ordered: Floats, shares: tuple[float, ...]) -> Floats:
    """Quantiles of sorted values, or of the distinct ones where ties would make some coincide."""
    found = ordered[np.rint(np.array(shares) * (len(ordered) - 1)).astype(int)]
    if (np.diff(found) > 0).all():
        return found
    distinct = ordered[np.r_[True, np.diff(ordered) > 0]]
    return distinct[np.rint(np.array([0, *shares[1:]]) * (len(distinct) - 1)).astype(int)]


def _decorrelate(terms: Floats) -> Floats:
    """Gram-Schmidt weights that give centred, uncorrelated terms of variance one. Redundant terms are left out."""
    gram = terms @ terms.T / terms.shape[1]
    kept: list[Floats] = []
    for index, weights in enumerate(np.eye(len(terms))):
        for earlier in kept:
            weights = weights - (earlier @ gram @ weights) * earlier
        variance = weights @ gram @ weights
        if variance > 1e-8 * gram[index, index]:
            kept.append(weights / np.sqrt(variance))
    return np.array(kept[1:]).reshape(-1, len(terms))
