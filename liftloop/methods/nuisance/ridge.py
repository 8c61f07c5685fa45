"""Ridge regression from Gram matrices, for many problems at once, with a penalty from the data.

A Gram matrix here is Z'Z for Z = [intercept, design columns..., target]. Such matrices add up over
rows, so a training set's is the sum of its folds', and an arm's is the total less the other arm's.
Entry [0, 0] is the number of rows, and the rest of the first row holds the columns' sums.

Leading axes index the problems. `xx`, `xy` and `yy` are the centred cross-products of the design
columns (X) and the target (y).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from liftloop.methods.arrays import Floats, ratio

MIN_PENALTY = 1e-3
MIN_LOGISTIC_PENALTY = 0.25
MAX_PENALTY = 1e6

# These two are in standard deviations of the squared score under chance.
CLEAR_EXCESS = 20  # an excess of this size earns half of the boost
MIN_EXCESS = 0.25  # always assumed, so that the slopes are never shrunk away entirely
MAX_BOOST = 3  # a clear excess counts up to this many times more

# The moment estimate of the share of variance explained is noisy, so it is held within these.
MIN_EXPLAINED = 0.02
MAX_EXPLAINED = 0.9

Solver = Callable[[Floats, Floats, Floats], Floats]


class _Moments(NamedTuple):
    """Row counts, and the means and centred cross-products of every column but the intercept."""

    rows: Floats
    means: Floats
    products: Floats


def gram(design: Floats, target: Floats, weights: Floats | None) -> Floats:
    """The weighted Gram matrix of the design with the target as a last column."""
    stacked = np.column_stack([design, target])
    if weights is not None:
        stacked *= np.sqrt(weights)[:, None]
    return stacked.T @ stacked


def penalised_slopes(xx: Floats, xy: Floats, penalty: Floats) -> Floats:
    """The slopes under a given penalty."""
    system = xx.copy()
    diagonals(system)[...] += penalty[..., None]
    return np.asarray(np.linalg.solve(system, xy[..., None])[..., 0], np.float64)


def solve_ridge(
    grams: Floats, prior: Floats | None = None, solve: Solver = penalised_slopes
) -> Floats:
    """Fits a ridge regression to each Gram matrix.

    The penalty is the empirical Bayes ratio of noise to slope variance: a moment estimate, refined
    by one step of MacKay's evidence iteration.

    Args:
        grams: Shape (..., width + 1, width + 1).
        prior: Coefficients whose slopes the fit is shrunk toward. By default zero.
        solve: Does what `penalised_slopes` does.

    Returns:
        Coefficients of shape (..., width), intercept first.
    """
    rows, means, products = _centre(grams)
    xx = products[..., :-1, :-1]
    xy = products[..., :-1, -1]
    yy = products[..., -1, -1]
    if prior is None:
        slopes = np.zeros_like(xy)
    else:
        # The target becomes what the prior's slopes leave unexplained.
        slopes = prior[..., 1:].copy()
        explained = np.matvec(xx, slopes)
        yy = yy - np.vecdot(slopes, 2 * xy - explained)
        xy = xy - explained
    if slopes.shape[-1]:
        df = np.maximum(rows - 1, 1)
        penalty = _refine_penalty(xx, xy, yy, df, _moment_penalty(xx, xy, yy, df), solve)
        slopes += solve(xx, xy, penalty)
    intercept = means[..., -1] - np.vecdot(means[..., :-1], slopes)
    return np.concatenate([intercept[..., None], slopes], axis=-1)


def logistic_penalty(total: Floats, positives: Floats) -> Floats:
    """Chooses a logistic regression's penalty, from how far positive rows are from the rest.

    The prior variance of the slopes is the excess of the squared score over what chance would
    give. A clear excess counts up to four times, as the score understates large slopes and too
    much shrinkage leaves confounding.

    Args:
        total: The Gram matrix of all rows' design, without a target.
        positives: The sum of the design rows whose target is one.
    """
    rows, means, xx = _centre(total)
    share = positives[..., 0] / np.where(rows > 0, rows, 1)
    noise = share * (1 - share)
    score = positives[..., 1:] - positives[..., :1] * means
    squares = _sum_of_squares(xx)
    chance_mean = noise * np.trace(xx, axis1=-2, axis2=-1)
    chance_sd = noise * np.sqrt(2 * squares)
    excess = np.maximum(np.vecdot(score, score) - chance_mean, 0)
    clarity = ratio(excess, excess + CLEAR_EXCESS * chance_sd, 0.0)
    signal = excess * (1 + MAX_BOOST * clarity) + MIN_EXCESS * chance_sd
    return np.clip(ratio(noise**2 * squares, signal, 1.0), MIN_LOGISTIC_PENALTY, MAX_PENALTY)


def diagonals(matrices: Floats) -> Floats:
    """A view of each matrix's diagonal, which can be written to."""
    return np.einsum("...ii->...i", matrices)


def _centre(grams: Floats) -> _Moments:
    rows = grams[..., 0, 0]
    means = grams[..., 0, 1:] / np.where(rows > 0, rows, 1)[..., None]
    products = grams[..., 1:, :1] * means[..., None, :]
    np.subtract(grams[..., 1:, 1:], products, out=products)
    return _Moments(rows=rows, means=means, products=products)


def _sum_of_squares(matrices: Floats) -> Floats:
    return np.einsum("...ij,...ij->...", matrices, matrices)


def _moment_penalty(xx: Floats, xy: Floats, yy: Floats, df: Floats) -> Floats:
    """Haseman and Elston's estimate of the share of variance explained, as a penalty."""
    trace = np.maximum(np.trace(xx, axis1=-2, axis2=-1), 0)
    excess = np.vecdot(xy, xy) - trace * yy / df
    slope_variance = ratio(excess, _sum_of_squares(xx) - trace**2 / df, 0.0)
    explained = np.clip(ratio(slope_variance * trace, yy, 0.0), MIN_EXPLAINED, MAX_EXPLAINED)
    return np.maximum(trace / df * (1 - explained) / explained, MIN_PENALTY)


def _refine_penalty(
    xx: Floats, xy: Floats, yy: Floats, df: Floats, penalty: Floats, solve: Solver
) -> Floats:
    """One step of MacKay's evidence iteration from `penalty`."""
    slopes = solve(xx, xy, penalty)
    noise = np.maximum(yy - np.vecdot(slopes, xy), 0) / df
    spread = np.maximum(diagonals(xx), 0)
    effective_slopes = np.minimum((spread / (spread + penalty[..., None])).sum(-1), df)
    refined = ratio(noise * effective_slopes, np.vecdot(slopes, slopes), MAX_PENALTY)
    return np.clip(refined, MIN_PENALTY, MAX_PENALTY)
