"""Cross-fitted linear outcome models and logistic propensity models for all campaigns at once.

Campaigns share their units, so they share one design matrix. One pass sums each campaign's Gram matrix by fold. That
is all the outcome models need, and it tells the propensity fits the shape of their loss.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from liftloop.methods.nuisance.kernels import Floats
from liftloop.methods.nuisance.propensity import TOLERANCE, Problems, fit_propensities
from liftloop.methods.nuisance.ridge import solve_ridge
from liftloop.methods.nuisance.rows import Rows, Source, Survey

GRAM_BYTES = 128 << 20
GATHER_ROWS = 1024
SMALL_ARM = 50  # rows for each coefficient
SOLVE_CAMPAIGNS = 8  # as many as stay in the processor's cache


@dataclass(frozen=True, eq=False)
class BatchedModels:
    """Coefficients of shape (campaigns, folds, width), each fitted without its fold. Outcomes are less their level."""

    mu0: Floats
    mu1: Floats
    log_odds: Floats
    converged: NDArray[np.bool_]


def fit_batched(
    source: Source, survey: Survey, campaigns: NDArray[np.intp], tolerance: float = TOLERANCE
) -> BatchedModels:
    """Fits the listed campaigns, each of which has exposed and unexposed units outside every fold."""
    each = 8 * survey.folds * (survey.basis.width + 1) ** 2
    outcome_models, problems = [], []
    for block in np.array_split(
        campaigns, min(len(campaigns), -(-len(campaigns) * each // GRAM_BYTES))
    ):
        grams = source.total(partial(_sum_grams, survey, block))
        total = grams[-1]
        for start in range(0, len(block), SOLVE_CAMPAIGNS):
            exposed = grams[:-1][start : start + SOLVE_CAMPAIGNS]
            outcome_models.append(_fit_outcomes(total, exposed))
            problems.append(Problems.of(total[..., :-1, :-1], exposed[..., :-1, :-1]))
    mu0, mu1 = np.concatenate(outcome_models, axis=1)
    return BatchedModels(
        mu0, mu1, *fit_propensities(source, survey, campaigns, Problems.join(problems), tolerance)
    )


def _sum_grams(survey: Survey, campaigns: NDArray[np.intp], rows: Rows) -> Floats:
    """Gram matrices by fold of each campaign's exposed rows, and last of all rows."""
    size = survey.basis.width + 1
    grams = np.zeros((len(campaigns) + 1, survey.folds, size, size))
    for index, fold in enumerate(rows.split(survey)):
        grams[-1, index] = total = fold.design.T @ fold.design
        bounds, listed = fold.exposures.indptr, fold.exposures.indices
        for out, campaign in zip(grams[:-1, index], campaigns, strict=True):
            own = listed[bounds[campaign] : bounds[campaign + 1]]
            most = 2 * len(own) > len(fold.design)
            if most:
                own = np.delete(np.arange(len(fold.design)), own)
            for start in range(0, len(own), GATHER_ROWS):
                gathered = fold.design.take(own[start : start + GATHER_ROWS], axis=0)
                out += gathered.T @ gathered
            if most:
                np.subtract(total, out, out=out)
    return grams


def _fit_outcomes(total: Floats, exposed: Floats) -> Floats:
    """Both arms' ridge fits. A small arm is shrunk toward the other, so a rare campaign is still adjusted."""
    with_ad = exposed.sum(axis=1, keepdims=True) - exposed
    without = total.sum(axis=0) - total - with_ad
    common = with_ad[..., 0, 0] > without[..., 0, 0]
    with_ad[common], without[common] = without[common], with_ad[common]
    larger = solve_ridge(without)
    small = with_ad[..., :1, 0] < SMALL_ARM * larger.shape[-1]
    smaller = solve_ridge(with_ad, prior=larger * small)
    return np.where(common[..., None], [smaller, larger], [larger, smaller])
