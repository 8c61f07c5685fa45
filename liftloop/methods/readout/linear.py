"""Cross-fitted least squares within each arm, from one pass over the rows: the adjustment that CUPED makes."""

from typing import Any

import numba
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from liftloop.methods.readout.contrasts import Predicted
from liftloop.methods.readout.design import Codes, Floats

FOLDS = 5


def covariate_matrix(frame: pd.DataFrame) -> Floats:
    """Numeric columns as they are; anything else as indicators of its commonest values."""
    if all(map(pd.api.types.is_numeric_dtype, frame.dtypes)):
        return np.asarray(frame.to_numpy(float, na_value=np.nan))
    columns = []
    for _, values in frame.items():
        if pd.api.types.is_numeric_dtype(values):
            columns.append(values.to_numpy(float, na_value=np.nan))
        else:
            codes = values.factorize(use_na_sentinel=False)[0]
            columns += [
                codes == level for level in np.argsort(-np.bincount(codes), kind="stable")[:20]
            ]
    return np.column_stack(columns).astype(float)


def linear_predictions(
    covariates: Floats, outcome: Floats, treated: NDArray[np.bool_], folds: Any
) -> Predicted:
    """Out-of-fold predictions under each arm, up to a constant. `covariates` is (units, p) and `folds` counts from 0.

    A missing covariate is set to its mean. A ridge of p pseudo-units steadies small arms and fades in large ones.
    """
    width = covariates.shape[1]
    columns = np.empty((len(outcome), width + 1))
    for position, values in enumerate([*covariates.T, outcome]):
        known = np.isfinite(values)
        if known.all():
            np.subtract(values, values.mean(), out=columns[:, position])
        else:
            columns[:, position] = np.where(
                known, values - (values[known].mean() if known.any() else 0.0), 0.0
            )
    block = 2 * np.asarray(folds, np.intp) + treated
    gram = _gram(columns, block, int(block.max()) // 2 * 2 + 2).reshape(-1, 2, width + 2, width + 2)
    whole = gram.sum(axis=(0, 1))
    variance = whole.diagonal()[1:-1] / whole[0, 0]
    scale = np.concatenate([[1.0], 1 / np.sqrt(np.where(variance > 0, variance, np.inf))])
    training = gram.sum(axis=0) - gram
    ridge = np.diag(np.concatenate([[1e-9], np.full(width, float(width))]))
    system = training[..., :-1, :-1] * np.outer(scale, scale) + ridge
    coefficients = (
        np.linalg.solve(system, (training[..., :-1, -1] * scale)[..., None])[..., 0] * scale
    )
    # Only the slopes are used: the readout centres residuals itself, and an intercept per fold would add noise.
    predicted = _predict(columns, block, np.ascontiguousarray(coefficients[..., 1:]))
    return predicted[0], predicted[1]


@numba.njit(cache=True, nogil=True)
def _gram(columns: Floats, block: Codes, blocks: int) -> Floats:
    """Per block, the sums of products of a constant and the columns."""
    count, width = columns.shape
    gram = np.zeros((blocks, width + 1, width + 1))
    for row in range(count):
        own = block[row]
        gram[own, 0, 0] += 1.0
        for first in range(width):
            value = columns[row, first]
            gram[own, first + 1, 0] += value
            for second in range(first + 1):
                gram[own, first + 1, second + 1] += value * columns[row, second]
    for own in range(blocks):
        for first in range(width + 1):
            for second in range(first):
                gram[own, second, first] = gram[own, first, second]
    return gram


@numba.njit(cache=True, nogil=True)
def _predict(columns: Floats, block: Codes, slopes: Floats) -> Floats:
    predicted = np.zeros((2, len(block)))
    for row in range(len(block)):
        fold = block[row] >> 1
        for column in range(slopes.shape[2]):
            predicted[0, row] += slopes[fold, 0, column] * columns[row, column]
            predicted[1, row] += slopes[fold, 1, column] * columns[row, column]
    return predicted
