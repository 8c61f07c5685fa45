"""Repeated cross-fitting: what one draw of the folds gives, and the median over the draws."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from liftloop.methods.arrays import Codes, Floats
from liftloop.methods.heterogeneity.jackknife import FoldModels, bias_rows
from liftloop.methods.heterogeneity.projection import PseudoRows
from liftloop.methods.heterogeneity.response import ResponseModel, without_gaps
from liftloop.methods.heterogeneity.score import ScoreFunction, score_and_correction
from liftloop.methods.nuisance import cross_fit
from liftloop.methods.nuisance.basis import CovariateBasis
from liftloop.methods.trial import RobustOutcomes, Trial, is_binary


@dataclass(frozen=True)
class Repeat:
    """The out-of-fold predictions from one draw of the folds.

    Attributes:
        folds: Each row's fold.
        outcomes: The doubly robust outcomes.
        predicted_response: By arm and row.
        score: Each row's score.
        correction: The correction for the error of each row's score.
        bias_rows: By arm: what takes the bias of the models' noise off the efficient equation.
            Only the linear learner has them.
    """

    folds: Codes
    outcomes: RobustOutcomes
    predicted_response: Floats
    score: Floats
    correction: Floats
    bias_rows: list[PseudoRows] | None


class ReweightedFit(NamedTuple):
    """A bootstrap draw's score of each row, and its predicted outcomes by arm."""

    score: Floats
    predicted_outcomes: tuple[Floats, Floats]


class CrossFitter:
    """Cross-fits the models of the outcome and the response, on any folds.

    Args:
        trial: The rows.
        response: Each row's observed response.
        score_function: Turns predicted responses into the score.
        learner: The learner of both models, as in `cross_fit`.
    """

    def __init__(
        self, trial: Trial, response: Floats, score_function: ScoreFunction, learner: Any
    ) -> None:
        self._trial = trial
        self._response = response
        self._score_function = score_function
        self._learner = learner
        self._design = None
        if learner == "linear":
            self._design = CovariateBasis.fit(trial.covariates).transform(trial.covariates)
        self._response_model = ResponseModel(trial, response, learner, self._design, trial.weights)

    def fit(self, folds: Codes, predictions: tuple[ArrayLike, ArrayLike] | None) -> Repeat:
        """Fits one repeat. Given `predictions` of the outcome take the place of its model."""
        outcomes = self._trial.robust_outcomes(folds, self._learner, predictions)
        predicted_response, coefficients = self._response_model.cross_fit(folds)
        score, correction = score_and_correction(
            self._score_function, predicted_response, self._response, outcomes.inverse_chance
        )
        against_bias = None
        if self._design is not None and coefficients is not None:
            models = FoldModels(without_gaps(folds), coefficients, self._response_model.mean_of)
            against_bias = bias_rows(self._trial, self._design, models, self._score_function)
        return Repeat(
            folds=folds,
            outcomes=outcomes,
            predicted_response=predicted_response,
            score=score,
            correction=correction,
            bias_rows=against_bias,
        )

    def refit(self, folds: Codes, bootstrap_weights: Floats) -> ReweightedFit:
        """Fits both models anew, under the weights of a bootstrap draw."""
        trial = self._trial
        weights = bootstrap_weights if trial.weights is None else bootstrap_weights * trial.weights
        fit = cross_fit(
            trial.covariates,
            trial.outcome,
            trial.treated,
            folds=folds,
            learner=self._learner,
            binary=is_binary(trial.outcome),
            weights=weights,
        )
        model = ResponseModel(trial, self._response, self._learner, self._design, weights)
        predicted_response = model.cross_fit(folds).predicted
        return ReweightedFit(
            score=self._score_function(*predicted_response), predicted_outcomes=(fit.mu0, fit.mu1)
        )


class RepeatEstimates(NamedTuple):
    """One repeat's estimates of several terms, and their variances. Both are NaN where unknown."""

    values: Floats
    variances: Floats

    @classmethod
    def unknown(cls, terms: int) -> Self:
        """NaN for this many terms."""
        return cls(values=np.full(terms, np.nan), variances=np.full(terms, np.nan))


class TermEstimates(NamedTuple):
    """The final estimates of several terms, and their standard errors. NaN where unknown."""

    values: Floats
    errors: Floats

    @classmethod
    def unknown(cls, terms: int) -> Self:
        """NaN for this many terms."""
        return cls(values=np.full(terms, np.nan), errors=np.full(terms, np.nan))


def median_over_repeats(repeats: Sequence[RepeatEstimates]) -> TermEstimates:
    """Takes median estimates, with errors that include the spread between repeats.

    A term stays unknown unless most repeats gave an estimate of it.
    """
    values = np.array([repeat.values for repeat in repeats])
    variances = np.array([repeat.variances for repeat in repeats])
    usable = np.isfinite(values).mean(axis=0) > 0.5
    median = TermEstimates.unknown(len(usable))
    if usable.any():
        median.values[usable] = np.nanmedian(values[:, usable], axis=0)
        squared_errors = variances + (values - median.values) ** 2
        median.errors[usable] = np.sqrt(np.nanmedian(squared_errors[:, usable], axis=0))
    return median
