"""The likelihood of the three strata and its derivatives, for many rows of parameters at once.

Treated buyers are a mixture of always-buyers and added buyers. Control buyers are always-buyers.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from liftloop.methods.arrays import Floats
from liftloop.methods.latent.parameters import (
    ADDED,
    ADDED_SHARE,
    ALWAYS_CONTROL,
    ALWAYS_SHARE,
    ALWAYS_TREATED,
    PARAMETER_COUNT,
    Component,
)
from liftloop.methods.latent.sample import CONTROL_NON_BUYERS, TREATED_NON_BUYERS, Sample


class Derivatives(NamedTuple):
    """Derivatives of the log-likelihood. The first axis of each is the row of parameters.

    Attributes:
        scores: Shape (rows, 8, points). Each point's first derivatives.
        score_products: Shape (rows, 8, 8). The weighted sum of the scores' outer products.
        information: Shape (rows, 8, 8). The negative second derivatives of the weighted sum.
    """

    scores: Floats
    score_products: Floats
    information: Floats


class _ComponentFit(NamedTuple):
    """How buyers fit one component. Each array has the shape (rows of parameters, buyers)."""

    component: Component
    z: Floats  # the distance from its mean, in its standard deviations
    log_density: Floats  # of belonging to it and spending that much


def log_densities(parameters: Floats, sample: Sample) -> Floats:
    """Each point's log-likelihood under each row of parameters, shape (rows, points)."""
    treated_buyers = np.logaddexp(
        _fit_to(ALWAYS_TREATED, parameters, sample.treated).log_density,
        _fit_to(ADDED, parameters, sample.treated).log_density,
    )
    control_buyers = _fit_to(ALWAYS_CONTROL, parameters, sample.control).log_density
    non_buyers = np.log(np.column_stack(_non_buyer_shares(parameters)))
    return np.concatenate([treated_buyers, control_buyers, non_buyers], axis=1)


def derivatives(parameters: Floats, sample: Sample, weight: Floats) -> Derivatives:
    """Differentiates the log-likelihood at each row of parameters, with that row of `weight`."""
    rows = len(parameters)
    scores = np.zeros((rows, PARAMETER_COUNT, weight.shape[1]))
    curvature = np.zeros((rows, PARAMETER_COUNT, PARAMETER_COUNT))

    always = _fit_to(ALWAYS_TREATED, parameters, sample.treated)
    added = _fit_to(ADDED, parameters, sample.treated)
    control = _fit_to(ALWAYS_CONTROL, parameters, sample.control)
    added_chance = special.expit(added.log_density - always.log_density)
    for fit, membership, points in (
        (always, 1 - added_chance, sample.treated_points),
        (added, added_chance, sample.treated_points),
        (control, np.ones_like(control.z), sample.control_points),
    ):
        _fill_scores(scores[:, :, points], parameters, fit, membership)
        _fill_curvature(curvature, parameters, fit, membership * weight[:, points])

    treated_share, control_share = _non_buyer_shares(parameters)
    scores[:, ALWAYS_SHARE, TREATED_NON_BUYERS] = -1 / treated_share
    scores[:, ADDED_SHARE, TREATED_NON_BUYERS] = -1 / treated_share
    scores[:, ALWAYS_SHARE, CONTROL_NON_BUYERS] = -1 / control_share

    score_products = (scores * weight[:, None, :]) @ scores.transpose(0, 2, 1)
    return Derivatives(
        scores=scores, score_products=score_products, information=score_products - curvature
    )


def _fit_to(component: Component, parameters: Floats, values: Floats) -> _ComponentFit:
    share = parameters[:, component.share, None]
    mean = parameters[:, component.mean, None]
    sd = parameters[:, component.sd, None]
    z = (values - mean) / sd
    log_density = np.log(share / (sd * np.sqrt(2 * np.pi))) - z * z / 2
    return _ComponentFit(component=component, z=z, log_density=log_density)


def _non_buyer_shares(parameters: Floats) -> tuple[Floats, Floats]:
    """The share who buy nothing under treatment, and under control."""
    under_control = 1 - parameters[:, ALWAYS_SHARE]
    return under_control - parameters[:, ADDED_SHARE], under_control


def _fill_scores(
    scores: Floats, parameters: Floats, fit: _ComponentFit, membership: Floats
) -> None:
    """Writes buyers' scores in one component's parameters, given their chances of being in it."""
    component = fit.component
    share = parameters[:, component.share, None]
    sd = parameters[:, component.sd, None]
    scores[:, component.share] = membership / share
    scores[:, component.mean] = membership * fit.z / sd
    scores[:, component.sd] = membership * (fit.z * fit.z - 1) / sd


def _fill_curvature(
    curvature: Floats, parameters: Floats, fit: _ComponentFit, member_weight: Floats
) -> None:
    """Writes one component's part of the sum over points of (second derivative / density).

    `member_weight` is each buyer's weight times their chance of being in the component.
    """

    def total(terms: Floats) -> Floats:
        return np.einsum("ij,ij->i", member_weight, terms)

    def fill(one: int, other: int, value: Floats) -> None:
        curvature[:, one, other] = value
        curvature[:, other, one] = value

    component = fit.component
    share = parameters[:, component.share]
    sd = parameters[:, component.sd]
    z = fit.z
    z_squared = z * z
    excess_spread = total(z_squared - 1)
    fill(component.share, component.mean, total(z) / (share * sd))
    fill(component.share, component.sd, excess_spread / (share * sd))
    fill(component.mean, component.mean, excess_spread / sd**2)
    fill(component.mean, component.sd, total(z * (z_squared - 3)) / sd**2)
    fill(component.sd, component.sd, total(z_squared * (z_squared - 5) + 2) / sd**2)
