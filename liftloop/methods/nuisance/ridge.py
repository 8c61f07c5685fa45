"""Ridge regression from Gram matrices, for many problems at once, with the penalty chosen from the data.

A Gram matrix here is Z'Z for Z = [intercept, design columns..., target]. Such matrices add up over rows, so a
training set's is the sum of its folds', and an arm's is the total less the other arm's.
"""

import numpy as np

from liftloop.methods.nuisance.kernels import Floats

MIN_PENALTY = 1e-3
MAX_PENALTY = 1e6
CLEAR_EXCESS = 20  # in standard deviations of the squared score under chance
MIN_EXCESS = 0.25


def centre(grams: Floats) -> tuple[Floats, Floats, Floats]:
    """Row counts, column means and centred cross-products, the last two without the intercept."""
    rows = grams[..., 0, 0]
    means = grams[..., 0, 1:] / np.where(rows > 0, rows, 1)[..., None]
    return rows, means, grams[..., 1:, 1:] - grams[..., 1:, :1] * means[..., None, :]


def solve_ridge(grams: Floats, prior: Floats | None = None) -> Floats:
    """Coefficients, intercept first, with the slopes shrunk toward those of `prior` (by default zero).

    The penalty is the empirical Bayes ratio of noise to slope variance: a moment estimate, refined by one step of
    MacKay's evidence iteration.
    """
    rows, means, products = centre(grams)
    xx, xy, yy = products[..., :-1, :-1], products[..., :-1, -1], products[..., -1, -1]
    slopes = np.zeros_like(xy) if prior is None else prior[..., 1:].copy()
    if prior is not None:
        explained = np.matvec(xx, slopes)
        xy, yy = xy - explained, yy - np.vecdot(slopes, 2 * xy - explained)
    if xy.shape[-1]:
        free = np.maximum(rows - 1, 1)
        spread = np.maximum(np.diagonal(xx, axis1=-2, axis2=-1), 0)
        penalty = _moment_penalty(xx, xy, yy, free)
        first = _solve(xx, xy, penalty)
        noise = np.maximum(yy - np.vecdot(first, xy), 0) / free
        used = np.minimum((spread / (spread + penalty[..., None])).sum(-1), free)
        refined = ratio(noise * used, np.vecdot(first, first), MAX_PENALTY)
        slopes += _solve(xx, xy, np.clip(refined, MIN_PENALTY, MAX_PENALTY))
    intercept = means[..., -1] - np.vecdot(means[..., :-1], slopes)
    return np.concatenate([intercept[..., None], slopes], axis=-1)


def logistic_penalty(total: Floats, positives: Floats) -> Floats:
    """A ridge penalty for logistic regression, from how far the covariates of positive rows are from the rest.

    `total` is the Gram matrix of all rows' design, and `positives` the sum of the design rows whose target is one.
    The prior variance of the slopes is the excess of the score over what chance would give. A clear excess counts
    up to four times, as the score understates large slopes and too much shrinkage leaves confounding.
    """
    rows, means, xx = centre(total)
    share = positives[..., 0] / np.where(rows > 0, rows, 1)
    noise = share * (1 - share)
    score = positives[..., 1:] - positives[..., :1] * means
    trace, squares = np.trace(xx, axis1=-2, axis2=-1), np.einsum("...ij,...ij->...", xx, xx)
    excess, chance = (
        np.maximum(np.vecdot(score, score) - noise * trace, 0),
        noise * np.sqrt(2 * squares),
    )
    spread = (
        excess * (1 + 3 * ratio(excess, excess + CLEAR_EXCESS * chance, 0.0)) + MIN_EXCESS * chance
    )
    return np.clip(ratio(noise**2 * squares, spread, 1.0), 0.25, MAX_PENALTY)


def ratio(top: Floats, bottom: Floats, otherwise: float = np.nan) -> Floats:
    """`top / bottom` where `bottom` is positive."""
    return np.where(bottom > 0, top / np.where(bottom > 0, bottom, 1), otherwise)


def _moment_penalty(xx: Floats, xy: Floats, yy: Floats, free: Floats) -> Floats:
    """Haseman and Elston's estimate of the share of variance explained, as a penalty."""
    trace = np.maximum(np.trace(xx, axis1=-2, axis2=-1), 0)
    squares = np.einsum("...ij,...ij->...", xx, xx)
    slope_variance = ratio(np.vecdot(xy, xy) - trace * yy / free, squares - trace**2 / free, 0.0)
    explained = np.clip(ratio(slope_variance * trace, yy, 0.0), 0.02, 0.9)
    return np.maximum(trace / free * (1 - explained) / explained, MIN_PENALTY)


def _solve(xx: Floats, xy: Floats, penalty: Floats) -> Floats:
    system = xx.copy()
    np.einsum("...ii->...i", system)[...] += penalty[..., None]
    return np.asarray(np.linalg.solve(system, xy[..., None])[..., 0], np.float64)
