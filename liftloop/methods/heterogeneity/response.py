"""Out-of-fold predictions of the response in each arm, from which the score is made."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from liftloop.methods.arrays import Codes, Floats
from liftloop.methods.heterogeneity.joint import JointModel
from liftloop.methods.nuisance import cross_fit
from liftloop.methods.trial import Trial, is_binary


class ResponseFit(NamedTuple):
    """The response models of one draw of the folds.

    Attributes:
        predicted: Out of fold, by arm and row.
        coefficients: The linear learner's, by fold, arm and design column. Others have none.
    """

    predicted: Floats
    coefficients: Floats | None


class ResponseModel:
    """Cross-fits the response under control (m0) and under treatment (m1).

    The linear learner fits both arms together, so that m1 − m0 is not mostly noise.

    Args:
        trial: The rows.
        response: Each row's observed response.
        learner: The learner, as in `cross_fit`.
        design: The design matrix if that learner is "linear", and otherwise None.
        weights: Each row's weight, or None if all count alike.
    """

    def __init__(
        self,
        trial: Trial,
        response: Floats,
        learner: Any,
        design: Floats | None,
        weights: Floats | None,
    ) -> None:
        self._trial = trial
        self._response = response
        self._learner = learner
        self._design = design
        self._weights = weights
        self._binary = is_binary(response)
        self._joint = None
        if design is not None:
            self._joint = JointModel(design, response, trial.treated, weights, binary=self._binary)

    def cross_fit(self, folds: Codes) -> ResponseFit:
        """Predicts each row's response from the other folds."""
        if self._joint is None or self._design is None:
            fit = cross_fit(
                self._trial.covariates,
                self._response,
                self._trial.treated,
                folds=folds,
                learner=self._learner,
                binary=self._binary,
                weights=self._weights,
            )
            return ResponseFit(predicted=np.stack([fit.mu0, fit.mu1]), coefficients=None)
        folds = without_gaps(folds)
        coefficients = self._joint.fit_folds(folds)
        by_fold = self._design @ coefficients.reshape(-1, self._design.shape[1]).T
        index = by_fold.reshape(len(folds), len(coefficients), -1)[np.arange(len(folds)), folds]
        return ResponseFit(predicted=self.mean_of(index.T.copy()), coefficients=coefficients)

    def mean_of(self, index: Floats) -> Floats:
        """The response that the linear learner predicts, from design rows times coefficients."""
        return np.asarray(expit(index)) if self._binary else index


def without_gaps(folds: Codes) -> Codes:
    """Renumbers the folds from zero, skipping those that have no rows."""
    numbers: Codes = np.cumsum(np.bincount(folds) > 0) - 1
    return numbers[folds]
