"""Cross-fitted linear outcome models and logistic propensity models for all campaigns at once.

Campaigns share their units, so they share one design matrix. One pass sums each campaign's Gram
matrix by fold. That is all the outcome models need, and it tells the propensity fits the shape of
their loss.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from liftloop.methods.arrays import Codes, Flags, Floats
from liftloop.methods.nuisance.cholesky import cholesky_slopes
from liftloop.methods.nuisance.grams import sum_grams
from liftloop.methods.nuisance.logistic_problems import LogisticProblems
from liftloop.methods.nuisance.propensity import TOLERANCE, fit_propensities
from liftloop.methods.nuisance.ridge import solve_ridge
from liftloop.methods.nuisance.rows import PartitionedLogs
from liftloop.methods.nuisance.survey import Survey

FLOAT_BYTES = 8
GRAM_BYTES = 128 * 2**20  # for the Gram matrices of one pass; more campaigns take more passes
SMALL_ARM = 50  # an arm is small with fewer rows than this for each coefficient
SOLVE_CAMPAIGNS = 8  # solved at a time: as many as stay in the processor's cache


@dataclass(frozen=True, eq=False)
class BatchedModels:
    """Coefficients of shape (campaigns, folds, width), each fitted without its fold.

    Attributes:
        mu0: Of the outcome without the campaign, less the survey's `typical_outcome`.
        mu1: Of the outcome with the campaign, likewise.
        log_odds: Of the log-odds of exposure.
        converged: Shape (campaigns,): whether all of a campaign's propensity fits converged.
    """

    mu0: Floats
    mu1: Floats
    log_odds: Floats
    converged: Flags


class _OutcomeModels(NamedTuple):
    mu0: Floats
    mu1: Floats


def fit_batched(
    logs: PartitionedLogs, survey: Survey, campaigns: Codes, tolerance: float = TOLERANCE
) -> BatchedModels:
    """Fits the outcome and propensity models of many campaigns.

    Args:
        logs: The round's logs.
        survey: What the first pass over them found.
        campaigns: Columns of the exposures. Each has exposed and unexposed units outside every
            fold.
        tolerance: The Newton decrement at which a propensity fit has converged.
    """
    bytes_per_campaign = FLOAT_BYTES * survey.folds * (survey.basis.width + 1) ** 2
    has_withheld = survey.withheld.sum(axis=1) > 0
    matrices = len(campaigns) + has_withheld[campaigns].sum()
    passes = min(len(campaigns), math.ceil(matrices * bytes_per_campaign / GRAM_BYTES))
    outcome_models = []
    problems = []
    for block in np.array_split(campaigns, passes):
        tested = np.flatnonzero(has_withheld[block])
        grams = logs.total(partial(sum_grams, survey, block, block[tested]))
        of_withheld = grams[len(block) : -1]
        for start in range(0, len(block), SOLVE_CAMPAIGNS):
            stop = min(start + SOLVE_CAMPAIGNS, len(block))
            of_exposed = grams[start:stop]
            of_everyone = grams[-1:]
            own = (start <= tested) & (tested < stop)
            if own.any():
                of_everyone = of_everyone.repeat(stop - start, axis=0)
                of_everyone[tested[own] - start] -= of_withheld[own]
            outcome_models.append(_fit_outcomes(of_everyone, of_exposed))
            problems.append(
                LogisticProblems.of(_without_outcome(of_everyone), _without_outcome(of_exposed))
            )
    propensities = fit_propensities(
        logs, survey, campaigns, LogisticProblems.join(problems), tolerance
    )
    return BatchedModels(
        mu0=np.concatenate([models.mu0 for models in outcome_models]),
        mu1=np.concatenate([models.mu1 for models in outcome_models]),
        log_odds=propensities.coefficients,
        converged=propensities.converged,
    )


def _without_outcome(grams: Floats) -> Floats:
    return grams[..., :-1, :-1]


def _fit_outcomes(of_everyone: Floats, of_exposed: Floats) -> _OutcomeModels:
    """Fits both arms' ridge regressions from the Gram matrices by fold.

    A small arm is shrunk toward the other, so a rare campaign is still adjusted.
    """
    # Each fold's training rows are all the other folds. At first the exposed count as the smaller
    # arm, and the two change places wherever that is wrong.
    smaller_arm = of_exposed.sum(axis=1, keepdims=True) - of_exposed
    larger_arm = of_everyone.sum(axis=1, keepdims=True) - of_everyone - smaller_arm
    mostly_exposed = smaller_arm[..., 0, 0] > larger_arm[..., 0, 0]
    misplaced = smaller_arm[mostly_exposed]
    smaller_arm[mostly_exposed] = larger_arm[mostly_exposed]
    larger_arm[mostly_exposed] = misplaced

    larger_fit = solve_ridge(larger_arm, solve=cholesky_slopes)
    width = larger_fit.shape[-1]
    is_small = smaller_arm[..., 0, 0] < SMALL_ARM * width
    prior = np.where(is_small[..., None], larger_fit, 0.0) if is_small.any() else None
    smaller_fit = solve_ridge(smaller_arm, prior, cholesky_slopes)
    return _OutcomeModels(
        mu0=np.where(mostly_exposed[..., None], smaller_fit, larger_fit),
        mu1=np.where(mostly_exposed[..., None], larger_fit, smaller_fit),
    )
