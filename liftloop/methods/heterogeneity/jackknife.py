"""How far the noise in the fitted models moves the estimating equation.

The efficient equation is blind to the models' errors to first order, but not to their products:
the score's squared error comes off the variance that the slope is divided by, and steepens it. The
folds' models are a jackknife, so their deviations from their mean, multiplied and summed over the
folds, estimate those products.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from liftloop.methods.arrays import Codes, Floats
from liftloop.methods.heterogeneity.projection import PseudoRows
from liftloop.methods.heterogeneity.score import ScoreFunction, score_and_correction
from liftloop.methods.nuisance.basis import spread_rows
from liftloop.methods.nuisance.crossfit import ridge_by_fold
from liftloop.methods.trial import ARMS, Trial

PROBE_ROWS = 1000  # the most rows at which the folds' models are compared


class FoldModels(NamedTuple):
    """The linear learner's response models.

    Attributes:
        folds: Each row's fold, numbered from zero with none empty.
        coefficients: By fold, arm and design column.
        mean_of: Turns design rows times coefficients into responses.
    """

    folds: Codes
    coefficients: Floats
    mean_of: Callable[[Floats], Floats]


def bias_rows(
    trial: Trial, design: Floats, models: FoldModels, score_function: ScoreFunction
) -> list[PseudoRows]:
    """For each arm, rows whose weighted estimating function takes the noise's bias off again.

    In each, the folds' mean model plays the truth and one fold's model plays the estimate. The
    outcome's models are ridge regressions on the same folds, which stand in for any others.
    """
    count = len(models.coefficients)
    probe = design[spread_rows(len(design), min(len(design), PROBE_ROWS))]
    ridge = ridge_by_fold(design, trial.outcome, trial.treated, models.folds, trial.weights)
    # By arm, model and probe row. The mean model comes last.
    responses = _with_mean(models.mean_of(models.coefficients.swapaxes(0, 1) @ probe.T))
    outcomes = _with_mean(ridge.swapaxes(0, 1) @ probe.T)

    predicted = responses.reshape(len(ARMS), -1)
    true_responses = np.tile(responses[:, -1], count + 1)
    score, correction = score_and_correction(
        score_function, predicted, true_responses, np.ones_like(predicted)
    )
    shares = np.repeat([*[-1.0] * count, count], len(probe)) / len(probe)
    return [
        PseudoRows(
            score=score,
            predicted=outcomes[arm].ravel(),
            robust=np.tile(outcomes[arm, -1], count + 1),
            correction=correction,
            shares=shares,
        )
        for arm in ARMS
    ]


def _with_mean(by_fold: Floats) -> Floats:
    return np.concatenate([by_fold, by_fold.mean(axis=1, keepdims=True)], axis=1)
