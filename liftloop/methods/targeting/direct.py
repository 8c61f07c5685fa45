"""Finds the linear boundary with the highest modelled value: the rule `direct_linear`."""

import numpy as np
from scipy.special import expit

from liftloop.methods.arrays import Flags, Floats
from liftloop.methods.nuisance.basis import spread_rows

_MAX_ROWS = 5_000  # the gains come from a model and hold no noise, so a sample is enough
_RIDGE = 1e-6  # only keeps the features' Gram matrix invertible
_BANDWIDTHS = (0.4, 0.2, 0.1, 0.05)  # in root mean squares of the rule's index
_STEPS_PER_BANDWIDTH = 5


def direct_rule_treats(coefficients: Floats, design: Floats, cost: Floats) -> Flags:
    """Which rows are on the treated side of the boundary that `fit_direct_rule` found."""
    of_design = coefficients[:-1]
    of_cost = coefficients[-1]
    return np.asarray(design @ of_design + of_cost * cost > 0)


def fit_direct_rule(design: Floats, gain: Floats, cost: Floats) -> Floats:
    """Finds the β of the rule [x, cost]·β > 0 with the highest modelled value.

    A grid over β is out of reach beyond two or three covariates. This starts from the regression of
    the gain, and climbs a smoothed value whose bandwidth narrows.

    Args:
        design: By row and column, the intercept first.
        gain: Each row's modelled gain from treatment, net of cost.
        cost: What treating each row costs.

    Returns:
        A coefficient for each column of the design, then one for the cost.
    """
    rows = spread_rows(len(gain), _MAX_ROWS) if len(gain) > _MAX_ROWS else slice(None)
    gain = gain[rows]
    if gain.min() >= 0 or gain.max() <= 0:
        all_or_none = np.zeros(design.shape[1] + 1)
        all_or_none[0] = 1.0 if gain.max() > 0 else -1.0
        return all_or_none

    cost_scale = cost.std() if np.ptp(cost) > 0 else np.inf  # one cost for all gets no slope
    standardised_cost = (cost[rows] - cost.mean()) / cost_scale
    features = np.vstack([design[rows].T, standardised_cost])
    intercept, *slopes, of_standardised_cost = _climb(features, gain / np.abs(gain).sum())
    of_cost = of_standardised_cost / cost_scale
    return np.array([intercept - of_cost * cost.mean(), *slopes, of_cost])


def _climb(features: Floats, gain: Floats) -> Floats:
    """The best coefficients met on a gradient ascent. `features` is by column and row."""
    ridge = _RIDGE * np.eye(len(features))
    inverse_gram = np.linalg.inv(features @ features.T / len(gain) + ridge)
    coefficients = inverse_gram @ (features @ gain)
    best_coefficients = coefficients
    best_value = -np.inf
    for bandwidth in _BANDWIDTHS:
        step_length = bandwidth
        for _ in range(_STEPS_PER_BANDWIDTH):
            index = coefficients @ features
            scale = np.sqrt(index @ index / len(index)) or 1.0
            coefficients = coefficients / scale
            index = index / scale

            value = float(gain @ np.where(index > 0, 1.0, 0.0))
            if value > best_value:
                best_coefficients = coefficients
                best_value = value
            else:
                step_length /= 2

            soft_decision = expit(index / bandwidth)
            gradient = features @ (gain * soft_decision * (1 - soft_decision))
            direction = inverse_gram @ gradient
            direction_length = np.sqrt(abs(gradient @ direction)) or 1.0
            coefficients = coefficients + step_length * direction / direction_length
    return np.asarray(best_coefficients)
