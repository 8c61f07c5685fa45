"""What each campaign's logs would show without their sampling noise.

The raw estimate shares its noise with the gap, so a regression on it would find a factor where
there is no bias, and would rank the luckiest logs first.
"""

from typing import NamedTuple

import numpy as np

from liftloop.methods.arrays import Floats

_SE_POWERS = np.array([0.0, 0.5, 1.0])  # campaigns' sizes may follow their standard errors so
_COMPONENTS = 12
_NARROWEST = 0.3  # the narrowest component's spread, over the typical distance from the centre
_STEPS = 15
_PRIOR_CAMPAIGNS = 2.0  # spread evenly over the components


class Denoised(NamedTuple):
    """The mean and variance of what each estimate measures."""

    mean: Floats
    variance: Floats


def denoise(estimate: Floats, variance: Floats) -> Denoised:
    """Empirical Bayes under a mixture of normals with one centre and spreads of every size.

    A noisy estimate is drawn toward the centre, and one that is clearly far out stays. NaN stays
    NaN.
    """
    known = ~np.isnan(estimate)
    # The axes are the choice of units, the component and the campaign.
    unit = np.sqrt(variance[known]) ** _SE_POWERS[:, None, None]
    values = estimate[known] / unit
    noise = variance[known] / unit**2
    centre = np.median(values, axis=2, keepdims=True)
    distance = np.sqrt((values - centre) ** 2 + noise)
    narrowest = _NARROWEST * np.median(distance, axis=2, keepdims=True)
    widest = 2 * distance.max(axis=2, keepdims=True)
    spread = (narrowest * (widest / narrowest) ** np.linspace(0, 1, _COMPONENTS)[:, None]) ** 2
    total = spread + noise
    density = np.exp(-0.5 * (values - centre) ** 2 / total) / np.sqrt(total)

    shares = np.full(spread.shape, 1 / _COMPONENTS)
    for _ in range(_STEPS):
        likelihood = shares.transpose(0, 2, 1) @ density
        counts = shares * (density @ (1 / likelihood).transpose(0, 2, 1))
        shares = (counts + _PRIOR_CAMPAIGNS / _COMPONENTS) / (known.sum() + _PRIOR_CAMPAIGNS)

    likelihood = shares.transpose(0, 2, 1) @ density
    log_evidence = np.log(likelihood / unit).sum(axis=2, keepdims=True)
    chance = np.exp(log_evidence - log_evidence.max()) * shares * density / likelihood
    chance /= chance.sum(axis=(0, 1))
    reliability = spread / total
    means = unit * (centre + reliability * (values - centre))
    centre_variance = 1 / np.sum(shares / total, axis=(1, 2), keepdims=True)
    variances = unit**2 * (reliability * noise + (1 - reliability) ** 2 * centre_variance)

    result = Denoised(mean=estimate.copy(), variance=variance.copy())
    result.mean[known] = np.sum(chance * means, axis=(0, 1))
    result.variance[known] = np.sum(
        chance * (variances + (means - result.mean[known]) ** 2), axis=(0, 1)
    )
    return result
