"""Out-of-fold predictions of the response in each arm, from which the score is made."""

from typing import Any

import numpy as np
from scipy.special import expit

from liftloop.methods.arms import fit_arms
from liftloop.methods.arrays import Codes, Floats
from liftloop.methods.nuisance import cross_fit
from liftloop.methods.nuisance.basis import CovariateBasis
from liftloop.methods.trial import Trial, is_binary


class ResponseModel:
    """Cross-fits the response under control (m0) and under treatment (m1).

    The linear learner fits both arms together, so that m1 − m0 is not mostly noise.

    Args:
        trial: The rows.
        response: Each row's observed response.
        learner: The learner, as in `cross_fit`.
    """

    def __init__(self, trial: Trial, response: Floats, learner: Any) -> None:
        self._trial = trial
        self._response = response
        self._learner = learner
        self._binary = is_binary(response)
        self._linear_design: Floats | None = None
        if learner == "linear":
            self._linear_design = CovariateBasis.fit(trial.covariates).transform(trial.covariates)

    def cross_fit(self, folds: Codes, weights: Floats | None) -> Floats:
        """Predicts each row's response from the other folds. The result is by arm and row."""
        if self._linear_design is not None:
            return self._cross_fit_together(self._linear_design, folds, weights)
        fit = cross_fit(
            self._trial.covariates,
            self._response,
            self._trial.treated,
            folds=folds,
            learner=self._learner,
            binary=self._binary,
            weights=weights,
        )
        return np.stack([fit.mu0, fit.mu1])

    def _cross_fit_together(self, design: Floats, folds: Codes, weights: Floats | None) -> Floats:
        index = np.empty((2, len(folds)))
        for fold in np.unique(folds):
            train = folds != fold
            fit = fit_arms(
                design[train],
                self._response[train],
                self._trial.treated[train],
                None if weights is None else weights[train],
                binary=self._binary,
            )
            index[:, ~train] = fit.coefficients @ design[~train].T
        return np.asarray(expit(index)) if self._binary else index
