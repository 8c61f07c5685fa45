"""The priors of the bias regression.

The gap between a campaign's two estimates is a regression on its features, plus an unexplained part
u, plus sampling noise. Both u and each coefficient follow a Student t, written as a mixture of
normals. A *point* holds one value of each remaining hyperparameter, on a scale on which they are
independent standard normals:

- columns 0 to 2: the scales of u, of the intercept and of the linear terms;
- column 3: how much smaller the curved terms are;
- column 4: the degrees of freedom of u;
- column 5, where the logs may be *wild*, that is, off by about their own size: the chance of that;
- columns 5 and 6, where they may be off by a factor: the scale of u per unit of the logs, and that
  of the factor's dependence on the attributes.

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
_WILD_COLUMN = 5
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
FACTOR_CENTRE = 0.45
_FACTOR_SCALE = 0.4
# The scales of columns 5 and 6 are uniform up to these. The first is kept small, so that a few wild
# logs among sound ones do not pass for a factor that applies to all.
_MAX_FACTOR_SCALES = np.array([0.12, 0.5])

WILD_VARIANCE = 0.7  # of wild logs' error, as a share of their square
_WILD_POWER = 4  # their chance is its largest value times a uniform draw to this power

# A scale is its largest value times a uniform draw to a power, and never quite zero.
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
        df: The degrees of freedom of u are log-uniform between these.
        max_wild_chance: The largest chance of wild logs.
    """

    dimensions: int
    max_scales: tuple[float, float, float]
    powers: tuple[float, float, float]
    df: tuple[float, float]
    max_wild_chance: float = 0.0


AMOUNT = Hyperprior(
    dimensions=6, max_scales=(0.7, 1.5, 1.0), powers=(2, 2, 2), df=(1.5, 30), max_wild_chance=0.6
)
AMOUNT_AND_FACTOR = Hyperprior(
    dimensions=7, max_scales=(0.7, 1.5, 1.0), powers=(3, 3, 3), df=(5, 30)
)
# Logs may well have no bias, but campaigns hardly have one and the same effect.
EFFECTS = Hyperprior(dimensions=5, max_scales=(1.2, 3.0, 1.0), powers=(0.7, 0.5, 2), df=(1.5, 8))


class BiasPrior(NamedTuple):
    """The prior at each point.

    Attributes:
        unexplained_scale: The squared scale of u; shape (points,).
        proportional_scale: What it gains per squared unit of the logs; shape (points,).
        wild_chance: The chance that logs are wild; shape (points,).
        unexplained_shares: The mixture of u; shape (components, points).
        coefficient_scales: The squared scale of each coefficient; shape (points, features).
    """

    unexplained_scale: Floats
    proportional_scale: Floats
    wild_chance: Floats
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
        draws = ndtr(points[:, _FACTOR_COLUMNS])
        proportional, varying = np.square(_MIN_SCALE + _MAX_FACTOR_SCALES * draws).T
        coefficient_scales[:, order == FACTOR] = _FACTOR_SCALE**2
        coefficient_scales[:, order == FACTOR_BY_ATTRIBUTE] = varying[:, None] / max(attributes, 1)

    wild_chance = np.zeros(len(points))
    if hyperprior.max_wild_chance:
        wild_chance = hyperprior.max_wild_chance * ndtr(points[:, _WILD_COLUMN]) ** _WILD_POWER

    min_df, max_df = hyperprior.df
    df = min_df * (max_df / min_df) ** ndtr(points[:, _DF_COLUMN])
    return BiasPrior(
        unexplained_scale=unexplained,
        proportional_scale=proportional,
        wild_chance=wild_chance,
        unexplained_shares=mixture_shares(df),
        coefficient_scales=coefficient_scales,
    )
