"""The priors of the bias regression.

The gap between a campaign's two estimates is a regression on its features, plus an unexplained part
u, plus sampling noise. Both u and each coefficient follow a Student t, written as a mixture of
normals. A *point* holds one value of each remaining hyperparameter, on a scale on which they are
independent standard normals:

- columns 0 to 2: the scales of u, of the intercept and of the linear terms;
- column 3: how much smaller the curved terms are;
- column 4: the degrees of freedom of u;
- columns 5 and 6, where the logs may be off by a factor: the scale of u per unit of the logs, and
  that of the factor's dependence on the attributes.

Everything is in units of a typical estimate, which makes the priors free of the outcome's units.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaincc, ndtr

from liftloop.methods.arrays import Floats
from liftloop.methods.fusion.basis import INTERCEPT, LINEAR

_SCALES = 3  # how many of the first columns are scales
_DECAY_COLUMN = 3
_DF_COLUMN = 4
_FACTOR_COLUMNS = slice(5, 7)

# The order of a feature that carries shared sampling error. Its coefficient is standard normal.
SHARED_ERROR = -1
# The orders of the logs as a feature, and of their products with the attributes.
FACTOR = -2
FACTOR_BY_ATTRIBUTE = -3

# Each component of the mixture has this multiple of the squared scale as its variance.
VARIANCE_MULTIPLIERS = 0.4 * 5.0 ** np.arange(7)
_MIN_SHARE = 1e-20  # of a component, so that every gap has some density

COEFFICIENT_DF = 4.0
OPEN_VARIANCE = 2.0  # of the *open* prior for the intercept, which does not favour zero

# Where there is a factor, the effect is taken to be this share of the logs, give or take the scale.
FACTOR_CENTRE = 0.5
_FACTOR_SCALE = 0.4
_MIN_DF = 1.5

# A scale is its largest value times a uniform draw to a power, and never quite zero.
_MAX_FACTOR_SCALES = np.array([0.5, 0.5])
_FACTOR_POWERS = np.array([1.0, 1.0])
_MIN_SCALE = 1e-6
_SCALE_CORRELATION = 0.5  # logs that are biased in one way tend to be in the others

# Each further power of an attribute matters less by a factor between 0.05 and 0.9.
_MIN_DECAY = 0.05
_DECAY_RANGE = 0.85
_DECAY_POWER = 1.5
_MAX_DECAYS = 2  # a knot matters as much as a cube


class Hyperprior(NamedTuple):
    """The distribution of the hyperparameters.

    Attributes:
        dimensions: The number of columns in a point.
        max_scales: The largest scales of u, of the intercept and of all linear terms together.
        powers: For each of these; the higher, the more it favours zero.
        max_df: The degrees of freedom of u are log-uniform up to this.
    """

    dimensions: int
    max_scales: tuple[float, float, float]
    powers: tuple[float, float, float]
    max_df: float


AMOUNT = Hyperprior(dimensions=5, max_scales=(0.7, 1.5, 1.0), powers=(2, 2, 2), max_df=30)
AMOUNT_AND_FACTOR = Hyperprior(
    dimensions=7, max_scales=(0.7, 1.5, 1.0), powers=(3, 3, 3), max_df=30
)
# Logs may well have no bias, but campaigns hardly have one and the same effect.
EFFECTS = Hyperprior(dimensions=5, max_scales=(1.2, 3.0, 1.0), powers=(0.7, 0.5, 2), max_df=8)


class BiasPrior(NamedTuple):
    """The prior at each point.

    Attributes:
        unexplained_scale: The squared scale of u; shape (points,).
        proportional_scale: What it gains per squared unit of the logs; shape (points,).
        unexplained_shares: The mixture of u; shape (components, points).
        coefficient_scales: The squared scale of each coefficient; shape (points, features).
    """

    unexplained_scale: Floats
    proportional_scale: Floats
    unexplained_shares: Floats
    coefficient_scales: Floats


def mixture_shares(df: Floats) -> Floats:
    """The probability of each of `VARIANCE_MULTIPLIERS` under a Student t, along a new axis 0."""
    # A component stands for the variances up to the geometric mean with each of its neighbours.
    edges = np.sqrt(VARIANCE_MULTIPLIERS[1:] * VARIANCE_MULTIPLIERS[:-1])
    edges = np.expand_dims(edges, tuple(range(1, df.ndim + 1)))
    share_below = gammaincc(df / 2, df / 2 / edges)
    return np.maximum(np.diff(share_below, axis=0, prepend=0, append=1), _MIN_SHARE)


def prior_at(
    points: Floats, hyperprior: Hyperprior, order: NDArray[np.int64], attributes: int
) -> BiasPrior:
    """Turns hyperparameters into the prior that they stand for.

    Args:
        points: One row per point.
        hyperprior: Their distribution.
        order: The order of each feature.
        attributes: How many attributes share the scale of the linear terms.
    """
    correlation = _SCALE_CORRELATION + (1 - _SCALE_CORRELATION) * np.eye(_SCALES)
    correlated = points[:, :_SCALES] @ np.linalg.cholesky(correlation).T
    scales = _MIN_SCALE + np.array(hyperprior.max_scales) * ndtr(correlated) ** hyperprior.powers
    unexplained, intercept, linear = np.square(scales).T

    decay = _MIN_DECAY + _DECAY_RANGE * ndtr(points[:, _DECAY_COLUMN, None]) ** _DECAY_POWER
    decays = np.clip(order - LINEAR, 0, _MAX_DECAYS)
    coefficient_scales = linear[:, None] / max(attributes, 1) * decay ** (2 * decays)
    coefficient_scales[:, order == INTERCEPT] = intercept[:, None]

    proportional = np.zeros(len(points))
    if FACTOR in order:
        draws = ndtr(points[:, _FACTOR_COLUMNS]) ** _FACTOR_POWERS
        proportional, varying = np.square(_MIN_SCALE + _MAX_FACTOR_SCALES * draws).T
        coefficient_scales[:, order == FACTOR] = _FACTOR_SCALE**2
        coefficient_scales[:, order == FACTOR_BY_ATTRIBUTE] = varying[:, None] / max(attributes, 1)

    df = _MIN_DF * (hyperprior.max_df / _MIN_DF) ** ndtr(points[:, _DF_COLUMN])
    return BiasPrior(
        unexplained_scale=unexplained,
        proportional_scale=proportional,
        unexplained_shares=mixture_shares(df),
        coefficient_scales=coefficient_scales,
    )
