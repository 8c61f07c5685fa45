"""The forms that the relation between a campaign's logs and its effect may take.

Each says that the effect is the logs, less a regression on some features, less a remainder u.
Campaigns without logs fit the same mould with logs of zero: the regression then describes their
effects themselves.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from liftloop.methods.arrays import Flags, Floats
from liftloop.methods.fusion import priors
from liftloop.methods.fusion.basis import INTERCEPT, LINEAR, AttributeFeatures, spline_basis
from liftloop.methods.fusion.denoising import denoise
from liftloop.methods.fusion.evidence import Evidence
from liftloop.methods.fusion.sizes import SizeOption, effect_size_options, size_options

FEWEST_POOLED_TESTS = 10  # for a campaign without logs to be drawn toward the others

_FACTOR_LOG_ODDS = -1.0  # against an amount alone, before any test


class Form(NamedTuple):
    """One model. Its arrays have a row per campaign, and are in units of `size`.

    Attributes:
        taught_by: The campaigns whose experiments it is fitted to.
        size: Each campaign's unit of bias.
        proportional: Whether that follows the campaign's own size.
        logs: The estimate that the regression corrects.
        logs_variance: Its variance.
        magnitude: The square of the logs, with which u may grow.
        features: What the bias depends on.
        order: The order of each feature.
        attributes: How many attributes gave features.
        factor_features: What the factor depends on. Times the logs, these are the first features.
        hyperprior: The distribution of the hyperparameters.
        log_prior_odds: Against an amount in one unit for all campaigns.
    """

    taught_by: Flags
    size: Floats
    proportional: bool
    logs: Floats
    logs_variance: Floats
    magnitude: Floats
    features: Floats
    order: NDArray[np.int64]
    attributes: int
    factor_features: Floats
    hyperprior: priors.Hyperprior
    log_prior_odds: float


def bias_forms(evidence: Evidence, factor_only: bool) -> list[Form]:
    """The forms for the campaigns with logs: an amount alone, and an amount with a factor."""
    if not evidence.observed.any():
        return []
    options = size_options(evidence)
    amounts = [
        _plain(evidence.paired, option, evidence.basis, priors.AMOUNT)._replace(
            logs=evidence.observational / option.size,
            magnitude=(evidence.observational / option.size) ** 2,
            logs_variance=evidence.observational_variance / option.size**2,
        )
        for option in options
    ]
    if factor_only:
        return [_with_factor(amounts[0])]
    return [*amounts, _with_factor(amounts[0])] if evidence.paired.any() else amounts


def effect_forms(evidence: Evidence) -> list[Form]:
    """The forms for the campaigns with only a test; none if there are too few tests to pool.

    These campaigns may be of another kind than those with logs, so they learn from the latter's
    tests only when they are too few by themselves.
    """
    only_tested = evidence.tested & ~evidence.observed
    rows = only_tested if only_tested.sum() >= FEWEST_POOLED_TESTS else evidence.tested
    if not only_tested.any() or rows.sum() < FEWEST_POOLED_TESTS:
        return []
    basis = spline_basis(evidence.attributes, rows)
    options = effect_size_options(evidence, rows)
    return [_plain(rows, option, basis, priors.EFFECTS) for option in options]


def _plain(
    taught_by: Flags, option: SizeOption, basis: AttributeFeatures, hyperprior: priors.Hyperprior
) -> Form:
    """A regression on the attributes, with logs of zero."""
    zeros = np.zeros(len(taught_by))
    return Form(
        taught_by=taught_by,
        size=option.size,
        proportional=option.proportional,
        logs=zeros,
        logs_variance=zeros,
        magnitude=zeros,
        features=basis.values,
        order=basis.order,
        attributes=basis.attributes,
        factor_features=basis.values[:, :0],
        hyperprior=hyperprior,
        log_prior_odds=option.log_prior_odds,
    )


def _with_factor(amount: Form) -> Form:
    """Adds a share of the logs to the bias. The share is linear in the attributes."""
    logs, variance = denoise(amount.logs, amount.logs_variance)
    linear = amount.order <= LINEAR
    terms = amount.features[:, linear]
    order = np.where(amount.order[linear] == INTERCEPT, priors.FACTOR, priors.FACTOR_BY_ATTRIBUTE)
    return amount._replace(
        logs=priors.FACTOR_CENTRE * logs,
        logs_variance=variance,
        magnitude=logs**2 + variance,
        features=np.hstack([np.nan_to_num(logs)[:, None] * terms, amount.features]),
        order=np.concatenate([order, amount.order]),
        factor_features=terms,
        hyperprior=priors.AMOUNT_AND_FACTOR,
        log_prior_odds=_FACTOR_LOG_ODDS,
    )
