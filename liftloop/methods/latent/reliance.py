"""How far the estimate rests on the model rather than on the plain difference.

The model is biased where added buyers cannot be seen, as their share may not go below zero. To
flag those fits would leave `ok` to the tests whose effect came out high. So the estimate moves to
the plain difference instead, and the status stays as it is.

That choice adds next to no bias. The plain difference is the model's estimate plus noise that is
independent of the fitted model (Hausman), and the weight depends on how well that model fits.
"""

import numpy as np
from scipy import special

from liftloop.methods.latent.optimum import Optimum
from liftloop.methods.latent.parameters import ADDED_SHARE
from liftloop.methods.latent.sample import BUYERS, TREATED, Sample

# The weight rises from 0 to 1 between these values of the root of the likelihood ratio.
_NO_WEIGHT_Z = 2.0
_FULL_WEIGHT_Z = 4.0
_MIN_ADDED_BUYERS = 10  # fewer are outliers, and give no statistic a regular distribution


def model_weight(best: Optimum) -> float:
    """The model's weight, from 0 to 1, by how much better it fits than no added buyers do."""
    if best.parameters[ADDED_SHARE] * best.sample.arm_sizes()[TREATED] < _MIN_ADDED_BUYERS:
        return 0.0
    lead = best.log_likelihood - _log_likelihood_without_added_buyers(best.sample)
    z = np.sqrt(2 * max(lead, 0.0))
    return float(np.interp(z, [_NO_WEIGHT_Z, _FULL_WEIGHT_Z], [0.0, 1.0]))


def blended_se(weight: float, model_se: float, difference_se: float) -> float:
    """The error of the weighted mean, which keeps `1 - weight` of the difference's extra noise."""
    kept = (1 - weight) ** 2
    return float(np.sqrt((1 - kept) * model_se**2 + kept * difference_se**2))


def _log_likelihood_without_added_buyers(sample: Sample) -> float:
    """The best fit with one rate of buying, and a normal curve for each arm's buyers.

    Each curve has its own variance, so that a wider spread alone does not pass for added buyers.
    """
    arm = sample.arm[BUYERS]
    values = sample.values[BUYERS]
    weight = sample.weight[BUYERS]
    buyers = sample.arm_buyers()
    mean = np.bincount(arm, weight * values) / buyers
    variance = np.bincount(arm, weight * (values - mean[arm]) ** 2) / buyers
    units = sample.weight.sum()
    rate = min(buyers.sum() / units, 1.0)
    of_buying = -units * (special.entr(rate) + special.entr(1 - rate))
    of_amounts = -buyers @ (np.log(2 * np.pi * variance) + 1) / 2
    return float(of_buying + of_amounts)
