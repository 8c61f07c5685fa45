"""What a platform would claim for each campaign without the noise of counting conversions."""

import numpy as np
from scipy.special import gammaln, softmax

from liftloop.methods.arrays import Floats
from liftloop.methods.fusion.denoising import Denoised

_SHAPES = np.geomspace(1.0, 12.0, 7)  # claims of like campaigns differ by 100% down to 30%
_OUTLYING_SHAPE = 0.4
_OUTLYING_SHARE = 0.05
_LOG_VARIANCE = 0.3  # of like campaigns' claims, and of an attribute's effect on them
_HALF_A_CONVERSION = 0.5


def expected_claims(claimed: Floats, exposure: Floats, features: Floats) -> Denoised:
    """Draws each claimed return toward those of like campaigns, by gamma-Poisson empirical Bayes.

    Args:
        claimed: Attributed outcome over spend.
        exposure: What `claimed` is multiplied by to be as noisy as a count.
        features: A row per campaign, centred and without an intercept.
    """
    counts = np.maximum(claimed, 0) * exposure
    centre = _claims_of_like_campaigns(counts, exposure, features)
    # The axes are the shape, whether the campaign is outlying, and the campaign.
    shape = np.column_stack([_SHAPES, np.full(len(_SHAPES), _OUTLYING_SHAPE)])[:, :, None]
    rate = shape / centre
    log_density = (
        np.log([[1 - _OUTLYING_SHARE], [_OUTLYING_SHARE]])
        + gammaln(shape + counts)
        - gammaln(shape)
        + shape * np.log(rate)
        - (shape + counts) * np.log(rate + exposure)
    )
    shape_chance = softmax(np.logaddexp.reduce(log_density, axis=1).sum(axis=1))
    chance = shape_chance[:, None, None] * softmax(log_density, axis=1)
    means = (shape + counts) / (rate + exposure)
    mean = np.sum(chance * means, axis=(0, 1))
    variance = np.sum(chance * (means / (rate + exposure) + (means - mean) ** 2), axis=(0, 1))
    return Denoised(mean=mean, variance=variance)


def _claims_of_like_campaigns(counts: Floats, exposure: Floats, features: Floats) -> Floats:
    """A ridge regression of log claims, rescaled so that it is right on average."""
    padded = counts + _HALF_A_CONVERSION
    logs = np.log(padded / exposure)
    weight = 1 / (_LOG_VARIANCE + 1 / padded)
    centred = features - np.average(features, axis=0, weights=weight) if features.size else features
    gram = centred.T @ (weight[:, None] * centred) + np.eye(centred.shape[1]) / _LOG_VARIANCE
    level = np.average(logs, weights=weight)
    fitted = np.exp(level + centred @ np.linalg.solve(gram, centred.T @ (weight * logs)))
    expected = fitted * exposure
    trust = 1 / (1 + _LOG_VARIANCE * expected)
    return np.asarray(fitted * (trust @ counts + _HALF_A_CONVERSION) / (trust @ expected))
