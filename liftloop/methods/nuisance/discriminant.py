"""A head start for the propensity fit of a broad campaign, from Gram matrices alone.

A *broad* campaign has many units in both groups, and covariates say little about who is in which.
Fisher's linear discriminant is then close to the logistic fit, and tells the Hessian there. Both
are only guesses, which the search goes on to check.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss, hermevander

from liftloop.methods.arrays import Floats
from liftloop.methods.nuisance.logistic import sigmoid
from liftloop.methods.nuisance.ridge import diagonals

BROAD_ROWS = 100  # in the smaller group, for each coefficient
MAX_EXPLAINED = 0.2  # the share of the variance of exposure that a straight line explains

_MIN_CURVATURE_LEFT = 0.25  # in any direction, as a share of the uncorrected Hessian's

# Times a function at the nodes: its mean product with 1, z and z² − 1, for a standard normal z.
_NODES, _NODE_WEIGHTS = hermegauss(15)
_HERMITE_WEIGHTS = hermevander(_NODES, 2).T * _NODE_WEIGHTS / _NODE_WEIGHTS.sum()


class HeadStart(NamedTuple):
    """Coefficients near the fit, and the unpenalised Hessian there."""

    coefficients: Floats
    hessian: Floats


def head_start(
    everyone: Floats, exposed_sums: Floats, penalty: float, hessian: Floats
) -> HeadStart | None:
    """The discriminant and its Hessian, or None unless the campaign is broad.

    Args:
        everyone: The Gram matrix of the design.
        exposed_sums: The sum of the exposed design rows.
        penalty: The slopes' ridge penalty.
        hessian: The sum of (exposure − share)² x x' over the design rows x. That exceeds the
            Hessian by the sum of (propensity − share)² x x', which is taken off here as if the
            log-odds were normal.
    """
    units, exposed = everyone[0, 0], exposed_sums[0]
    if len(everyone) == 1 or min(exposed, units - exposed) < BROAD_ROWS * len(everyone):
        return None
    share = exposed / units
    noise = share * (1 - share)
    means = everyone[0] / units
    covariance = everyone / units - np.outer(means, means)  # zero for the intercept
    score = exposed_sums - exposed * means

    system = units * noise * covariance[1:, 1:]
    diagonals(system)[...] += penalty
    slopes = np.r_[0.0, np.linalg.solve(system, score[1:])]
    explained = score @ slopes / units
    if not 0 < explained < MAX_EXPLAINED:
        return None
    coefficients = slopes / (1 - explained)
    midpoint = (exposed_sums / exposed + (everyone[0] - exposed_sums) / (units - exposed)) / 2
    intercept = np.log(share / (1 - share))
    coefficients[0] = intercept - coefficients @ midpoint

    along = covariance @ coefficients
    variance = along @ coefficients
    if not variance > 0:
        return None
    along /= np.sqrt(variance)  # each column's covariance with the standardised log-odds
    log_odds = means @ coefficients + np.sqrt(variance) * _NODES
    excess = sigmoid(log_odds) - share
    level, tilt, bend = _HERMITE_WEIGHTS @ excess**2
    half = np.outer(along, tilt * means + bend / 2 * along)
    corrected = (1 - level / noise) * hessian - units * (half + half.T)

    margin = corrected - _MIN_CURVATURE_LEFT * hessian
    diagonals(margin)[1:] += penalty * (1 - _MIN_CURVATURE_LEFT)
    try:
        np.linalg.cholesky(margin)
    except np.linalg.LinAlgError:
        return None

    # The discriminant mistakes the logistic curve for bends in the covariates. A step from the
    # intercept alone, with the mean of the Hessians at its two ends, does not.
    system = (noise * everyone + hessian) / 2
    diagonals(system)[1:] += penalty
    missed = excess - (noise + (0.5 - share) * excess) * (log_odds - intercept)
    missed_level, missed_tilt, _ = _HERMITE_WEIGHTS @ missed
    refined = np.linalg.solve(system, score - units * (missed_level * means + missed_tilt * along))
    refined[0] += intercept
    return HeadStart(coefficients=refined, hessian=corrected)
