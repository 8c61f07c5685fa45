"""Reads the `exposures` that a caller gives, in any of their forms, as one sparse matrix."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from liftloop.errors import ParameterError
from liftloop.methods.arguments import as_flags


class ExposureMatrix(NamedTuple):
    """Booleans of shape (rows, campaigns), and the name of each column's campaign."""

    matrix: sparse.csr_array
    campaigns: list[str]


def read_exposures(exposures: Any, campaigns: Sequence[str] | None, rows: int) -> ExposureMatrix:
    """Checks and converts those two arguments of `doubly_robust`, for `rows` outcomes."""
    if sparse.issparse(exposures):
        matrix = _from_sparse(exposures, rows)
        column_labels = list(range(matrix.shape[1]))
    else:
        frame = pd.DataFrame(exposures, copy=False)
        matrix = _from_frame(frame, rows)
        column_labels = list(frame.columns)
    labels = column_labels if campaigns is None else campaigns
    names = [str(label) for label in labels]
    if len(set(names)) != len(names) or len(names) != matrix.shape[1]:
        raise ParameterError(
            f"exposures has {matrix.shape[1]} columns, and each needs a campaign name of its own."
        )
    return ExposureMatrix(matrix=matrix, campaigns=names)


def _from_sparse(exposures: Any, rows: int) -> sparse.csr_array:
    matrix = sparse.csr_array(exposures, copy=True)
    matrix.sum_duplicates()
    if matrix.ndim != 2 or matrix.shape[0] != rows or not np.isin(matrix.data, (0, 1)).all():
        raise ParameterError(
            f"exposures must hold only 0 and 1, in one row for each of the {rows} outcomes."
        )
    matrix.eliminate_zeros()
    return matrix.astype(bool)


def _from_frame(frame: pd.DataFrame, rows: int) -> sparse.csr_array:
    """Converts column by column, so that no dense copy of the whole frame is made."""
    exposed_rows = [
        np.flatnonzero(as_flags(f"exposures[{name!r}]", column, rows))
        for name, column in frame.items()
    ]
    if not exposed_rows:
        raise ParameterError("exposures has no columns. Give one for each campaign.")
    indices = np.concatenate(exposed_rows, dtype=np.int32)
    bounds = np.cumsum([0, *map(len, exposed_rows)])
    if len(indices) <= np.iinfo(np.int32).max:  # with wider bounds SciPy widens the indices too
        bounds = bounds.astype(np.int32)
    ones = np.ones(len(indices), bool)
    return sparse.csc_array((ones, indices, bounds), shape=(rows, len(exposed_rows))).tocsr()
