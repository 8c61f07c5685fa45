"""Turns covariates into a design matrix: splines for numbers, indicators for categories and gaps.

A basis looks at covariates only, never at an outcome or an exposure. Its columns are scaled so that
one plain ridge penalty is a sensible prior: trends count for more than bends, and rare categories
are shrunk the most.
"""

from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from liftloop.errors import ParameterError, did_you_mean
from liftloop.methods.arguments import require_frame
from liftloop.methods.arrays import Codes, Floats
from liftloop.methods.nuisance.terms import (
    MAX_KNOTS,
    Curve,
    Levels,
    covariate_values,
    fit_curve,
    fit_levels,
    is_numeric,
    read_only,
)

SAMPLE_ROWS = 20_000  # the most rows that knots and categories are chosen from
ROWS_PER_COLUMN = 25  # the rows that it takes to afford one more column of a spline
CHUNK_ROWS = 1000  # transformed at a time, so that the buffer stays in the processor's cache

_GOLDEN_STEP = 0.6180339887498949  # the golden ratio less one


@dataclass(frozen=True)
class CovariateBasis:
    """The recipe for a design matrix whose first column is the intercept.

    Attributes:
        terms: The covariates that have columns, in the order of those columns.
    """

    terms: list[Curve | Levels]

    @classmethod
    def fit(cls, covariates: pd.DataFrame) -> Self:
        """Places knots and lists categories. Small samples get fewer knots."""
        require_covariates(covariates)
        if len(covariates) > SAMPLE_ROWS:
            covariates = covariates.iloc[spread_rows(len(covariates), SAMPLE_ROWS)]
        columns_each = len(covariates) // (ROWS_PER_COLUMN * max(1, covariates.shape[1]))
        knot_count = min(MAX_KNOTS, 1 + columns_each)
        terms = [_fit_term(str(name), column, knot_count) for name, column in covariates.items()]
        return cls([term for term in terms if term.width])

    @property
    def width(self) -> int:
        """The number of design columns, the intercept included."""
        return 1 + sum(term.width for term in self.terms)

    def transform(
        self, covariates: pd.DataFrame, order: Codes | None = None, spare: int = 0
    ) -> Floats:
        """Builds the design matrix.

        Args:
            covariates: Has every covariate in `terms`. Other columns are ignored.
            order: The positions of all rows, in the order wanted. By default as they are.
            spare: How many unset columns to add at the end, for the caller to fill.

        Returns:
            An array of shape (rows, width + spare).
        """
        values = self._read(covariates)
        if order is not None:
            values = [read_only(column.take(order)) for column in values]
        width = self.width
        design = np.empty((len(covariates), width + spare))
        # The buffer is a chunk of the design, transposed. Its first row stays the intercept.
        buffer = np.ones((width, min(len(design), CHUNK_ROWS)))
        for start in range(0, len(design), CHUNK_ROWS):
            stop = min(start + CHUNK_ROWS, len(design))
            first_column = 1
            for term, column in zip(self.terms, values, strict=True):
                term.write(column[start:stop], buffer, first_column)
                first_column += term.width
            design[start:stop, :width] = buffer.T[: stop - start]
        return design

    def to_dict(self) -> dict[str, Any]:
        """The basis as plain data, fit for JSON."""
        return asdict(self)

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        """The basis that `to_dict` described."""
        terms = [Levels(**term) if "levels" in term else Curve(**term) for term in data["terms"]]
        return cls(terms)

    def _read(self, covariates: pd.DataFrame) -> list[NDArray[Any]]:
        """Each term's column, in the form that the term writes from."""
        columns = {str(name): column for name, column in covariates.items()}
        for term in self.terms:
            if term.name not in columns:
                raise ParameterError(
                    f"The covariate {term.name!r} is missing.{did_you_mean(term.name, columns)}"
                )
        return [term.read(columns[term.name]) for term in self.terms]


def spread_rows(rows: int, count: int) -> Codes:
    """Picks `count` positions below `rows`, one from each of `count` equal stretches.

    The place within a stretch moves in golden-ratio steps, so that no periodic pattern is missed.
    """
    stretch = np.arange(count)
    place = (stretch * _GOLDEN_STEP) % 1
    return ((stretch + place) * (rows / count)).astype(np.intp)


def require_covariates(covariates: pd.DataFrame) -> None:
    """Refuses anything but a frame with distinct column names."""
    require_frame("covariates", covariates)
    if covariates.columns.has_duplicates:
        repeated = covariates.columns[covariates.columns.duplicated()][0]
        raise ParameterError(f"covariates has more than one column named {repeated!r}. Keep one.")


def _fit_term(name: str, column: pd.Series, knot_count: int) -> Curve | Levels:
    if is_numeric(column):
        return fit_curve(name, covariate_values(column), knot_count)
    return fit_levels(name, column)
