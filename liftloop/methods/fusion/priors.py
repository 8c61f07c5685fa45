"""The priors of the bias regression.

The gap between a campaign's two estimates is ψᵀθ + u + sampling noise: ψ are its features, θ the
coefficients and u the unexplained bias. Both u and each coefficient follow a Student t, written as
a mixture of normals. Five hyperparameters remain, and a *point* holds one value of each, on a scale
on which they are independent standard normals:

- columns 0 to 2: the scales of u, of the intercept and of the linear terms;
- column 3: how much smaller the curved terms are;
- column 4: the degrees of freedom of u.

Everything is in units of a typical estimate, which makes the priors free of the outcome's units.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaincc, ndtr

from liftloop.methods.arrays import Floats
from liftloop.methods.fusion.basis import INTERCEPT, LINEAR

HYPERPARAMETERS = 5
_SCALES = 3  # how many of them are scales
_DECAY_COLUMN = 3
_DF_COLUMN = 4

# The order of a feature that carries shared sampling error. Its coefficient is standard normal.
SHARED_ERROR = -1

# Each component of the mixture has this multiple of the squared scale as its variance.
VARIANCE_MULTIPLIERS = 0.4 * 5.0 ** np.arange(7)
_MIN_SHARE = 1e-20  # of a component, so that every gap has some density

COEFFICIENT_DF = 4.0
OPEN_VARIANCE = 2.0  # of the *open* prior for the intercept, which does not favour zero

# The degrees of freedom of u are log-uniform between these.
_MIN_DF = 1.5
_MAX_DF = 30.0

# A scale is its largest value times a uniform draw to a power, and never quite zero.
_MAX_SCALES = np.array([0.7, 1.5, 1.0])  # of u, the intercept and all linear terms together
_SCALE_POWER = 2.0
_MIN_SCALE = 1e-6
_SCALE_CORRELATION = 0.5  # logs that are biased in one way tend to be in the others

# Each further power of an attribute matters less by a factor between 0.05 and 0.9.
_MIN_DECAY = 0.05
_DECAY_RANGE = 0.85
_DECAY_POWER = 1.5
_MAX_DECAYS = 2  # a knot matters as much as a cube


class BiasPrior(NamedTuple):
    """The prior at each point.

    Attributes:
        unexplained_scale: The squared scale of u; shape (points,).
        unexplained_shares: The mixture of u; shape (components, points).
        coefficient_scales: The squared scale of each coefficient; shape (points, features).
    """

    unexplained_scale: Floats
    unexplained_shares: Floats
    coefficient_scales: Floats


def mixture_shares(df: Floats) -> Floats:
    """The probability of each of `VARIANCE_MULTIPLIERS` under a Student t, along a new axis 0."""
    # A component stands for the variances up to the geometric mean with each of its neighbours.
    edges = np.sqrt(VARIANCE_MULTIPLIERS[1:] * VARIANCE_MULTIPLIERS[:-1])
    edges = np.expand_dims(edges, tuple(range(1, df.ndim + 1)))
    share_below = gammaincc(df / 2, df / 2 / edges)
    return np.maximum(np.diff(share_below, axis=0, prepend=0, append=1), _MIN_SHARE)


def prior_at(points: Floats, order: NDArray[np.int64], attributes: int) -> BiasPrior:
    """Turns hyperparameters into the prior that they stand for.

    Args:
        points: One row per point.
        order: The order of each feature.
        attributes: How many attributes share the scale of the linear terms.
    """
    correlation = _SCALE_CORRELATION + (1 - _SCALE_CORRELATION) * np.eye(_SCALES)
    correlated = points[:, :_SCALES] @ np.linalg.cholesky(correlation).T
    scales = _MIN_SCALE + _MAX_SCALES * ndtr(correlated) ** _SCALE_POWER
    unexplained, intercept, linear = np.square(scales).T

    decay = _MIN_DECAY + _DECAY_RANGE * ndtr(points[:, _DECAY_COLUMN, None]) ** _DECAY_POWER
    decays = np.clip(order - LINEAR, 0, _MAX_DECAYS)
    coefficient_scales = linear[:, None] / max(attributes, 1) * decay ** (2 * decays)
    coefficient_scales[:, order == INTERCEPT] = intercept[:, None]

    df = _MIN_DF * (_MAX_DF / _MIN_DF) ** ndtr(points[:, _DF_COLUMN])
    return BiasPrior(
        unexplained_scale=unexplained,
        unexplained_shares=mixture_shares(df),
        coefficient_scales=coefficient_scales,
    )
