"""Out-of-fold predictions of the response in each arm, from which the score is made."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from liftloop.methods.arms import fit_arms
from liftloop.methods.nuisance import cross_fit
from liftloop.methods.nuisance.basis import CovariateBasis
from liftloop.methods.trial import Floats, Trial, is_binary


class ResponseModel:
    """Cross-fits m0 and m1. The linear learner fits both arms together, so that m1 − m0 is not mostly noise."""

    def __init__(self, trial: Trial, response: Floats, learner: Any) -> None:
        self.trial, self.response, self.learner = trial, response, learner
        self.binary = is_binary(response)
        self.design = (
            CovariateBasis.fit(trial.covariates).transform(trial.covariates)
            if learner == "linear"
            else None
        )

    def cross_fit(self, folds: NDArray[np.intp], weights: Floats | None) -> Floats:
        """Each row's predicted response, by arm."""
        trial = self.trial
        if self.design is None:
            options = {
                "folds": folds,
                "learner": self.learner,
                "binary": self.binary,
                "weights": weights,
            }
            fit = cross_fit(trial.covariates, self.response, trial.treated, **options)
            return np.stack([fit.mu0, fit.mu1])
        predicted = np.empty((2, len(folds)))
        for fold in np.unique(folds):
            train = folds != fold
            own = None if weights is None else weights[train]
            arms = fit_arms(
                self.design[train],
                self.response[train],
                trial.treated[train],
                own,
                binary=self.binary,
            )
            predicted[:, ~train] = arms.coefficients @ self.design[~train].T
        return np.asarray(expit(predicted)) if self.binary else predicted
