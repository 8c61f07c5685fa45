"""Cross-fitted least squares within each arm, from one pass over the rows, as in CUPED."""

from typing import Any

import numba
import numpy as np
import pandas as pd

from liftloop.methods.arrays import Codes, Flags, Floats
from liftloop.methods.readout.contrasts import Predicted

FOLDS = 5

_MAX_LEVELS = 20  # of a category, only this many commonest values get an indicator
_INTERCEPT_RIDGE = 1e-9  # keeps the equations solvable for an arm without training rows

# The rows and columns of a Gram matrix: a constant, then the covariates, then the outcome.
_CONSTANT = 0
_COVARIATES = slice(1, -1)
_REGRESSORS = slice(0, -1)
_OUTCOME = -1


def covariate_matrix(frame: pd.DataFrame) -> Floats:
    """Gives numeric columns as they are, and others as indicators of their commonest values."""
    if all(map(pd.api.types.is_numeric_dtype, frame.dtypes)):
        return np.asarray(frame.to_numpy(float, na_value=np.nan))
    columns = []
    for _, values in frame.items():
        if pd.api.types.is_numeric_dtype(values):
            columns.append(values.to_numpy(float, na_value=np.nan))
        else:
            codes, _ = values.factorize(use_na_sentinel=False)
            commonest_first = np.argsort(-np.bincount(codes), kind="stable")
            columns += [codes == level for level in commonest_first[:_MAX_LEVELS]]
    return np.column_stack(columns).astype(float)


def linear_predictions(
    covariates: Floats, outcome: Floats, treated: Flags, folds: Any
) -> Predicted:
    """Predicts the outcome out of fold under each arm, up to a constant.

    The intercepts are dropped: the readout centres residuals itself, and an intercept per fold
    would add noise.

    Args:
        covariates: Shape (units, p). A missing value is set to its column's mean.
        outcome: A value for each unit.
        treated: Each unit's arm.
        folds: Each unit's fold, counted from 0.
    """
    columns = _centred_columns(covariates, outcome)
    block = 2 * np.asarray(folds, np.intp) + treated  # one arm of one fold
    fold_count = int(block.max()) // 2 + 1
    gram = _gram(columns, block, 2 * fold_count)
    size = gram.shape[-1]
    slopes = _out_of_fold_slopes(gram.reshape(fold_count, 2, size, size))
    if_control, if_treated = _predict(columns, block, slopes)
    return Predicted(control=if_control, treated=if_treated)


def _centred_columns(covariates: Floats, outcome: Floats) -> Floats:
    """The covariates and then the outcome, each less its mean, with zero where it is missing."""
    columns = np.empty((len(outcome), covariates.shape[1] + 1))
    for position, values in enumerate([*covariates.T, outcome]):
        known = np.isfinite(values)
        if known.all():
            np.subtract(values, values.mean(), out=columns[:, position])
        elif known.any():
            columns[:, position] = np.where(known, values - values[known].mean(), 0.0)
        else:
            columns[:, position] = 0.0
    return columns


def _out_of_fold_slopes(gram: Floats) -> Floats:
    """Solves the normal equations of each fold and arm on the other folds' rows.

    A ridge of p pseudo-units on the p standardised covariates steadies small arms, and fades in
    large ones.

    Args:
        gram: A Gram matrix for each fold and arm.

    Returns:
        Shape (folds, 2, p).
    """
    all_rows = gram.sum(axis=(0, 1))
    variance = all_rows.diagonal()[_COVARIATES] / all_rows[_CONSTANT, _CONSTANT]
    inverse_sd = 1 / np.sqrt(np.where(variance > 0, variance, np.inf))
    scale = np.concatenate([[1.0], inverse_sd])
    width = len(variance)
    ridge = np.diag(np.concatenate([[_INTERCEPT_RIDGE], np.full(width, float(width))]))

    training = gram.sum(axis=0) - gram
    system = training[..., _REGRESSORS, _REGRESSORS] * np.outer(scale, scale) + ridge
    target = training[..., _REGRESSORS, _OUTCOME] * scale
    coefficients = np.linalg.solve(system, target[..., None])[..., 0] * scale
    without_intercept = coefficients[..., 1:]
    return np.ascontiguousarray(without_intercept)


@numba.njit(cache=True, nogil=True)
def _gram(columns: Floats, block: Codes, blocks: int) -> Floats:
    """Per block, the sums of products of a constant and the columns."""
    units, width = columns.shape
    gram = np.zeros((blocks, width + 1, width + 1))
    # Sum the lower triangle, and then mirror it.
    for row in range(units):
        own_block = block[row]
        gram[own_block, _CONSTANT, _CONSTANT] += 1.0
        for column in range(width):
            value = columns[row, column]
            gram[own_block, column + 1, _CONSTANT] += value
            for other in range(column + 1):
                gram[own_block, column + 1, other + 1] += value * columns[row, other]
    for number in range(blocks):
        for column in range(width + 1):
            for other in range(column):
                gram[number, other, column] = gram[number, column, other]
    return gram


@numba.njit(cache=True, nogil=True)
def _predict(columns: Floats, block: Codes, slopes: Floats) -> Floats:
    """Each row's prediction from its fold's slopes: under control, then under treatment."""
    predicted = np.zeros((2, len(block)))
    for row in range(len(block)):
        fold = block[row] >> 1
        for column in range(slopes.shape[2]):
            predicted[0, row] += slopes[fold, 0, column] * columns[row, column]
            predicted[1, row] += slopes[fold, 1, column] * columns[row, column]
    return predicted
