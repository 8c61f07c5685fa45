"""Newton's method on the likelihood, for many starts or data sets at once.

Shares and standard deviations move in logs, which keeps them positive.
"""

from typing import NamedTuple

import numpy as np

from liftloop.methods.arrays import Codes, Flags, Floats
from liftloop.methods.latent.likelihood import derivatives, log_densities
from liftloop.methods.latent.parameters import CONTROL_SD, MEANS, PARAMETER_COUNT, SDS, SHARES
from liftloop.methods.latent.sample import Sample

_MAX_STEPS = 60
_MAX_TRIES = 12  # of one step, which shrinks each time that it fails to climb
_STEP_SHRINK = 3
# No sd may fall below this share of the widest: a stratum that shrinks onto one price has unbounded
# likelihood.
_NARROWEST_SD = 0.05
# These two keep the inverse finite where the likelihood is flat.
_SMALLEST_DIAGONAL = 1e-12
_SMALLEST_EIGENVALUE = 1e-10

_IDENTITY = np.eye(PARAMETER_COUNT)
_IN_LOGS = np.ones(PARAMETER_COUNT, bool)
_IN_LOGS[MEANS] = False


class Maxima(NamedTuple):
    """A row of parameters for each start or data set, and the log-likelihood there."""

    parameters: Floats
    log_likelihood: Floats


def maximise(starts: Floats, sample: Sample, variant: Floats, tolerance: float = 1e-8) -> Maxima:
    """Climbs from each start to a local optimum.

    Args:
        starts: One row of parameters, or many.
        sample: One data set, or many. A single start or data set serves all of the other.
        variant: Which parameters are free, as the module `parameters` defines.
        tolerance: A climb ends when the slope along its Newton step is no more than this.
    """
    starts = np.atleast_2d(starts)
    weights = np.atleast_2d(sample.weight)
    climbs = max(len(starts), len(weights))
    parameters = np.broadcast_to(starts, (climbs, PARAMETER_COUNT)).copy()
    weights = np.broadcast_to(weights, (climbs, weights.shape[1]))
    best = Maxima(
        parameters=parameters, log_likelihood=_log_likelihood(parameters, sample, weights)
    )

    active = np.arange(climbs)
    for _ in range(_MAX_STEPS):
        weight = weights[active]
        step, slope = _newton_step(best.parameters[active], sample, weight, variant)
        climbed = _take_steps(best, active, step, sample, weight, wanted=slope > tolerance)
        active = active[climbed]
        if not len(active):
            break
    return best


def inverse(information: Floats, variant: Floats) -> Floats:
    """Inverts information matrices within a variant's free parameters.

    Negative curvature counts as positive, so that steps go uphill.
    """
    free = variant.T @ information @ variant
    diagonal = np.einsum("...ii->...i", free)
    scale = 1 / np.sqrt(np.maximum(np.abs(diagonal), _SMALLEST_DIAGONAL))
    eigenvalues, eigenvectors = np.linalg.eigh(free * scale[..., None] * scale[..., None, :])
    curvature = np.maximum(np.abs(eigenvalues), _SMALLEST_EIGENVALUE)
    root = variant @ (scale[..., None] * eigenvectors / np.sqrt(curvature)[..., None, :])
    result: Floats = root @ np.swapaxes(root, -1, -2)
    return result


def _log_likelihood(parameters: Floats, sample: Sample, weight: Floats) -> Floats:
    return np.einsum("ij,ij->i", weight, log_densities(parameters, sample))


def _newton_step(
    parameters: Floats, sample: Sample, weight: Floats, variant: Floats
) -> tuple[Floats, Floats]:
    """Each row's step, and the slope of the log-likelihood along it before it was limited."""
    found = derivatives(parameters, sample, weight)
    # The chain rule, for the parameters that move in logs.
    jacobian = np.where(_IN_LOGS, parameters, 1.0)
    gradient = (found.scores @ weight[:, :, None])[..., 0] * jacobian
    information = found.information * jacobian[:, :, None] * jacobian[:, None, :]
    information = information - (gradient * _IN_LOGS)[:, None] * _IDENTITY

    step = (inverse(information, variant) @ gradient[:, :, None])[..., 0]
    slope = np.einsum("ij,ij->i", step, gradient)
    # No log moves by more than 1, and no mean by more than the control buyers' sd.
    longest_allowed = np.where(_IN_LOGS, 1.0, parameters[:, CONTROL_SD, None])
    step /= np.maximum(np.abs(step / longest_allowed).max(axis=1, keepdims=True), 1.0)
    return step, slope


def _take_steps(
    best: Maxima, active: Codes, step: Floats, sample: Sample, weight: Floats, wanted: Flags
) -> Flags:
    """Moves rows of `best` uphill in place, shrinking each step until it climbs.

    Args:
        best: Where all climbs stand.
        active: The rows of `best` that `step`, `weight`, `wanted` and the result refer to.
        step: The full steps, which are shrunk in place.
        sample: The points.
        weight: Their weights.
        wanted: Which steps to try.

    Returns:
        Which steps climbed.
    """
    climbed = np.zeros(len(active), bool)
    pending = np.flatnonzero(wanted)
    for _ in range(_MAX_TRIES):
        if not len(pending):
            break
        rows = active[pending]
        start = best.parameters[rows]
        moved = np.where(_IN_LOGS, start * np.exp(step[pending] * _IN_LOGS), start + step[pending])
        outside = _is_outside_model(moved)
        moved[outside] = start[outside]
        reached = _log_likelihood(moved, sample, weight[pending])

        better = (reached > best.log_likelihood[rows]) & ~outside
        best.parameters[rows[better]] = moved[better]
        best.log_likelihood[rows[better]] = reached[better]
        climbed[pending[better]] = True
        pending = pending[~better]
        step[pending] /= _STEP_SHRINK
    return climbed


def _is_outside_model(parameters: Floats) -> Flags:
    sds = parameters[:, SDS]
    everyone_buys = parameters[:, SHARES].sum(axis=1) >= 1
    too_narrow = sds.min(axis=1) < _NARROWEST_SD * sds.max(axis=1)
    return everyone_buys | too_narrow
